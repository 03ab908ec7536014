//! What the controls send and receive.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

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
    /// Whether each call also takes as long as its kind did in a recording of the real API.
    pub recorded_pace: bool,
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
    /// Whether they may use tunnels. If not, they are listed none.
    pub tunnel_permission: bool,
    /// The zones that are not active, by name.
    pub zone_states: BTreeMap<String, ZoneState>,
    /// The hostnames that a partial zone's own provider sends to Cloudflare.
    pub partial_hostnames: Vec<String>,
    /// How long a new record takes to reach the name server.
    pub dns_delay_ms: u64,
    /// Whether the name server can be reached. If not, queries go unanswered.
    pub is_port_53_open: bool,
    /// Whether the account has a Zero Trust organization.
    pub has_organization: bool,
    /// The types of its identity providers.
    pub login_methods: Vec<String>,
    /// Whether a new application may have policies of its own, as it could when the first release was made.
    pub takes_inline_policies: bool,
    /// This many calls in a row with a bad token get every such call refused with error 10502.
    pub lockout_after: Option<usize>,
}

/// In each of these a zone takes records, and visitors do not reach a tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ZoneState {
    Pending,
    Paused,
    Partial,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            rate_limit: Some(RateLimit { quota: 1200, window_seconds: 300 }),
            latency_ms: 0,
            recorded_pace: false,
            max_page_size: None,
            shuffle_listings: false,
            record_quota: 200,
            tokens: vec![fixed::API_TOKEN.into()],
            access_permission: true,
            hidden_zones: Vec::new(),
            tunnel_permission: true,
            zone_states: BTreeMap::new(),
            partial_hostnames: Vec::new(),
            dns_delay_ms: 0,
            is_port_53_open: true,
            has_organization: true,
            login_methods: vec!["cloudflare".into()],
            takes_inline_policies: false,
            lockout_after: None,
        }
    }
}

/// One call more than `quota` within the window blocks all calls for a whole window.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RateLimit {
    pub quota: usize,
    pub window_seconds: u32,
}

impl RateLimit {
    /// Out of reach. With no limit there would be no header, and the operator would keep to its usual budget.
    pub const RAISED: Self = Self { quota: 1_000_000, window_seconds: 300 };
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
