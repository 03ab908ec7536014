//! The limits, permissions and delays of the simulated Cloudflare.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::fixed;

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
    /// Whether they may purge the cache.
    pub purge_permission: bool,
    /// Whether a locally managed tunnel takes rules, and so becomes a remotely managed one.
    pub takes_local_rules: bool,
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
    /// Its TEAM.cloudflareaccess.com. The edge signs its tokens for the default alone.
    pub access_domain: String,
    /// Whether it blocks every hostname that has no application.
    pub denies_unmatched: bool,
    /// The addresses in each Access group, by its name. `okta/NAME` is a group at that login method.
    pub groups: BTreeMap<String, Vec<String>>,
    /// The types of its identity providers.
    pub login_methods: Vec<String>,
    /// Whether a new application may have policies of its own, as Cloudflare once allowed.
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
            purge_permission: true,
            takes_local_rules: true,
            zone_states: BTreeMap::new(),
            partial_hostnames: Vec::new(),
            dns_delay_ms: 0,
            is_port_53_open: true,
            has_organization: true,
            access_domain: fixed::ACCESS_DOMAIN.into(),
            denies_unmatched: false,
            groups: BTreeMap::new(),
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
