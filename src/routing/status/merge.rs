//! Joins our conditions with what a status has from other controllers.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    condition::{ACCEPTED, Condition, Stamp},
    gateway_api,
    schema::{
        ControllerEntry, GatewayAddress, GatewayClassStatus, GatewayStatus, ListenerSetStatus, ListenerStatus,
        PatchMetadata, PolicyStatus, RouteGroupKind, RouteStatus, StatusPatch, Subject, SupportedFeature,
    },
};
use crate::routing::{
    from_gateway::{Class, GatewayRoute, Meta},
    model::{API_GROUP, Key, Reference},
    translate::{ListenerReport, ParentReport, PolicyReport, RouteReport, SetReport},
};

/// The features whose conformance tests pass.
const FEATURES: [&str; 37] = [
    "BackendTLSPolicy",
    "BackendTLSPolicySANValidation",
    "GRPCRoute",
    "GRPCRouteNamedRouteRule",
    "Gateway",
    "GatewayAddressEmpty",
    "GatewayBackendClientCertificate",
    "GatewayHTTPListenerIsolation",
    "GatewayHTTPSListenerDetectMisdirectedRequests",
    "GatewayInfrastructure",
    "GatewayPort8080",
    "HTTPRoute",
    "HTTPRoute303RedirectStatusCode",
    "HTTPRoute307RedirectStatusCode",
    "HTTPRoute308RedirectStatusCode",
    "HTTPRouteBackendProtocolH2C",
    "HTTPRouteBackendProtocolWebSocket",
    "HTTPRouteBackendRequestHeaderModification",
    "HTTPRouteBackendTimeout",
    "HTTPRouteCORS",
    "HTTPRouteDestinationPortMatching",
    "HTTPRouteHostRewrite",
    "HTTPRouteMethodMatching",
    "HTTPRouteNamedRouteRule",
    "HTTPRouteParentRefPort",
    "HTTPRoutePathRedirect",
    "HTTPRoutePathRewrite",
    "HTTPRoutePortRedirect",
    "HTTPRouteQueryParamMatching",
    "HTTPRouteRequestMirror",
    "HTTPRouteRequestMultipleMirrors",
    "HTTPRouteRequestPercentageMirror",
    "HTTPRouteRequestTimeout",
    "HTTPRouteResponseHeaderModification",
    "HTTPRouteSchemeRedirect",
    "ListenerSet",
    "ReferenceGrant",
];

/// Only the experimental channel's CRDs have the fields for these.
const EXPERIMENTAL_FEATURES: [&str; 3] =
    ["HTTPRouteRetry", "HTTPRouteRetryBackendTimeout", "HTTPRouteRetryConnectionError"];

/// The Gateway API's limits on the length of `status.parents` and `status.ancestors`.
const MAX_PARENTS: usize = 32;
const MAX_ANCESTORS: usize = 16;

/// What the operator has to say about one parent of a route, or one ancestor of a policy.
struct WantedEntry {
    subject: Subject,
    generation: i64,
    conditions: Vec<Condition>,
}

/// The part of a stored entry that says what the entry is about.
#[derive(Deserialize)]
struct StoredEntry {
    #[serde(flatten)]
    subject: Subject,
}

/// Each method gives a merge patch, if the status must change.
pub struct Merger {
    controller: String,
    time: Time,
}

impl Merger {
    pub fn new(controller: String, now: DateTime<Utc>) -> Self {
        Self { controller, time: Time(Timestamp::from_second(now.timestamp()).unwrap_or_default()) }
    }

    pub fn class(&self, Class { meta, spec }: &Class, has_experimental_crds: bool) -> Option<Value> {
        if spec.controller_name != self.controller {
            return None;
        }
        let accepted = match spec.parameters_ref {
            Some(_) => Condition::fails(
                ACCEPTED,
                "InvalidParameters",
                "remove parametersRef: the settings are the chart's values",
            ),
            None => Condition::holds(ACCEPTED, "each Gateway gets a Cloudflare tunnel"),
        };
        let mut features = BTreeSet::from(FEATURES);
        if has_experimental_crds {
            features.extend(EXPERIMENTAL_FEATURES);
        }
        let status = GatewayClassStatus {
            conditions: self.stamp(meta.generation).merge(&meta.status()["conditions"], &[accepted]),
            supported_features: features.into_iter().map(|name| SupportedFeature { name }).collect(),
        };
        patch(meta, status)
    }

    pub fn gateway(&self, meta: &Meta, report: &ParentReport, has_set_crd: bool) -> Option<Value> {
        let stored = meta.status();
        let stamp = self.stamp(report.generation);
        let cluster_address = report.cluster_ip.as_deref().map(GatewayAddress::IpAddress);
        let tunnel_address = report.tunnel_address.as_deref().map(GatewayAddress::Hostname);
        let accepted_sets = report.listener_sets.values().filter(|set| set.refusal.is_none()).count();
        let status = GatewayStatus {
            conditions: stamp.merge(&stored["conditions"], &gateway_api::of_gateway(report)),
            addresses: cluster_address.into_iter().chain(tunnel_address).collect(),
            listeners: listeners(&stored, &stamp, report, &report.listeners),
            attached_listener_sets: has_set_crd.then_some(accepted_sets),
        };
        patch(meta, status)
    }

