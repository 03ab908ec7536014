//! A Tunnel's status, which only the operator writes.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use std::{collections::BTreeMap, fmt};

use chrono::{DateTime, Utc};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Access, ConditionType, DomainLogin, Hostname, PathLogin, Problem, Reason};

/// What the operator last saw and did.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub struct TunnelStatus {
    /// Pending (waiting for what the Ready condition names), Creating, Active, Stopping or Failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// The public address of the first route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// Each hostname that the Tunnel holds or waits for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hostnames: Vec<HostnameStatus>,
    /// The id of the tunnel in Cloudflare.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tunnel_id: Option<String>,
    /// Whether Cloudflare may have anything for this Tunnel. It is set before anything is made.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub uses_cloudflare: bool,
    /// A hash of the ingress rules that Cloudflare last accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rules_hash: Option<String>,
    /// A hash of the hostnames that those rules keep closed, where the router cannot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restrictions_hash: Option<String>,
    /// Whether those rules send all HTTP requests to the router.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub routed: bool,
    /// The domain that its slugs are under.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_domain: Option<Hostname>,
    /// The release of the operator that serves it, as NAMESPACE/NAME.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub served_by: Option<String>,
    /// The admin's settings that it relies on. A change of them that would open it or take it down is held back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relies_on: Option<ReliedOn>,

    /// Whether its hostnames are behind a Cloudflare Access login.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub protected: bool,
    /// The Access applications that have the policies that the spec asks for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access: Option<AccessStatus>,
    /// Whether Cloudflare may have Access applications for it. It is set before any is made.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub uses_access: bool,
    /// The hostnames whose files Cloudflare's cache has yet to drop.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unpurged: Vec<Hostname>,
    /// The last revision of the router's table whose purges are done, or are listed in unpurged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purged_revision: Option<u64>,
    /// How far the last rotation of the token has got.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_rotation: Option<TokenRotation>,
    /// Whether its cloudflared must wait for Cloudflare's rules, though local.ownRules is set.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub own_rules_refused: bool,
    /// The Secret that holds the connector's token and, with a lease, the run token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<String>,
    /// The terms of the lease, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease: Option<LeaseStatus>,
    /// When the Tunnel first became Active.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub activated_at: Option<DateTime<Utc>>,
    /// When the Tunnel reaches its ttl, or the admin's limit on the age of local tunnels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<DateTime<Utc>>,
    /// Why the Tunnel is stopping, and how its cleanup is going.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop: Option<StopStatus>,
    /// The value of the tunnel-operator.dev/retry annotation that was last acted on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_retry: Option<String>,
    /// The metadata.generation that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready sums up the rest.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["type".into()]))]
    pub conditions: Vec<Condition>,
}

