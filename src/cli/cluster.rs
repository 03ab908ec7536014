//! The user's cluster, reached with their own kubeconfig, and what its errors mean.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use k8s_openapi::api::{authentication::v1::SelfSubjectReview, core::v1::ConfigMap};
use kube::{
    Api, Client, Config,
    api::PostParams,
    config::{KubeConfigOptions, Kubeconfig},
};

use crate::{
    net::root_cause,
    resource::{InstallReport, Tunnel},
};

/// The longest wait for any one answer from the API server.
const DEADLINE: Duration = Duration::from_secs(10);

/// kubectl's own flags.
#[derive(clap::Args)]
#[command(next_help_heading = "Cluster", next_display_order = 100)]
pub struct Connection {
    /// The kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig context [default: the current one]
    #[arg(long, global = true, value_name = "NAME")]
    context: Option<String>,
    /// The namespace [default: the context's]
    #[arg(short, long, global = true, value_name = "NAME", value_parser = label)]
    namespace: Option<String>,
    /// Which install of the operator to use, if the cluster has several
    #[arg(long, global = true, value_name = "NAME", env = "KUBECTL_TUNNEL_CLASS", default_value = "default", value_parser = label)]
    class: String,
}

/// Parses the name of a namespace, class or Service. These go into URLs as they are.
pub fn label(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let allowed = text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if allowed && (1..=63).contains(&text.len()) && text.trim_matches('-') == text {
        Ok(text.into())
    } else {
        Err("a name is 1 to 63 lower-case letters, digits and inner hyphens")
    }
}

impl Connection {
    pub async fn open(&self) -> Result<Cluster> {
        let mut config = self.config().await.map_err(|error| {
            // After its first line, a YAML error quotes the file, tokens and all.
            anyhow!("cannot use the kubeconfig: {}", error.to_string().lines().next().unwrap_or_default())
        })?;
        // The built-in retries can take minutes. Each caller knows better what is worth repeating.
        config.default_retry = false;
        Ok(Cluster {
            namespace: self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone()),
            class: self.class.clone(),
            server: config.cluster_url.to_string().trim_end_matches('/').into(),
            client: Client::try_from(config).map_err(ApiError::from).context("cannot sign in to the cluster")?,
        })
    }

    async fn config(&self) -> Result<Config> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let file = self.kubeconfig.as_ref().map_or_else(Kubeconfig::read, Kubeconfig::read_from);
        match file {
            Ok(file) => Ok(Config::from_custom_kubeconfig(file, &options).await?),
            // A CI job in a pod has no file, only its service account.
            Err(error) if self.kubeconfig.is_none() && self.context.is_none() => {
                Ok(Config::incluster().or(Err(error))?)
            }
            Err(error) => Err(error.into()),
        }
    }
}

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    pub server: String,
    pub namespace: String,
    pub class: String,
}

impl Cluster {
    pub fn tunnels(&self) -> Api<Tunnel> {
        self.tunnels_in(&self.namespace)
    }

    pub fn tunnels_in(&self, namespace: &str) -> Api<Tunnel> {
        Api::namespaced(self.client.clone(), namespace)
    }

    /// Who the API server takes the caller for.
    pub async fn username(&self) -> Result<String> {
        let reviews = Api::<SelfSubjectReview>::all(self.client.clone());
        let review = call(reviews.create(&PostParams::default(), &SelfSubjectReview::default())).await;
        let review = review.with_context(|| format!("cannot sign in to {}", self.server))?;
        match review.status.and_then(|status| status.user_info?.username) {
            Some(name) => Ok(name),
            None => bail!("{} does not say who you are", self.server),
        }
    }

    /// What the install of this class publishes about itself. None if there is no such install.
    pub async fn install(&self) -> Result<Option<ConfigMap>, ApiError> {
        let maps = Api::<ConfigMap>::namespaced(self.client.clone(), InstallReport::NAMESPACE);
        match call(maps.get_opt(&InstallReport::config_map_name(&self.class))).await {
            // The right to read it comes with the install.
            Err(error) if error.code() == Some(403) => Ok(None),
            answer => answer,
        }
    }
}

/// Makes one API call, under the deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, ApiError> {
    call_within(DEADLINE, request).await
}

pub async fn call_within<T>(limit: Duration, request: impl Future<Output = kube::Result<T>>) -> Result<T, ApiError> {
    let limit = limit.min(DEADLINE);
    match tokio::time::timeout(limit, request).await {
        Ok(answer) => Ok(answer?),
        Err(_) => Err(ApiError::Unreachable(format!("no answer in {}s", limit.as_secs()))),
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("the cluster is unreachable: {0}")]
    Unreachable(String),
    #[error("the cluster does not accept your credentials: sign in again, or choose another --context")]
    Unauthorized,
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
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Refused { code: 429 | 500.., .. })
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
            kube::Error::HyperError(_) | kube::Error::Service(_) => Self::Unreachable(root_cause(&error)),
            other => Self::Client(other.to_string()),
        }
    }
}
