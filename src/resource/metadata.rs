//! The operator's annotations and labels, a Tunnel's metadata accessors, and the names of the objects that it owns.

use std::{
    fmt,
    sync::{Arc, LazyLock},
};

use chrono::{DateTime, SecondsFormat, Utc};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::{StopReason, Tunnel, TunnelStatus, digest, is_label};

pub const GROUP: &str = "tunnel-operator.dev";
pub const FINALIZER: &str = "tunnel-operator.dev/cleanup";

pub mod annotation {
    /// Any change renews the lease.
    pub const HEARTBEAT: &str = "tunnel-operator.dev/heartbeat";
    /// The heartbeat that `stop` writes: the hostnames must be withdrawn at once, even if a Tunnel waits for them.
    pub const LAST_HEARTBEAT: &str = "stopped";
    /// Marks the Tunnel that the operator made of a namespace's Ingresses, and may change or delete.
    pub const FROM_INGRESSES: &str = "tunnel-operator.dev/from-ingresses";
    /// On the Tunnel that the operator made for a Gateway, and may change or delete: the Gateway's name.
    pub const GATEWAY: &str = "tunnel-operator.dev/gateway";
    /// On either of those Tunnels: the fields of its spec.connector that came from an annotation, as JSON.
    pub const APPLIED_CONNECTOR: &str = "tunnel-operator.dev/applied-connector";
    /// On a Gateway, an HTTPRoute or an Ingress: who may pass the login of its hostnames.
    pub const ACCESS: &str = "tunnel-operator.dev/access";
    /// On a Gateway or an Ingress: the spec.connector of its Tunnel.
    pub const CONNECTOR: &str = "tunnel-operator.dev/connector";
    /// On a Service: the namespaces whose `auth-url` may name it, or `*`.
    pub const AUTH_FOR: &str = "tunnel-operator.dev/auth-for";
    /// On a Service: `"true"` has routers send to its own address, and not straight to its pods.
    pub const SERVICE_UPSTREAM: &str = "tunnel-operator.dev/service-upstream";
    /// The keys of other annotations of the same object that are to have no effect.
    pub const IGNORE_ANNOTATIONS: &str = "tunnel-operator.dev/ignore-annotations";
    /// Written by the operator on an Ingress, for as long as some of it is not served.
    pub const PROBLEMS: &str = "tunnel-operator.dev/problems";
    /// Written by the operator on an Ingress: the spec.access of its Tunnel, in case that Tunnel is recreated.
    pub const TUNNEL_ACCESS: &str = "tunnel-operator.dev/tunnel-access";
    /// Marks the Tunnel that the operator made for `login.hostname`, and may change or delete.
    pub const FOR_SESSIONS: &str = "tunnel-operator.dev/for-sessions";
    /// On the Tunnel of a person who has logged in: the name of the session that made it.
    pub const SESSION: &str = "tunnel-operator.dev/session";
    /// What the operator puts in place of the session's name, just before it deletes the Tunnel.
    pub const SESSION_ENDED: &str = "ended";
    /// On a router's pod: the oldest revision of its table that it starts with.
    pub const TABLE_REVISION: &str = "tunnel-operator.dev/table-revision";
    /// Written by the operator just before it deletes a Tunnel whose lease expired: the heartbeat that went stale.
    pub const LAPSED: &str = "tunnel-operator.dev/lapsed";
    /// Written by the operator as a long lease runs down: the seconds that it has counted, and a hash of the heartbeat.
    pub const SILENCE: &str = "tunnel-operator.dev/silence";
    /// `"true"` lets a deleted Tunnel go without waiting for Cloudflare.
    pub const RELEASE: &str = "tunnel-operator.dev/release";
    /// Any change retries a failed Tunnel, or a cleanup that is backing off.
    pub const RETRY: &str = "tunnel-operator.dev/retry";
    /// Each new value gives the tunnel a new token, and disconnects whoever has the old one.
    pub const ROTATE_TOKEN: &str = "tunnel-operator.dev/rotate-token";
}

pub mod label {
    /// `CLASS` and `TUNNEL` are on every object that a Tunnel owns.
    pub const CLASS: &str = "tunnel-operator.dev/class";
    pub const TUNNEL: &str = "tunnel-operator.dev/tunnel";
    /// On the objects that routers need, and on the pods of a Gateway or of Ingresses. Its value is the class.
    pub const ROUTER: &str = "tunnel-operator.dev/router";
    /// On the RoleBinding that lets Gateways' routers read a namespace's endpoints. Its value is the class.
    pub const ENDPOINT_READERS: &str = "tunnel-operator.dev/endpoint-readers";
    /// On the Secret that records a session. Its value is the class.
    pub const SESSION: &str = "tunnel-operator.dev/session";
    /// On a Tunnel: the seed that `kubectl tunnel up` generated the slug from. It shows that no user chose the slug.
    pub const SLUG_SEED: &str = "tunnel-operator.dev/slug-seed";
}

/// Keys of a Tunnel's Secret.
pub mod secret_key {
    use k8s_openapi::api::core::v1::Secret;

    /// The tunnel token that cloudflared connects with.
    pub const TOKEN: &str = "token";
    /// The credential that renews a Tunnel's lease through the HTTP API: the Tunnel's UID, a dot, and random text.
    pub const RUN_TOKEN: &str = "runToken";

    /// None if the entry is missing, or is not text.
    pub fn read<'a>(secret: &'a Secret, key: &str) -> Option<&'a str> {
        str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok()
    }
}

/// An object's `metadata.uid`. It tells a Tunnel from earlier ones of the same name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uid(Arc<str>);

