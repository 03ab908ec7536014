//! Logging in with no kubeconfig. Cloudflare Access says who a person is, and the operator keeps their session.
//!
//! ```text
//!  CLI       start ──► status ··················► status ──► exchange ──► refresh ──► logout
//!              │ a link                              ▲
//!  browser     └─► Access ──► page ──► confirm ──► session
//! ```
//!
//! Nothing is stored until someone whom Access has let in confirms. Before that, a login is a signed token.

mod access;
mod session;
mod sessions;
mod tokens;
mod tunnel;
mod upkeep;

use std::sync::Arc;

use chrono::Utc;
use http::HeaderMap;
use kube::Client;

use self::{access::AccessKeys, sessions::Sessions};
pub use self::{
    session::{Person, Record},
    tokens::{AccessToken, Attempt, Confirmation, LoginCode, RefreshToken, SessionId},
    upkeep::Upkeep,
};
use super::{
    Config,
    error::{Code, Result},
    limits::AddressLimit,
    signer::Signer,
};
use crate::{
    cluster::Tunnels,
    controller::LoginSettings,
    net::visitor::ACCESS_TOKEN,
    resource::{Hostname, Tunnel},
    wire::login::Identity,
};

pub struct Login {
    pub settings: LoginSettings,
    pub sessions: Sessions,
    /// For every route that takes no token.
    pub requests: AddressLimit,
    pub starts: AddressLimit,
    hostname: Hostname,
    /// The Tunnel that publishes the hostname, as the settings describe it.
    wanted_tunnel: Tunnel,
    api_namespace: String,
    tunnels: Arc<Tunnels>,
    access_keys: AccessKeys,
}

/// Someone whom Access has let in.
pub struct Visitor {
    pub email: String,
    /// It owns the sessions, so that they go with it.
    pub login_tunnel: Arc<Tunnel>,
}

impl Login {
    pub const PAGE: &str = "/login";

    /// None unless the admin has set a hostname.
    pub fn new(config: &Config, client: Client, tunnels: Arc<Tunnels>) -> anyhow::Result<Option<Self>> {
        let Some(hostname) = config.login.hostname.clone() else { return Ok(None) };
        anyhow::ensure!(config.login.access.names_anyone(), "LOGIN_HOSTNAME needs LOGIN_ACCESS, to say who may log in");
        Ok(Some(Self {
            settings: config.login.clone(),
            sessions: Sessions::new(client, &config.operator_namespace, &config.class),
            requests: AddressLimit::per_minute(600, "requests with no token from one address"),
            starts: AddressLimit::per_minute(30, "new logins from one address"),
            wanted_tunnel: tunnel::wanted(config, &hostname),
            api_namespace: config.api_namespace.clone(),
            access_keys: AccessKeys::new()?,
            hostname,
            tunnels,
        }))
    }

    pub fn url(&self) -> String {
        format!("https://{}", self.hostname)
    }

    /// Checks the token that Access has added to a browser's request.
    pub async fn visitor(&self, headers: &HeaderMap) -> Result<Visitor> {
        let token = headers.get(ACCESS_TOKEN).and_then(|token| token.to_str().ok());
        let token =
            token.ok_or_else(|| Code::Forbidden.because("this request has not come through Cloudflare Access"))?;
        let not_ready = || Code::ServiceUnavailable.because("the login is being set up: try again in a moment");
        let login_tunnel = tunnel::stored(&self.tunnels, &self.wanted_tunnel).ok_or_else(not_ready)?;
        let application = tunnel::application(&login_tunnel, &self.wanted_tunnel).ok_or_else(not_ready)?;
        let email = self.access_keys.email_in(token, &application).await?;
        Ok(Visitor { email, login_tunnel })
    }

    pub async fn authenticate(&self, signer: &Signer, token: &str) -> Result<Person> {
        let claims = signer.verify::<AccessToken>(token);
        let AccessToken(id) = claims.ok_or_else(|| Code::InvalidToken.because("the token is wrong or has expired"))?;
        self.person(&id, Code::InvalidToken).await
    }

    /// Fails with `refusal` if the session has ended.
    pub async fn person(&self, id: &SessionId, refusal: Code) -> Result<Person> {
        let session = self.sessions.find(&id.name).await?.filter(|session| session.id == *id);
        let session = session.ok_or_else(|| refusal.because("your session has ended"))?;
        session.record.check(&self.settings, Utc::now()).map_err(|ending| refusal.because(ending.to_string()))?;
        let identity = Identity {
            username: self.settings.username_of(&session.record.email),
            namespace: self.api_namespace.clone(),
            class: self.wanted_tunnel.spec.class_name.clone(),
            expires_at: session.record.expires_at(&self.settings),
            email: session.record.email,
        };
        Ok(Person { identity, session: session.id })
    }
}
