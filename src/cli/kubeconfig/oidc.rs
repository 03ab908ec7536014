//! The `oidc` auth-provider: an ID token in the kubeconfig, renewed with its refresh token.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use chrono::{DateTime, TimeDelta, Utc};
use http::{StatusCode, header::CONTENT_TYPE};
use reqwest::{Client, Proxy, RequestBuilder};
use serde_json::Value;
use tokio::sync::Mutex;
use url::form_urlencoded;

use super::{
    credential::{Credential, bearer},
    file::Source,
    persist::{Settings, UserEntry},
    proxy, tls,
};
use crate::{
    cli::terminal,
    net::{body_within, root_cause},
};

const ID_TOKEN: &str = "id-token";
const REFRESH_TOKEN: &str = "refresh-token";
/// A token is renewed this long before it expires, as kubectl does.
const MARGIN: TimeDelta = TimeDelta::seconds(10);
const CALL_LIMIT: Duration = Duration::from_secs(15);
const MAX_REPLY_BYTES: usize = 1 << 20;

pub struct Provider {
    entry: UserEntry,
    state: Mutex<State>,
}

struct State {
    settings: Settings,
    /// What the kubeconfig last held. This lags behind `settings` if the kubeconfig cannot be written.
    saved: Settings,
    /// The token that was last handed out. Another fetch means that this token was refused or has expired.
    spent: Option<String>,
}

impl Provider {
    pub fn new(settings: &Settings, kubeconfig: &Path, user: &str) -> Result<Self> {
        for key in ["idp-issuer-url", "client-id"] {
            ensure!(!get(settings, key).is_empty(), "the oidc auth-provider has no {key}");
        }
        let state = State { settings: settings.clone(), saved: settings.clone(), spent: None };
        Ok(Self { entry: UserEntry::new(kubeconfig, user), state: Mutex::new(state) })
    }

    pub async fn fetch(self: Arc<Self>) -> Result<Credential> {
        let mut state = self.state.lock().await;
        if !state.has_good_token() {
            self.renew(&mut state).await.context("cannot renew the OIDC token")?;
        }
        let token = get(&state.settings, ID_TOKEN).to_owned();
        let (authorization, expires) = (Some(bearer(&token)?), renew_at(&token));
        state.spent = Some(token);
        Ok(Credential { authorization, identity: None, expires })
    }

    async fn renew(&self, state: &mut State) -> Result<()> {
        // A refresh token may be good only once, and kubectl or another `up` may have used this one.
        let _lock = self.entry.lock_for_refresh().await;
        if let Some(saved) = self.entry.read().filter(|saved| *saved != state.saved) {
            (state.settings, state.saved) = (saved.clone(), saved);
            if state.has_good_token() {
                return Ok(());
            }
        }
        let tokens = refresh(&state.settings).await?;
        state.settings.extend(tokens.clone());
        match self.entry.write(&tokens).await {
            Ok(()) => state.saved.extend(tokens),
            Err(error) => terminal::notify(&format!("The renewed OIDC tokens are not saved for kubectl: {error:#}")),
        }
        Ok(())
    }
}

impl State {
    fn has_good_token(&self) -> bool {
        let token = get(&self.settings, ID_TOKEN);
        self.spent.as_deref() != Some(token) && renew_at(token).is_some_and(|time| Utc::now() < time)
    }
}

fn get<'a>(settings: &'a Settings, key: &str) -> &'a str {
    settings.get(key).map_or("", String::as_str)
}

fn renew_at(token: &str) -> Option<DateTime<Utc>> {
    let claims: Value = serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()?;
    let expiry = claims["exp"].as_f64().or_else(|| claims["exp"].as_str()?.parse().ok())?;
    DateTime::from_timestamp(expiry as i64, 0)?.checked_sub_signed(MARGIN)
}

/// Gives the settings that have changed.
async fn refresh(settings: &Settings) -> Result<Settings> {
    let [issuer, id, secret, refresh_token] =
        ["idp-issuer-url", "client-id", "client-secret", REFRESH_TOKEN].map(|key| get(settings, key));
    ensure!(!refresh_token.is_empty(), "the kubeconfig has no refresh-token: log in again");
    let client = client(settings)?;

    let discovery = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
    let (status, about) = call(client.get(discovery)).await.with_context(|| format!("cannot reach {issuer}"))?;
    let endpoint = about["token_endpoint"].as_str().filter(|_| status.is_success());
    let endpoint = endpoint.with_context(|| format!("{issuer} names no token endpoint ({status})"))?;

    let post = |client_fields: &[(&str, &str)]| {
        let fields = [&[("grant_type", "refresh_token"), ("refresh_token", refresh_token)], client_fields].concat();
        let given = fields.into_iter().filter(|(_, value)| !value.is_empty());
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        client.post(endpoint).header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form)
    };
    let escape = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    // Providers differ in where they want the client's name, and do not say. kubectl tries both too.
    let (status, reply) = match call(post(&[]).basic_auth(escape(id), Some(escape(secret)))).await {
        Ok((status, _)) if !status.is_success() => call(post(&[("client_id", id), ("client_secret", secret)])).await,
        answer => answer,
    }
    .with_context(|| format!("cannot reach {issuer}"))?;

    if !status.is_success() {
        // Only the standard code is repeated, since a description may quote the token.
        let is_code = |code: &&str| code.len() <= 32 && code.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'_'));
        let why = reply["error"].as_str().filter(is_code).map_or_else(|| status.to_string(), Into::into);
        bail!("{issuer} answered {why}{}", if status.is_client_error() { ": log in again" } else { "" });
    }
    let token = |name: &str| reply[name].as_str().filter(|token| !token.is_empty()).map(String::from);
    let id_token =
        token("id_token").with_context(|| format!("{issuer} sent no id_token: log in with the scope openid"))?;
    let rotated = token("refresh_token").map(|token| (REFRESH_TOKEN.into(), token));
    Ok([(ID_TOKEN.into(), id_token)].into_iter().chain(rotated).collect())
}

fn client(settings: &Settings) -> Result<Client> {
    const AUTHORITY: &str = "idp-certificate-authority";
    // Unlike the cluster's, this file is relative to the working folder, and yields to the data.
    let authority = match (get(settings, AUTHORITY), get(settings, "idp-certificate-authority-data")) {
        ("", "") => None,
        (path, "") => Some(Source::file(AUTHORITY, path.into())?),
        (_, data) => Source::either(AUTHORITY, Path::new(""), None, Some(data))?,
    };
    let tls = tls::config(authority.map(|source| source.bytes()).as_deref(), false, None)?;
    let builder = Client::builder().tls_backend_preconfigured(tls).proxy(Proxy::custom(proxy::from_environment));
    Ok(builder.user_agent("kubectl-tunnel").timeout(CALL_LIMIT).build()?)
}

async fn call(request: RequestBuilder) -> Result<(StatusCode, Value)> {
    let exchange = async {
        let mut reply = request.send().await?;
        Ok((reply.status(), body_within(MAX_REPLY_BYTES, &mut reply).await?))
    };
    let (status, body) = exchange.await.map_err(|error: reqwest::Error| anyhow!(root_cause(&error)))?;
    Ok((status, serde_json::from_slice(&body.context("its reply is too long")?).unwrap_or_default()))
}
