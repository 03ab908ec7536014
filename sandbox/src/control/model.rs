//! What the controls send and receive.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::fixed;

/// An API whose calls are logged and can be made to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Cloudflare,
    /// The API server as pods reach it. Clients that use `KUBECONFIG` are not affected.
    Kubernetes,
}

/// One API call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    pub method: String,
    /// Without the query. Cloudflare's paths start with `/client/v4`.
    pub path: String,
    pub query: String,
    /// 0 while there is no reply, and if there never was one.
    pub status: u16,
    /// The calling pod as `NAMESPACE/NAME`, if the call carried a service account token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
}

impl Call {
    pub fn is_write(&self) -> bool {
        !matches!(self.method.as_str(), "GET" | "HEAD" | "OPTIONS")
    }
}

/// Everything that exists in the simulated Cloudflare account.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    /// Deleted tunnels are left out.
    pub tunnels: Vec<Tunnel>,
    pub records: Vec<Record>,
    pub apps: Vec<App>,
}

impl Snapshot {
    pub fn is_empty(&self) -> bool {
        self.tunnels.is_empty() && self.records.is_empty() && self.apps.is_empty()
    }

    pub fn tunnel(&self, id: &str) -> Option<&Tunnel> {
        self.tunnels.iter().find(|tunnel| tunnel.id == id)
    }

    pub fn record(&self, name: &str) -> Option<&Record> {
        self.records.iter().find(|record| record.name == name)
    }

    pub fn app(&self, domain: &str) -> Option<&App> {
        self.apps.iter().find(|app| app.domain == domain)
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
    /// A hostname or a wildcard, and perhaps a path.
    pub domain: String,
    /// The audience of its tokens.
    pub aud: String,
    pub policies: Vec<Policy>,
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
    ServiceToken { token_id: String },
    AnyValidServiceToken {},
}

/// How the simulated Cloudflare behaves. The default is a free account.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// `None` lifts the limit. Any change starts a fresh window and ends a block.
    pub rate_limit: Option<RateLimit>,
    /// Added to every call.
    pub latency_ms: u64,
    /// Cuts pages shorter than the client asked for.
    pub max_page_size: Option<usize>,
    /// Lists in a new order on every call, so that pages overlap and miss items.
    pub shuffle_listings: bool,
    /// DNS records per zone.
    pub record_quota: usize,
    /// The API tokens that are valid.
    pub tokens: Vec<String>,
    /// Whether they may use Access.
    pub access_permission: bool,
    /// The names of the zones that they do not see.
    pub hidden_zones: Vec<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            rate_limit: Some(RateLimit { quota: 1200, window_seconds: 300 }),
            latency_ms: 0,
            max_page_size: None,
            shuffle_listings: false,
            record_quota: 200,
            tokens: vec![fixed::API_TOKEN.into()],
            access_permission: true,
            hidden_zones: Vec::new(),
        }
    }
}

/// One call more than `quota` within the window blocks all calls for a whole window.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RateLimit {
    pub quota: usize,
    pub window_seconds: u32,
}

/// A connection with no connector behind it, as Cloudflare keeps for a while after one dies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phantom {
    /// Goes with `DELETE .../connections` or a cascading delete.
    Droppable,
    /// Stays until it is unpinned.
    Stubborn,
}

/// A signal for a pod's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    /// SIGKILL. The pod's restart policy decides what follows.
    Kill,
    /// SIGSTOP.
    Stop,
    /// SIGCONT.
    Continue,
}