impl Uid {
    pub fn of(object: &impl Resource) -> Self {
        object.meta().uid.as_deref().unwrap_or_default().into()
    }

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
    pub const ROUTER_SUFFIX: &str = "-router";

    pub fn id(&self) -> Uid {
        Uid::of(self)
    }

    pub fn namespace_name(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or_default()
    }

    /// `namespace/name`.
    pub fn full_name(&self) -> String {
        format!("{}/{}", self.namespace_name(), self.name_any())
    }

    /// The name of the Secret, the Deployment and the other objects that this Tunnel owns.
    pub fn child_name(&self) -> String {
        self.name_any() + Self::CHILD_SUFFIX
    }

    /// The name of a Gateway's Tunnel. A Gateway's name that is too long, or has dots, is shortened and given a hash.
    pub fn name_for_gateway(gateway: &str) -> String {
        /// What the prefix and `ROUTER_SUFFIX` leave of the 63 characters that the router's Service may have.
        const MAX_LENGTH: usize = 48;
        /// A hyphen and a digest.
        const HASH_LENGTH: usize = 17;
        if gateway.len() <= MAX_LENGTH && is_label(gateway) {
            return format!("gateway-{gateway}");
        }
        let start: String = gateway.replace('.', "-").chars().take(MAX_LENGTH - HASH_LENGTH).collect();
        format!("gateway-{start}-{}", digest(&[gateway]))
    }

    /// The name of the router's table, service account, Lease and Service.
    pub fn router_name(&self) -> String {
        self.name_any() + Self::ROUTER_SUFFIX
    }

    /// The name of the Gateway that this Tunnel was made for.
    pub fn gateway(&self) -> Option<&str> {
        self.annotation(annotation::GATEWAY).filter(|_| self.spec.belongs_to_gateway())
    }

    /// The status, which is empty until the operator has seen the Tunnel.
    pub fn status_or_empty(&self) -> &TunnelStatus {
        static UNSEEN: LazyLock<TunnelStatus> = LazyLock::new(TunnelStatus::default);
        self.status.as_ref().unwrap_or(&UNSEEN)
    }

    /// Whether the status describes the spec as it is now.
    pub fn is_observed(&self) -> bool {
        self.status_or_empty().observed_generation == self.metadata.generation
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.annotations().get(key).map(String::as_str)
    }

    /// Whether the retry annotation has changed since the operator last acted on it.
    pub fn asks_for_retry(&self) -> bool {
        self.annotation(annotation::RETRY) != self.status_or_empty().observed_retry.as_deref()
    }

    /// Whether the release annotation lets this Tunnel be deleted without waiting for Cloudflare.
    pub fn is_released(&self) -> bool {
        self.annotation(annotation::RELEASE).is_some_and(|value| value.trim().eq_ignore_ascii_case("true"))
    }

    pub fn serves_ingresses(&self) -> bool {
        self.annotation(annotation::FROM_INGRESSES) == Some("true")
    }

    pub fn serves_login(&self) -> bool {
        self.annotation(annotation::FOR_SESSIONS) == Some("true")
    }

    /// The session that made the Tunnel, if its owner logged in with no kubeconfig.
    pub fn session(&self) -> Option<&str> {
        self.annotation(annotation::SESSION)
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

    /// A merge patch to send before a delete, which marks that delete as a `stop`.
    pub fn stop_patch(&self) -> Value {
        let annotations = json!({annotation::HEARTBEAT: annotation::LAST_HEARTBEAT});
        json!({"metadata": {"uid": self.metadata.uid, "annotations": annotations}})
    }

    pub fn has_finalizer(&self) -> bool {
        self.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
    }

    /// Whether the API server's refusal of a heartbeat means that no Tunnel has that name and UID.
    pub fn is_gone(code: u16, refusal: &str) -> bool {
        let is_about_the_uid = refusal.contains("metadata.uid") || refusal.contains("UID in precondition");
        code == 404 || (matches!(code, 409 | 422) && is_about_the_uid)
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
        if let Some(stop) = &self.status_or_empty().stop {
            return Some(stop.reason);
        }
        if self.spec.is_leased() && self.annotation(annotation::LAPSED) == Some(self.heartbeat()) {
            return Some(StopReason::StaleLease);
        }
        if self.session() == Some(annotation::SESSION_ENDED) {
            return Some(StopReason::SessionEnded);
        }
        Some(StopReason::UserRequested)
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
    fn only_a_refusal_about_the_uid_itself_means_that_the_tunnel_is_gone() {
        assert!(Tunnel::is_gone(422, r#"Tunnel "app" is invalid: metadata.uid: Invalid value: field is immutable"#));
        assert!(Tunnel::is_gone(409, "Precondition failed: UID in precondition: 1, UID in object meta: 2"));
        assert!(!Tunnel::is_gone(
            409,
            r#"Operation cannot be fulfilled on "user-guide": the object has been modified"#
        ));
        assert!(!Tunnel::is_gone(403, "a policy forbids naming metadata.uid"));
    }

    #[test]
    fn any_gateways_name_leaves_room_for_its_service() {
        assert_eq!(Tunnel::name_for_gateway("web"), "gateway-web");
        for name in ["a".repeat(48), "a".repeat(49), "a.b".into(), "a.".repeat(126) + "a"] {
            assert!(is_label(&(Tunnel::name_for_gateway(&name) + Tunnel::ROUTER_SUFFIX)), "{name}");
        }
        assert_ne!(Tunnel::name_for_gateway("a.b"), Tunnel::name_for_gateway("a-b"));
    }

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
