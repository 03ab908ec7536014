//! What exists in the simulated Cloudflare.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// Everything that exists in the simulated Cloudflare account.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    /// Deleted tunnels are left out.
    pub tunnels: Vec<Tunnel>,
    pub records: Vec<Record>,
    pub apps: Vec<App>,
    /// The reusable ones.
    pub policies: Vec<Policy>,
}

impl Snapshot {
    pub fn is_empty(&self) -> bool {
        self.tunnels.is_empty() && self.records.is_empty() && self.apps.is_empty() && self.policies.is_empty()
    }

    pub fn tunnel(&self, id: &str) -> Option<&Tunnel> {
        self.tunnels.iter().find(|tunnel| tunnel.id == id)
    }

    pub fn record(&self, name: &str) -> Option<&Record> {
        self.records.iter().find(|record| record.name == name)
    }

    pub fn app(&self, domain: &str) -> Option<&App> {
        self.apps.iter().find(|app| app.destinations.iter().any(|uri| uri == domain))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tunnel {
    pub id: String,
    pub name: String,
    /// `{ingress, originRequest}`, or null before the first configuration.
    pub config: Value,
    pub config_version: u32,
    /// Phantoms included.
    pub connections: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub id: String,
    pub zone_id: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub name: String,
    pub content: String,
    pub proxied: bool,
    pub ttl: u32,
    pub comment: Option<String>,
    pub created_on: String,
    pub modified_on: String,
}

/// An Access application.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct App {
    pub id: String,
    pub name: String,
    /// Each is a hostname or a wildcard, and perhaps a path. The first is its `domain`.
    pub destinations: Vec<String>,
    /// The audience of its tokens.
    pub aud: String,
    pub policies: Vec<Policy>,
    /// Its other fields, such as `session_duration` and `cors_headers`.
    pub settings: Map<String, Value>,
}

/// It applies to those who meet any of `include`, all of `require` and none of `exclude`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Policy {
    pub id: String,
    pub name: String,
    pub decision: Decision,
    pub include: Vec<Criterion>,
    pub exclude: Vec<Criterion>,
    pub require: Vec<Criterion>,
    pub reusable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decision {
    Allow,
    Deny,
    /// Lets in with no login, and with a token.
    NonIdentity,
    /// Lets in with no login, and with no token.
    Bypass,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Criterion {
    Everyone {},
    Email { email: String },
    EmailDomain { domain: String },
    Group { id: String },
    Okta { name: String, identity_provider_id: String },
    ServiceToken { token_id: String },
    AnyValidServiceToken {},
}
