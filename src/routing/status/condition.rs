//! A condition of the Gateway API, and how ours are merged with the stored ones of other controllers.

use std::borrow::Cow;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{self as meta, Time};
use serde::Deserialize;
use serde_json::Value;

use crate::routing::model::Fault;

pub const ACCEPTED: &str = "Accepted";
pub const PROGRAMMED: &str = "Programmed";
pub const RESOLVED_REFS: &str = "ResolvedRefs";
pub const CONFLICTED: &str = "Conflicted";
pub const OVERLAPPING_TLS: &str = "OverlappingTLSConfig";
pub const PARTIALLY_INVALID: &str = "PartiallyInvalid";
/// Whether visitors reach the object's hostnames through Cloudflare. `Programmed` cannot wait for that.
pub const PUBLIC: &str = "tunnel-operator.dev/Public";
/// On a Gateway, only while its connector annotation cannot be read.
pub const CONNECTOR_ACCEPTED: &str = "tunnel-operator.dev/ConnectorAccepted";
/// On a route, only while one of its backends keeps failing.
pub const BACKENDS_HEALTHY: &str = "tunnel-operator.dev/BackendsHealthy";
const OURS: [&str; 9] = [
    ACCEPTED,
    PROGRAMMED,
    RESOLVED_REFS,
    CONFLICTED,
    OVERLAPPING_TLS,
    PARTIALLY_INVALID,
    PUBLIC,
    CONNECTOR_ACCEPTED,
    BACKENDS_HEALTHY,
];
const MAX_MESSAGE_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    pub kind: &'static str,
    pub is_true: bool,
    pub reason: &'static str,
    pub message: Cow<'static, str>,
}

impl Condition {
    /// A true condition, whose reason is its type.
    pub fn holds(kind: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, is_true: true, reason: kind.rsplit('/').next().unwrap_or(kind), message: message.into() }
    }

    pub fn fails(kind: &'static str, reason: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, is_true: false, reason, message: message.into() }
    }

    /// True with the message, unless there is a fault.
    pub fn unless(kind: &'static str, fault: Option<&Fault>, message: impl Into<Cow<'static, str>>) -> Self {
        fault.map_or_else(|| Self::holds(kind, message), |fault| Self::fails(kind, fault.reason, fault.message.clone()))
    }
}

/// The `observedGeneration` and the `lastTransitionTime` of new conditions.
pub struct Stamp {
    pub generation: i64,
    pub time: Time,
}

impl Stamp {
    /// A condition keeps its time while it keeps its status. Other controllers' conditions stay as they are.
    pub fn merge(&self, stored: &Value, wanted: &[Condition]) -> Vec<meta::Condition> {
        let stored = Vec::<meta::Condition>::deserialize(stored).unwrap_or_default();
        let ours = wanted.iter().map(|condition| self.stamped(condition, &stored));
        let foreign = stored.iter().filter(|old| !OURS.contains(&old.type_.as_str())).cloned();
        let mut merged: Vec<meta::Condition> = ours.chain(foreign).collect();
        // In the stored order, so that two controllers do not reorder the conditions for ever.
        merged.sort_by_key(|new| stored.iter().position(|old| old.type_ == new.type_).unwrap_or(usize::MAX));
        merged
    }

    fn stamped(&self, condition: &Condition, stored: &[meta::Condition]) -> meta::Condition {
        let Condition { kind, is_true, reason, message } = condition;
        let status = if *is_true { "True" } else { "False" };
        let unchanged = stored.iter().find(|old| old.type_ == *kind && old.status == status);
        meta::Condition {
            type_: kind.to_string(),
            status: status.into(),
            reason: reason.to_string(),
            message: message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].into(),
            observed_generation: Some(self.generation),
            last_transition_time: unchanged.map_or(&self.time, |old| &old.last_transition_time).clone(),
        }
    }
}
