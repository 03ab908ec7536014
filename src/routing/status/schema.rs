//! The statuses that the operator writes, in the shape that their APIs define.

use std::collections::BTreeMap;

use k8s_openapi::{api::networking::v1::IngressLoadBalancerIngress, apimachinery::pkg::apis::meta::v1::Condition};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::routing::model::Reference;

/// A JSON merge patch for an object's status subresource.
#[derive(Serialize)]
pub struct StatusPatch<'a, Status> {
    pub metadata: PatchMetadata<'a>,
    pub status: Status,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PatchMetadata<'a> {
    /// The API server refuses the patch if the object has changed since this version.
    pub resource_version: &'a str,
    /// An annotation with no value is removed.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<&'static str, Option<String>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct GatewayClassStatus {
    pub conditions: Vec<Condition>,
    pub supported_features: Vec<SupportedFeature>,
}

#[derive(Serialize)]
pub struct SupportedFeature {
    pub name: &'static str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct GatewayStatus<'a> {
    pub conditions: Vec<Condition>,
    pub addresses: Vec<GatewayAddress<'a>>,
    pub listeners: Vec<ListenerStatus<'a>>,
    /// A Gateway's CRD has this field only if the ListenerSet's CRD is installed too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attached_listener_sets: Option<usize>,
}

#[derive(Serialize)]
#[serde(tag = "type", content = "value")]
pub enum GatewayAddress<'a> {
    #[serde(rename = "IPAddress")]
    IpAddress(&'a str),
    Hostname(&'a str),
}

#[derive(Serialize)]
pub struct ListenerSetStatus<'a> {
    pub conditions: Vec<Condition>,
    pub listeners: Vec<ListenerStatus<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ListenerStatus<'a> {
    pub name: &'a str,
    pub attached_routes: usize,
    pub supported_kinds: Vec<RouteGroupKind>,
    pub conditions: Vec<Condition>,
}

#[derive(Serialize)]
pub struct RouteGroupKind {
    pub group: &'static str,
    pub kind: &'static str,
}

#[derive(Serialize)]
pub struct RouteStatus<'a> {
    pub parents: Vec<ControllerEntry<'a>>,
}

#[derive(Serialize)]
pub struct PolicyStatus<'a> {
    pub ancestors: Vec<ControllerEntry<'a>>,
}

/// One entry of a list in which each controller has entries of its own.
#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum ControllerEntry<'a> {
    Ours {
        #[serde(flatten)]
        subject: Subject,
        controller_name: &'a str,
        conditions: Vec<Condition>,
    },
    /// Another controller's entry is written back as it was read.
    Foreign(Value),
}

/// The Gateway or the ListenerSet that an entry is about.
#[derive(Serialize, Deserialize, PartialEq)]
#[serde(rename_all = "camelCase")]
pub enum Subject {
    ParentRef(Reference),
    AncestorRef(Reference),
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct IngressAddresses {
    pub load_balancer: LoadBalancer,
}

#[derive(Serialize)]
pub struct LoadBalancer {
    /// None is written as null, which removes the address. k8s-openapi's type would leave the field out.
    pub ingress: Option<[IngressLoadBalancerIngress; 1]>,
}
