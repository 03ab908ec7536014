//! Logging in with no kubeconfig. The names under /v1/auth are those of rs-tunnel's protocol.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::resource::TunnelSpec;

/// PKCE's method S256. Only the program that drew the verifier can finish the login that it began.
pub fn challenge_of(verifier: &str) -> String {
    URL_SAFE_NO_PAD.encode(Sha256::digest(verifier))
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Start {
    /// If it is given, no one else can confirm the login.
    pub email: Option<String>,
    pub code_challenge: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Started {
    pub authorize_url: String,
    pub state: String,
}

#[derive(Serialize, Deserialize)]
pub struct Poll {
    pub state: String,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "status", rename_all = "lowercase", rename_all_fields = "camelCase")]
pub enum Progress {
    Pending,
    Authorized { login_code: String },
    Expired,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Exchange {
    pub login_code: String,
    pub code_verifier: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Refresh {
    #[serde(default)]
    pub refresh_token: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tokens {
    pub access_token: String,
    pub refresh_token: String,
    pub expires_in_sec: i64,
    pub profile: Profile,
}

/// rs-tunnel's CLI needs the two ids to be there, and does not use them.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Profile {
    pub email: String,
    pub slack_user_id: String,
    pub slack_team_id: String,
}

/// Who is logged in, and where their Tunnels go.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    pub email: String,
    pub username: String,
    pub namespace: String,
    pub class: String,
    pub expires_at: DateTime<Utc>,
}

/// A Tunnel that a person asks for.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewObject {
    /// `up-` and a slug.
    pub name: String,
    /// What a random slug in the spec was drawn from.
    pub slug_seed: Option<String>,
    pub spec: TunnelSpec,
}

impl NewObject {
    pub const NAME_PREFIX: &str = "up-";
}
