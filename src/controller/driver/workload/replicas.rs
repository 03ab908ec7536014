//! How many pods a Tunnel's Deployment gets. No I/O.

use k8s_openapi::api::apps::v1::Deployment;
use kube::ResourceExt;

use crate::{controller::Settings, resource::Tunnel};

/// On the Deployment: the count that the operator last asked for.
pub const ANNOTATION: &str = "tunnel-operator.dev/replicas";

pub struct Replicas {
    /// By the Tunnel's spec, or by default.
    pub asked: i32,
    /// What the Deployment gets.
    pub count: i32,
}

impl Replicas {
    pub fn of(settings: &Settings, tunnel: &Tunnel, old: Option<&Deployment>) -> Self {
        if let Some(own) = tunnel.spec.connector.as_ref().and_then(|connector| connector.replicas) {
            return Self { asked: own.into(), count: own.into() };
        }
        // The eviction of a lone pod would fail the requests of every team.
        let is_shared = tunnel.spec.router.as_ref().is_some_and(|router| router.shared);
        let asked = settings.connector_placement.replicas.unwrap_or(if is_shared { 2 } else { 1 }).into();
        Self { asked, count: old.and_then(scaled_count).unwrap_or(asked) }
    }
}

/// The count that `kubectl scale` or an autoscaler has set, if either has.
fn scaled_count(deployment: &Deployment) -> Option<i32> {
    let last_asked = deployment.annotations().get(ANNOTATION).and_then(|count| count.parse().ok());
    deployment.spec.as_ref()?.replicas.filter(|&count| Some(count) != last_asked)
}
