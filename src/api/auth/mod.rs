//! Authenticates the API's callers. Each route takes one of three extractors:
//!
//! | Extractor  | Kubernetes token or session | Run token    | Key       |
//! |------------|-----------------------------|--------------|-----------|
//! | [`User`]   | yes                         |              |           |
//! | [`Holder`] | the owner's                 | the tunnel's |           |
//! | [`Reader`] | yes                         |              | its scope |
//!
//! The port that faces the internet takes only sessions, and the run tokens of their tunnels. The other ports take no
//! session.

mod holder;
mod reader;
mod reviews;
mod run_tokens;
mod user;

use std::{sync::Arc, time::Duration};

use axum::{
    extract::FromRequestParts,
    http::{header::AUTHORIZATION, request::Parts},
};
use sha2::{Digest, Sha256};

pub use self::{
    holder::Holder,
    reader::{Reader, ScopeQuery, TrafficScope},
    reviews::{Action, Reviews},
    run_tokens::RunTokens,
    user::User,
};
use super::{
    Api,
    error::{Code, Error, Result},
    keys::Key,
    login::{AccessToken, Login},
    signer::Claims,
};
use crate::{resource::Uid, wire::TOKEN_HEADER};

const MAX_TOKEN_BYTES: usize = 32 << 10;

/// A token's SHA-256, which is cached in place of the token. The time taken to compare two hashes reveals nothing
/// about either token.
type Fingerprint = [u8; 32];

fn fingerprint(token: impl AsRef<[u8]>) -> Fingerprint {
    Sha256::digest(token).into()
}

/// A token, classified by its format and not yet verified.
enum Credential {
    User(UserToken),
    /// A run token, which is valid only for the heartbeats and telemetry of the Tunnel with this UID.
    Run(Uid, Fingerprint),
    /// A read-only key. See [`super::keys`].
    Key(String),
}

enum UserToken {
    Kubernetes(String),
    Session(Arc<Login>, String),
}

impl UserToken {
    async fn authenticate(self, api: &Api) -> Result<User> {
        match self {
            Self::Kubernetes(token) => api.reviews.authenticate(token).await.map(User::Cluster),
            Self::Session(login, token) => {
                login.authenticate(&api.keys.signer().await?, &token).await.map(User::Person)
            }
        }
    }
}

/// The login service, if the request came to the public port. No other port sets this extension.
fn login_of(parts: &Parts) -> Option<Arc<Login>> {
    parts.extensions.get().cloned()
}

impl Credential {
    fn read(parts: &Parts, api: &Api) -> Result<Self> {
        let header = |name| parts.headers.get(name)?.to_str().ok();
        let bearer = || {
            let (scheme, token) = header(AUTHORIZATION.as_str())?.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then_some(token)
        };
        let Some(token) = header(TOKEN_HEADER).or_else(bearer).map(str::trim).filter(|token| !token.is_empty()) else {
            let advice =
                "send `Authorization: Bearer TOKEN`, or `X-Tunnel-Token: TOKEN` through the API server's proxy";
            return Err(Code::MissingAuth.because(advice));
        };
        if token.len() > MAX_TOKEN_BYTES {
            return Err(Code::InvalidToken.because("the token is too long"));
        }
        // An empty cache would make every tunnel look gone.
        if !api.tunnels.is_synced() {
            return Err(Code::ServiceUnavailable
                .because("the operator is starting")
                .retry_after(Duration::from_secs(1)));
        }
        if let Some(uid) = run_tokens::tunnel_of(token) {
            return Ok(Self::Run(uid, fingerprint(token)));
        }
        match (login_of(parts), token.starts_with(AccessToken::PREFIX)) {
            (Some(login), true) => Ok(Self::User(UserToken::Session(login, token.into()))),
            (Some(_), false) => Err(Code::InvalidToken.because("only the token of a login is accepted here")),
            (None, true) => Err(Code::InvalidToken.because("the token of a login is good only at login.hostname")),
            (None, false) if token.starts_with(Key::PREFIX) => Ok(Self::Key(token.into())),
            (None, false) => Ok(Self::User(UserToken::Kubernetes(token.into()))),
        }
    }

    /// The error for a kind of credential that the route does not accept.
    fn wrong_kind_error(&self) -> Error {
        Code::InvalidToken.because(match self {
            Self::Run(..) => "a run token is good only for its tunnel's heartbeat and telemetry: use a user's token",
            _ => "a key is good only for reading: use a Kubernetes token",
        })
    }
}

impl FromRequestParts<Arc<Api>> for User {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        match Credential::read(parts, api)? {
            Credential::User(token) => token.authenticate(api).await,
            other => Err(other.wrong_kind_error()),
        }
    }
}
