//! What a Tunnel's metadata says, and the names of what is made for it.

use std::{fmt, sync::Arc};

use chrono::{DateTime, SecondsFormat, Utc};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{StopReason, Tunnel};

pub const GROUP: &str = "tunnel-operator.dev";
pub const FINALIZER: &str = "tunnel-operator.dev/cleanup";

pub mod annotation {
    /// Any change renews the lease.
    pub const HEARTBEAT: &str = "tunnel-operator.dev/heartbeat";
    /// Marks the Tunnel that the operator made of a namespace's Ingresses, and may change or delete.
    pub const FROM_INGRESSES: &str = "tunnel-operator.dev/from-ingresses";
    /// Written by the operator just before it reaps: the heartbeat that went stale.
    pub const LAPSED: &str = "tunnel-operator.dev/lapsed";
    /// `"true"` lets a deleted Tunnel go without waiting for Cloudflare.
    pub const RELEASE: &str = "tunnel-operator.dev/release";
    /// Any change retries a failed Tunnel, or a cleanup that is backing off.
    pub const RETRY: &str = "tunnel-operator.dev/retry";
}

/// Labels on everything that a Tunnel owns.
pub mod label {
    pub const CLASS: &str = "tunnel-operator.dev/class";
    pub const TUNNEL: &str = "tunnel-operator.dev/tunnel";
}

/// Keys of a Tunnel's Secret.
pub mod secret_key {
    /// What cloudflared connects with.
    pub const TOKEN: &str = "token";
    /// What holds this Tunnel's lease through the HTTP API: its UID, a dot, and random text.
    pub const RUN_TOKEN: &str = "runToken";
}

/// Tells a Tunnel from every other, earlier ones of the same name included.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uid(Arc<str>);

impl Uid {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Uid {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl fmt::Display for Uid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl Tunnel {
    pub const CHILD_SUFFIX: &str = "-tunnel";

    pub fn id(&self) -> Uid {
        self.metadata.uid.as_deref().unwrap_or_default().into()
    }

    pub fn namespace_name(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or_default()
    }

    /// `namespace/name`.
    pub fn full_name(&self) -> String {
        format!("{}/{}", self.namespace_name(), self.name_any())
    }

    /// The name of the Secret, the Deployment and the rest of what this Tunnel owns.
    pub fn child_name(&self) -> String {
        self.name_any() + Self::CHILD_SUFFIX
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.annotations().get(key).map(String::as_str)
    }

    /// Whether the retry annotation has changed since the operator last acted on it.
    pub fn asks_for_retry(&self) -> bool {
        self.annotation(annotation::RETRY) != self.state().observed_retry.as_deref()
    }

    pub fn serves_ingresses(&self) -> bool {
        self.annotation(annotation::FROM_INGRESSES) == Some("true")
    }

    pub fn heartbeat(&self) -> &str {
        self.annotation(annotation::HEARTBEAT).unwrap_or_default()
    }

    /// A merge patch that renews this Tunnel's lease. The API server refuses it for any other
    /// Tunnel of the same name.
    pub fn heartbeat_patch(&self, now: DateTime<Utc>) -> Value {
        let value = now.to_rfc3339_opts(SecondsFormat::Micros, true);
        json!({"metadata": {"uid": self.metadata.uid, "annotations": {annotation::HEARTBEAT: value}}})
    }

    pub fn created_at(&self) -> DateTime<Utc> {
        self.metadata.creation_timestamp.as_ref().map(to_chrono).unwrap_or_default()
    }

    pub fn deleted_at(&self) -> Option<DateTime<Utc>> {
        self.metadata.deletion_timestamp.as_ref().map(to_chrono)
    }

    /// Why this Tunnel is being deleted, if it is.
    pub fn stop_reason(&self) -> Option<StopReason> {
        self.deleted_at()?;
        Some(if let Some(stop) = &self.state().stop {
            stop.reason
        } else if self.spec.is_leased() && self.annotation(annotation::LAPSED) == Some(self.heartbeat()) {
            StopReason::StaleLease
        } else {
            StopReason::UserRequested
        })
    }

    #[cfg(test)]
    pub fn fixture(namespace: &str, name: &str, spec: Value) -> Self {
        let uid = uuid::Uuid::from_u128(super::digest::number(&[namespace, name]));
        let metadata = json!({"namespace": namespace, "name": name, "uid": uid, "generation": 1});
        serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
    }
}

fn to_chrono(time: &Time) -> DateTime<Utc> {
    DateTime::from_timestamp(time.0.as_second(), 0).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heartbeat_after_a_lapse_clears_the_blame() {
        let mut tunnel = Tunnel::fixture("dev", "app", json!({"lease": {}}));
        assert_eq!(tunnel.stop_reason(), None);

        tunnel.metadata.deletion_timestamp = Some(Time(Default::default()));
        tunnel.annotations_mut().insert(annotation::HEARTBEAT.into(), "1".into());
        tunnel.annotations_mut().insert(annotation::LAPSED.into(), "1".into());
        assert_eq!(tunnel.stop_reason(), Some(StopReason::StaleLease));

        tunnel.annotations_mut().insert(annotation::HEARTBEAT.into(), "2".into());
        assert_eq!(tunnel.stop_reason(), Some(StopReason::UserRequested));
    }
}
