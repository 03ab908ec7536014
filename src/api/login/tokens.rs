//! What each token of a login says, in the order in which they are issued. No I/O.

use std::net::IpAddr;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use crate::api::signer::Claims;

/// A login that a CLI has begun. The protocol calls its token `state`.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub challenge: String,
    /// The only person who may confirm it, if the CLI named one.
    pub email: Option<String>,
    /// The CLI's.
    pub address: Option<IpAddr>,
    #[serde(with = "chrono::serde::ts_seconds")]
    pub began_at: DateTime<Utc>,
}

impl Attempt {
    pub const LIFETIME: TimeDelta = TimeDelta::minutes(10);

    pub fn expires_at(&self) -> DateTime<Utc> {
        self.began_at + Self::LIFETIME
    }
}

/// Only the page that was shown to this person has the token, so no other site can confirm for them.
#[derive(Serialize, Deserialize)]
pub struct Confirmation {
    pub challenge: String,
    pub email: String,
}

/// A session's Secret. The UID tells it from a later session of the same name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionId {
    pub name: String,
    pub uid: String,
}

/// Good for one exchange, together with the PKCE verifier.
#[derive(Serialize, Deserialize)]
pub struct LoginCode(pub SessionId);

/// Good for new access tokens, for as long as the session lasts.
#[derive(Serialize, Deserialize)]
pub struct RefreshToken(pub SessionId);

#[derive(Serialize, Deserialize)]
pub struct AccessToken(pub SessionId);

impl AccessToken {
    pub const LIFETIME: TimeDelta = TimeDelta::minutes(15);
}

impl Claims for Attempt {
    const PREFIX: &str = "tunnel-state.";
}

impl Claims for Confirmation {
    const PREFIX: &str = "tunnel-confirmation.";
}

impl Claims for LoginCode {
    const PREFIX: &str = "tunnel-code.";
}

impl Claims for RefreshToken {
    const PREFIX: &str = "tunnel-refresh.";
}

impl Claims for AccessToken {
    const PREFIX: &str = "tunnel-session.";
}
