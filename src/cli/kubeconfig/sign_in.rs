//! Works out which of a user's credentials count, and whom the user acts as.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use futures::FutureExt;
use http::{HeaderMap, HeaderName, HeaderValue};
use kube::config::AuthInfo;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use secrecy::ExposeSecret;

use super::{
    credential::{Credential, Identity, basic, bearer},
    exec::Helper,
    file::{self, Source},
    load::{Choice, Located},
    oidc::Provider,
    renewal::Renewal,
    server::Server,
};

/// What cannot be in a header's name. The API server decodes it again.
const UNFIT_FOR_A_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

#[derive(Default)]
pub struct SignIn {
    pub impersonation: HeaderMap,
    pub renewal: Option<Renewal>,
    /// As written in the kubeconfig, or as last read from `token_file`.
    authorization: Mutex<Option<HeaderValue>>,
    token_file: Option<Source>,
    certificate_and_key: Option<(Source, Source)>,
}

impl SignIn {
    pub fn new(choice: &Choice, server: &Server) -> Result<Self> {
        let mut sign_in = Self { impersonation: impersonation(&choice.user.fields)?, ..Self::default() };
        if server.is_tls {
            sign_in.take_credentials(choice, server)?;
        }
        if let Some((username, password)) = &server.login {
            (sign_in.authorization, sign_in.token_file) = (Some(basic(username, password)?).into(), None);
        }
        Ok(sign_in)
    }

    /// Only for TLS: kubectl sends no credential over plain HTTP.
    fn take_credentials(&mut self, choice: &Choice, server: &Server) -> Result<()> {
        let Located { fields: user, file: kubeconfig } = &choice.user;
        let has_token = user.token.is_some() || user.token_file.is_some();
        let has_password = user.username.is_some();
        ensure!(!(has_token && has_password), "a token and a username are both set: remove one");
        ensure!(user.exec.is_none() || user.auth_provider.is_none(), "exec and auth-provider are both set: remove one");

        if let Some(token) = &user.token {
            self.authorization = Some(bearer(token.expose_secret())?).into();
        } else if let Some(username) = &user.username {
            let password = user.password.as_ref().map_or("", ExposeSecret::expose_secret);
            self.authorization = Some(basic(username, password)?).into();
        }
        if let Some(path) = &user.token_file {
            // The file comes first. A token beside the file is used when the file cannot be read.
            match Source::file("tokenFile", file::resolve(kubeconfig, path)) {
                Err(error) if user.token.is_none() => return Err(error),
                source => self.token_file = source.ok(),
            }
        }
        self.certificate_and_key = client_certificate(&choice.user)?;
        ensure!(!has_token || self.written().authorization.is_some(), "tokenFile does not hold a token");

        if has_token || has_password {
            return Ok(());
        }
        if let Some(exec) = &user.exec
            && self.certificate_and_key.is_none()
        {
            let helper = Arc::new(Helper::new(exec, kubeconfig, &choice.cluster.fields, server)?);
            self.renewal = Some(Renewal::new(move || helper.clone().fetch().boxed()));
        }
        match &user.auth_provider {
            Some(provider) if provider.name == "oidc" => {
                let provider = Arc::new(Provider::new(&provider.config, kubeconfig, &choice.user_name)?);
                self.renewal = Some(Renewal::new(move || provider.clone().fetch().boxed()));
            }
            Some(other) => bail!(
                "kubectl has no auth-provider {:?}: use an exec helper, such as gke-gcloud-auth-plugin or kubelogin",
                other.name
            ),
            None => {}
        }
        Ok(())
    }

    /// What the kubeconfig and its files hold now. They are small, so each request reads them.
    pub fn written(&self) -> Credential {
        let token = self.token_file.as_ref().and_then(|file| String::from_utf8(file.bytes()).ok());
        let mut authorization = self.authorization.lock();
        if let Some(Ok(fresh)) = token.filter(|token| !token.trim().is_empty()).map(|token| bearer(&token)) {
            *authorization = Some(fresh);
        }
        let read =
            |(certificate, key): &(Source, Source)| Identity { certificate: certificate.bytes(), key: key.bytes() };
        let identity = self.certificate_and_key.as_ref().map(read);
        Credential { authorization: authorization.clone(), identity, expires: None }
    }
}

/// The certificate and its key. As in kubectl, a key with no certificate is ignored.
fn client_certificate(Located { fields: user, file }: &Located<AuthInfo>) -> Result<Option<(Source, Source)>> {
    let (path, data) = (user.client_certificate.as_deref(), user.client_certificate_data.as_deref());
    let Some(certificate) = Source::either("client-certificate", file, path, data)? else { return Ok(None) };
    let key_data = user.client_key_data.as_ref().map(ExposeSecret::expose_secret);
    let key = Source::either("client-key", file, user.client_key.as_deref(), key_data)?;
    Ok(Some((certificate, key.context("the client certificate has no client-key")?)))
}

fn impersonation(user: &AuthInfo) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    let mut append = |name: &str, value: &str| {
        let value = HeaderValue::from_bytes(value.as_bytes()).with_context(|| format!("cannot act as {value:?}"))?;
        headers.try_append(HeaderName::try_from(format!("impersonate-{name}"))?, value)?;
        anyhow::Ok(())
    };
    if let Some(name) = &user.impersonate {
        append("user", name)?;
    }
    if let Some(uid) = &user.impersonate_uid {
        append("uid", uid)?;
    }
    for group in user.impersonate_groups.iter().flatten() {
        append("group", group)?;
    }
    for (key, values) in user.impersonate_user_extra.iter().flatten() {
        for value in values {
            append(&format!("extra-{}", utf8_percent_encode(key, UNFIT_FOR_A_NAME)), value)?;
        }
    }
    ensure!(headers.is_empty() || user.impersonate.is_some(), "as-uid, as-groups and as-user-extra need `as`");
    Ok(headers)
}