impl TunnelStatus {
    pub fn condition(&self, kind: ConditionType) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind.as_str())
    }

    pub fn is_true(&self, kind: ConditionType) -> bool {
        self.condition(kind).is_some_and(|condition| condition.status == "True")
    }

    pub fn ready_reason_is(&self, reason: Reason) -> bool {
        self.condition(ConditionType::Ready).is_some_and(|ready| ready.reason == reason)
    }

    pub fn hostname(&self, name: &Hostname) -> Option<&HostnameStatus> {
        self.hostnames.iter().find(|hostname| hostname.name == *name)
    }

    pub fn holds(&self, name: &Hostname) -> bool {
        self.hostname(name).is_some_and(|hostname| hostname.held)
    }

    /// Whether visitors may have come to rely on the Tunnel.
    pub fn may_have_served(&self) -> bool {
        self.activated_at.is_some() || self.hostnames.iter().any(|hostname| hostname.published)
    }

    /// Whether every hostname leads its visitors to the tunnel, whatever the rules do with them.
    pub fn is_reachable(&self) -> bool {
        self.url.is_some()
            && self.hostnames.iter().all(|hostname| hostname.held && hostname.published && hostname.reason.is_none())
    }

    pub fn publishes(&self, name: &Hostname) -> bool {
        self.hostname(name).is_some_and(|hostname| hostname.published)
    }

    pub fn held_hostnames(&self) -> impl Iterator<Item = &Hostname> {
        self.hostnames.iter().filter(|hostname| hostname.held).map(|hostname| &hostname.name)
    }

    pub fn published_hostnames(&self) -> impl Iterator<Item = &Hostname> {
        self.hostnames.iter().filter(|hostname| hostname.published).map(|hostname| &hostname.name)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ReliedOn {
    /// The login of a Tunnel that has none of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    // The API server allows the rules of spec.access only once.
    #[schemars(with = "Option<BTreeMap<String, Vec<String>>>")]
    pub default_access: Option<Access>,

    /// The logins of the domains that its hostnames are in.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(with = "BTreeMap<String, DomainLogin>")]
    pub domain_logins: BTreeMap<Hostname, DomainLogin>,

    /// Whether a hostname with no login is refused.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub require_access: bool,

    /// The class of the Ingresses that it serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ingress_class: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TokenRotation {
    /// The value of the tunnel-operator.dev/rotate-token annotation for which the token was last replaced.
    pub started: String,
    /// The ids of the connectors that had the old token, until they are disconnected.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub old_connectors: Vec<String>,
    /// The last value whose rotation is done: no connector has an older token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completed: Option<String>,
}

impl TokenRotation {
    pub fn complete(value: &str) -> Self {
        Self { started: value.into(), old_connectors: Vec::new(), completed: Some(value.into()) }
    }

    pub fn is_complete(&self) -> bool {
        self.completed.as_ref() == Some(&self.started)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    Pending,
    Creating,
    Active,
    Stopping,
    Failed,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HostnameStatus {
    /// The hostname.
    pub name: Hostname,
    /// Whether this Tunnel has the claim to it. No other can have it meanwhile.
    #[serde(default)]
    pub held: bool,
    /// Whether this Tunnel is in line for the claim.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub waiting: bool,
    /// Whether its DNS record is in place.
    #[serde(default)]
    pub published: bool,
    /// Whether it had its record, and is to get it back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub repairing: bool,
    /// The records that stood here before the admin handed them over.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<ReplacedRecord>,
    /// The Ingress that asks for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asked_by: Option<String>,
    /// A hash of the login that was last in force at it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub login: Option<String>,
    /// One word for what is wrong with it or with one of its routes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// What is wrong, in full.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// One word for each thing that may surprise, and does not keep it from serving.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// Whether it serves Ingresses of another controller's class. Its replaced records then return even if the admin
    /// ends the hand-over.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub borrowed: bool,
}

impl HostnameStatus {
    pub fn problem(&self) -> Option<Problem> {
        let reason = self.reason.as_ref()?.parse().ok()?;
        let message = self.message.clone()?;
        Some(Problem::new(reason, message))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ReplacedRecord {
    /// A, AAAA or CNAME.
    #[serde(rename = "type")]
    pub kind: String,
    /// What it pointed at.
    pub content: String,
    /// Whether its visitors went through Cloudflare.
    pub proxied: bool,
    /// In seconds. 1 is automatic.
    pub ttl: u32,
    /// The comment that it had.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AccessStatus {
    /// The TEAM of https://TEAM.cloudflareaccess.com, which issues the tokens.
    pub team: String,
    /// A hash of the policies. Empty while they are being changed.
    pub policy_hash: String,
    /// For each hostname, the aud claim of its tokens.
    #[schemars(with = "BTreeMap<String, String>")]
    pub audiences: BTreeMap<Hostname, String>,
    /// For each hostname with a login of its own, a hash of the login that its application enforces.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(with = "BTreeMap<String, String>")]
    pub logins: BTreeMap<Hostname, String>,
    /// For each hostname, the paths on which an admin's application decides.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(with = "BTreeMap<String, Vec<PathLogin>>")]
    pub path_logins: BTreeMap<Hostname, Vec<PathLogin>>,
}

impl AccessStatus {
    /// Whether a hostname's Access application has the policies that were asked for.
    pub fn is_in_force(&self, name: &Hostname) -> bool {
        self.audiences.contains_key(name) && (!self.policy_hash.is_empty() || self.logins.contains_key(name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LeaseStatus {
    /// Seconds without a heartbeat before the Tunnel is deleted.
    pub timeout_seconds: u32,
    /// How often a client should change the heartbeat annotation.
    pub heartbeat_interval_seconds: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StopStatus {
    /// user_requested, stale_lease, ttl_expired or session_ended.
    pub reason: StopReason,
    /// How many times cleanup has failed.
    #[serde(default)]
    pub attempts: u32,
    /// Why it last failed: active_connections or deletion_failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
    /// When it is tried again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_attempt_at: Option<DateTime<Utc>>,
}

impl StopStatus {
    pub fn new(reason: StopReason) -> Self {
        Self { reason, attempts: 0, failure: None, next_attempt_at: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StopReason {
    UserRequested,
    StaleLease,
    TtlExpired,
    SessionEnded,
}

impl StopReason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::UserRequested => "user_requested",
            Self::StaleLease => "stale_lease",
            Self::TtlExpired => "ttl_expired",
            Self::SessionEnded => "session_ended",
        }
    }
}