    pub fn listener_set(&self, meta: &Meta, gateway: &ParentReport, report: &SetReport) -> Option<Value> {
        let stored = meta.status();
        let stamp = self.stamp(report.generation);
        let status = ListenerSetStatus {
            conditions: stamp.merge(&stored["conditions"], &gateway_api::of_listener_set(gateway, report)),
            listeners: listeners(&stored, &stamp, gateway, &report.listeners),
        };
        patch(meta, status)
    }

    /// `parents` has a report for each of the route's parents that is ours, with that parent's index.
    pub fn route(&self, route: &GatewayRoute, parents: &[(usize, &RouteReport)]) -> Option<Value> {
        let wanted = parents.iter().filter_map(|&(index, report)| {
            Some(WantedEntry {
                subject: Subject::ParentRef(route.parent_refs.get(index)?.clone()),
                generation: report.generation,
                conditions: gateway_api::of_route(report, index),
            })
        });
        let parents = self.entries(&route.meta.status()["parents"], wanted.collect(), MAX_PARENTS);
        patch(&route.meta, RouteStatus { parents })
    }

    pub fn tls_policy(&self, meta: &Meta, gateways: &[(Key, &PolicyReport)]) -> Option<Value> {
        let wanted = gateways.iter().map(|(gateway, report)| WantedEntry {
            subject: Subject::AncestorRef(Reference {
                group: Some(API_GROUP.into()),
                kind: Some("Gateway".into()),
                namespace: Some(gateway.namespace.clone()),
                name: gateway.name.clone(),
                ..Reference::default()
            }),
            generation: report.generation,
            conditions: gateway_api::of_policy(report),
        });
        let ancestors = self.entries(&meta.status()["ancestors"], wanted.collect(), MAX_ANCESTORS);
        patch(meta, PolicyStatus { ancestors })
    }

    /// A stored entry keeps its place in the list. New entries are added while the list has room.
    fn entries(&self, stored: &Value, mut wanted: Vec<WantedEntry>, max_length: usize) -> Vec<ControllerEntry<'_>> {
        let mut merged: Vec<ControllerEntry> = Vec::new();
        for old in stored.as_array().into_iter().flatten() {
            if old["controllerName"] != self.controller {
                merged.push(ControllerEntry::Foreign(old.clone()));
            } else if let Ok(StoredEntry { subject }) = StoredEntry::deserialize(old)
                && let Some(index) = wanted.iter().position(|entry| entry.subject == subject)
            {
                merged.push(self.entry(wanted.remove(index), &old["conditions"]));
            }
        }
        let room = max_length.saturating_sub(merged.len());
        merged.extend(wanted.into_iter().take(room).map(|new| self.entry(new, &Value::Null)));
        merged
    }

    fn entry(&self, wanted: WantedEntry, stored_conditions: &Value) -> ControllerEntry<'_> {
        ControllerEntry::Ours {
            subject: wanted.subject,
            controller_name: &self.controller,
            conditions: self.stamp(wanted.generation).merge(stored_conditions, &wanted.conditions),
        }
    }

    fn stamp(&self, generation: i64) -> Stamp {
        Stamp { generation, time: self.time.clone() }
    }
}

/// `stored` is the status of the Gateway or the ListenerSet that has these listeners.
fn listeners<'a>(
    stored: &Value,
    stamp: &Stamp,
    gateway: &ParentReport,
    listeners: &'a [ListenerReport],
) -> Vec<ListenerStatus<'a>> {
    let status_of = |listener: &'a ListenerReport| {
        let old = stored["listeners"].as_array().into_iter().flatten().find(|old| old["name"] == listener.name);
        let stored_conditions = old.map_or(&Value::Null, |old| &old["conditions"]);
        let kinds = listener.kinds.iter().map(|kind| RouteGroupKind { group: API_GROUP, kind: kind.as_str() });
        ListenerStatus {
            name: &listener.name,
            attached_routes: listener.attached_routes,
            supported_kinds: kinds.collect(),
            conditions: stamp.merge(stored_conditions, &gateway_api::of_listener(gateway, listener)),
        }
    };
    listeners.iter().map(status_of).collect()
}

/// None if the object already has every field of `status`. An absent list counts as an empty one.
fn patch(meta: &Meta, status: impl Serialize) -> Option<Value> {
    let stored = meta.status();
    let status = serde_json::to_value(status).ok()?;
    let is_stored = |(field, new): (&String, &Value)| {
        stored[field] == *new || (stored[field].is_null() && new.as_array().is_some_and(Vec::is_empty))
    };
    if status.as_object()?.iter().all(is_stored) {
        return None;
    }
    let metadata = PatchMetadata { resource_version: &meta.revision, annotations: BTreeMap::new() };
    serde_json::to_value(StatusPatch { metadata, status }).ok()
}
