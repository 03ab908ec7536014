//! Who is calling. Each route takes one of three extractors:
//!
//! | Extractor  | Kubernetes token | Run token      | Key       |
//! |------------|------------------|----------------|-----------|
//! | [`User`]   | yes              |                |           |
//! | [`Holder`] | the owner's      | the tunnel's   |           |
//! | [`Reader`] | yes              |                | its scope |

mod holder;
mod reader;
mod reviews;
mod run_tokens;

use std::{sync::Arc, time::Duration};

use axum::{
    extract::FromRequestParts,
    http::{header::AUTHORIZATION, request::Parts},
};
use sha2::{Digest, Sha256};

pub use self::{
    holder::Holder,
    reader::{Reader, ScopeQuery, Share},
    reviews::{Action, Reviews, User},
    run_tokens::RunTokens,
};
use super::{
    Api,
    error::{Code, Error, Result},
    keys,
};
use crate::{resource::Uid, wire::TOKEN_HEADER};

const MAX_TOKEN_BYTES: usize = 32 << 10;

/// What is remembered of a token. Comparing two takes a time that says nothing of either token.
type Fingerprint = [u8; 32];

fn fingerprint(token: impl AsRef<[u8]>) -> Fingerprint {
    Sha256::digest(token).into()
}

/// A token, sorted by its form and not yet checked.
enum Credential {
    Kubernetes(String),
    Run(Uid, Fingerprint),
    Key(String),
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
        Ok(match run_tokens::tunnel_of(token) {
            Some(uid) => Self::Run(uid, fingerprint(token)),
            None if token.starts_with(keys::PREFIX) => Self::Key(token.into()),
            None => Self::Kubernetes(token.into()),
        })
    }

    fn out_of_place(&self) -> Error {
        Code::InvalidToken.because(match self {
            Self::Run(..) => {
                "a run token is good only for its tunnel's heartbeat and telemetry: use a Kubernetes token"
            }
            _ => "a key is good only for reading: use a Kubernetes token",
        })
    }
}

impl FromRequestParts<Arc<Api>> for User {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        match Credential::read(parts, api)? {
            Credential::Kubernetes(token) => api.reviews.authenticate(token).await,
            other => Err(other.out_of_place()),
        }
    }
}
