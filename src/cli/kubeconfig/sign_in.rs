//! Works out which of a user's credentials count, and whom the user acts as.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use futures::FutureExt;
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{
    credential::{Credential, Identity, basic, bearer},
    entries::User,
    exec::Helper,
    file::{self, Source},
    load::Choice,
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
        let user = &choice.user;
        let mut sign_in = Self { impersonation: impersonation(user)?, ..Self::default() };
        if server.is_tls {
            sign_in.take_credentials(choice, server)?;
        }
        if let Some((username, password)) = &server.login {
            (sign_in.authorization, sign_in.token_file) = (Some(basic(username, password)?).into(), None);
        }
        Ok(sign_in)
    }

    /// Only for TLS: kubectl sends none of them over plain HTTP.
    fn take_credentials(&mut self, choice: &Choice, server: &Server) -> Result<()> {
        let user = &choice.user;
        let (has_token, has_password) =
            (!user.token.is_empty() || !user.token_file.is_empty(), !user.username.is_empty());
        ensure!(!(has_token && has_password), "a token and a username are both set: remove one");
        ensure!(user.exec.is_none() || user.auth_provider.is_none(), "exec and auth-provider are both set: remove one");

        if !user.token.is_empty() {
            self.authorization = Some(bearer(&user.token)?).into();
        } else if has_password {
            self.authorization = Some(basic(&user.username, &user.password)?).into();
        }
        if !user.token_file.is_empty() {
            // The file comes first, and a token beside it is for when it cannot be read.
            match Source::file("tokenFile", file::resolve(&user.origin, &user.token_file)) {
                Err(error) if user.token.is_empty() => return Err(error),
                source => self.token_file = source.ok(),
            }
        }
        let source = |name, path, data| Source::either(name, &user.origin, path, data);
        if let Some(certificate) =
            source("client-certificate", &user.client_certificate, &user.client_certificate_data)?
        {
            let key = source("client-key", &user.client_key, &user.client_key_data)?;
            self.certificate_and_key = Some((certificate, key.context("the client certificate has no client-key")?));
        }
        ensure!(!has_token || self.written().authorization.is_some(), "tokenFile does not hold a token");

        if has_token || has_password {
            return Ok(());
        }
        if let Some(exec) = user.exec.as_ref().filter(|_| self.certificate_and_key.is_none()) {
            let helper = Arc::new(Helper::new(exec, &user.origin, &choice.cluster, server)?);
            self.renewal = Some(Renewal::new(move || helper.clone().fetch().boxed()));
        }
        match &user.auth_provider {
            Some(provider) if provider.name == "oidc" => {
                let provider = Arc::new(Provider::new(&provider.config, &user.origin, &choice.user_name)?);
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

fn impersonation(user: &User) -> Result<HeaderMap> {
    let has_details = !user.as_uid.is_empty() || !user.as_groups.is_empty() || !user.as_user_extra.is_empty();
    ensure!(!has_details || !user.as_user.is_empty(), "as-uid, as-groups and as-user-extra need `as`");

    let single = [("user", &user.as_user), ("uid", &user.as_uid)].into_iter().filter(|(_, value)| !value.is_empty());
    let groups = user.as_groups.iter().map(|group| ("group", group));
    let extras = user.as_user_extra.iter().flat_map(|(key, values)| {
        values.iter().map(move |value| (format!("extra-{}", utf8_percent_encode(key, UNFIT_FOR_A_NAME)), value))
    });
    let mut headers = HeaderMap::new();
    for (name, value) in single.chain(groups).map(|(name, value)| (name.to_owned(), value)).chain(extras) {
        let value = HeaderValue::from_bytes(value.as_bytes()).with_context(|| format!("cannot act as {value:?}"))?;
        headers.try_append(HeaderName::try_from(format!("impersonate-{name}"))?, value)?;
    }
    Ok(headers)
}
