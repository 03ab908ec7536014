//! What a failed call to the cluster or to the operator means.

use crate::{cli::kubeconfig::SignInError, net::root_cause};

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("the cluster is unreachable: {0}")]
    Unreachable(String),
    #[error("the cluster does not accept your credentials: sign in again, or choose another --context")]
    Unauthorized,
    /// A helper or an OIDC provider gave no credential, perhaps only because this machine is offline.
    #[error("{0}")]
    SignIn(String),
    #[error("{0}: run `kubectl tunnel login`, or `kubectl tunnel logout` to use your kubeconfig")]
    LoggedOut(String),
    #[error("the cluster has no Tunnel resource: an admin must install the tunnel-operator chart")]
    NotInstalled,
    #[error("{message}")]
    Refused { code: u16, message: String },
    #[error("{0}")]
    Client(String),
}

impl ApiError {
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Refused { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// Whether the same call may succeed later with no help from the user.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::SignIn(_) | Self::Refused { code: 429 | 500.., .. })
    }

    /// Whether the API server's Service proxy tried the pod, and got no reply from it.
    pub fn is_proxy_failure(&self) -> bool {
        matches!(self, Self::Refused { message, .. } if message.contains("error trying to reach service"))
    }
}

impl From<kube::Error> for ApiError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if status.code == 401 => Self::Unauthorized,
            // A missing object is named in the details; a missing resource type has none.
            kube::Error::Api(status)
                if status.code == 404 && status.details.as_ref().is_none_or(|d| d.name.is_empty()) =>
            {
                Self::NotInstalled
            }
            kube::Error::Api(status) => Self::Refused { code: status.code, message: status.message },
            kube::Error::Service(error) if error.is::<SignInError>() => Self::SignIn(error.to_string()),
            kube::Error::HyperError(_) | kube::Error::Service(_) => {
                Self::Unreachable(in_plain_words(root_cause(&error)))
            }
            other => Self::Client(other.to_string()),
        }
    }
}

/// rustls gives the commonest faults of a kubeconfig by their names in its code.
fn in_plain_words(cause: String) -> String {
    let has = |names: &[&str]| names.iter().any(|name| cause.contains(name));
    if has(&["certificate: UnknownIssuer", "certificate: BadSignature", "CaUsedAsEndEntity"]) {
        "its certificate is signed by an unknown authority: check the kubeconfig's certificate-authority".into()
    } else if has(&["alert: BadCertificate", "alert: Certificate", "alert: UnknownCA"]) {
        format!("it does not accept your client certificate ({cause})")
    } else if has(&["InvalidContentType"]) {
        "it does not speak TLS: check the kubeconfig's server".into()
    } else {
        cause
    }
}
