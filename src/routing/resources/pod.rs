//! The parts of a connector's pod that the translator needs.

use kube::{Resource, ResourceExt, api::ObjectMeta};
use serde::Deserialize;

use crate::{
    cluster::trimmed,
    resource::{annotation, label},
};

/// Only these parts are parsed.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = k8s_openapi::api::core::v1::Pod)]
pub struct LeanPod {
    #[serde(deserialize_with = "trimmed")]
    metadata: ObjectMeta,
    #[serde(default)]
    status: PodStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
struct PodStatus {
    phase: Option<String>,
}

/// A pod that may be serving visitors.
#[derive(PartialEq)]
pub struct RunningPod {
    pub name: String,
    pub tunnel: String,
    /// The oldest revision of the table that the pod's router can have. 0 if the pod may have no router.
    pub least_revision: u64,
}

impl LeanPod {
    /// cloudflared leaves the edge as soon as its pod is told to stop.
    pub fn running(&self) -> Option<RunningPod> {
        let is_running = self.status.phase.as_deref() == Some("Running") && self.metadata.deletion_timestamp.is_none();
        let tunnel = self.labels().get(label::TUNNEL).filter(|_| is_running)?.clone();
        let least_revision = self.annotations().get(annotation::TABLE_REVISION).and_then(|text| text.parse().ok());
        Some(RunningPod { name: self.name_any(), tunnel, least_revision: least_revision.unwrap_or_default() })
    }
}
