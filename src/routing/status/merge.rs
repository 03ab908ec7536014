//! Joins our conditions with what a status has from other controllers.

use std::collections::BTreeSet;

use chrono::{DateTime, SecondsFormat, Utc};
use serde_json::{Value, json};

use super::{
    condition::{ACCEPTED, Condition, Stamp},
    gateway_api,
};
use crate::routing::{
    from_gateway::{Class, GatewayRoute, Meta},
    model::{API_GROUP, Key},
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

/// A list in which each controller has entries of its own.
struct SharedList {
    name: &'static str,
    /// The field that says what an entry is about.
    key: &'static str,
    max_length: usize,
}

const PARENTS: SharedList = SharedList { name: "parents", key: "parentRef", max_length: 32 };
const ANCESTORS: SharedList = SharedList { name: "ancestors", key: "ancestorRef", max_length: 16 };

/// Each method gives a merge patch, if the status must change.
pub struct Merger {
    controller: String,
    time: String,
}

impl Merger {
    pub fn new(controller: String, now: DateTime<Utc>) -> Self {
        Self { controller, time: now.to_rfc3339_opts(SecondsFormat::Secs, true) }
    }

    pub fn class(&self, Class { meta, spec }: &Class, has_experimental_crds: bool) -> Option<Value> {
        let accepted = match spec.parameters_ref {
            _ if spec.controller_name != self.controller => return None,
            Some(_) => Condition::fails(
                ACCEPTED,
                "InvalidParameters",
                "remove parametersRef: the settings are the chart's values",
            ),
            None => Condition::holds(ACCEPTED, "each Gateway gets a Cloudflare tunnel"),
        };
        let conditions = self.stamp(meta.generation).merge(&meta.status()["conditions"], &[accepted]);
        let experimental = EXPERIMENTAL_FEATURES.into_iter().filter(|_| has_experimental_crds);
        let names: BTreeSet<&str> = FEATURES.into_iter().chain(experimental).collect();
        let features: Vec<Value> = names.into_iter().map(|name| json!({"name": name})).collect();
        patch(meta, json!({"conditions": conditions, "supportedFeatures": features}))
    }

    /// A Gateway's CRD has the count of ListenerSets only if theirs is installed too.
    pub fn gateway(&self, meta: &Meta, report: &ParentReport, has_set_crd: bool) -> Option<Value> {
        let (stored, stamp) = (meta.status(), self.stamp(report.generation));
        let addresses = [("IPAddress", &report.cluster_ip), ("Hostname", &report.tunnel_address)].into_iter();
        let addresses = addresses.filter_map(|(kind, value)| Some(json!({"type": kind, "value": value.as_ref()?})));
        let mut status = json!({
            "conditions": stamp.merge(&stored["conditions"], &gateway_api::of_gateway(report)),
            "addresses": addresses.collect::<Value>(),
            "listeners": listeners(&stored, &stamp, report, &report.listeners),
        });
        if has_set_crd {
            let accepted = report.listener_sets.values().filter(|set| set.refusal.is_none());
            status["attachedListenerSets"] = accepted.count().into();
        }
        patch(meta, status)
    }

    pub fn listener_set(&self, meta: &Meta, gateway: &ParentReport, report: &SetReport) -> Option<Value> {
        let (stored, stamp) = (meta.status(), self.stamp(report.generation));
        let conditions = stamp.merge(&stored["conditions"], &gateway_api::of_listener_set(gateway, report));
        patch(
            meta,
            json!({"conditions": conditions, "listeners": listeners(&stored, &stamp, gateway, &report.listeners)}),
        )
    }

    /// `parents` has a report for each of the route's parents that is ours, with that parent's index.
    pub fn route(&self, route: &GatewayRoute, parents: &[(usize, &RouteReport)]) -> Option<Value> {
        let entries = parents.iter().map(|&(index, report)| {
            (json!(route.parent_refs.get(index)), report.generation, gateway_api::of_route(report, index))
        });
        self.entries(&route.meta, &PARENTS, entries.collect())
    }

    pub fn tls_policy(&self, meta: &Meta, gateways: &[(Key, &PolicyReport)]) -> Option<Value> {
        let entries = gateways.iter().map(|(Key { namespace, name }, report)| {
            let gateway = json!({"group": API_GROUP, "kind": "Gateway", "namespace": namespace, "name": name});
            (gateway, report.generation, gateway_api::of_policy(report))
        });
        self.entries(meta, &ANCESTORS, entries.collect())
    }

    /// Each of `ours` is a reference, a generation and conditions. An entry that is already stored keeps its place.
    fn entries(&self, meta: &Meta, list: &SharedList, mut ours: Vec<(Value, i64, Vec<Condition>)>) -> Option<Value> {
        let entry = |(reference, generation, conditions): (Value, i64, Vec<Condition>), stored: &Value| {
            let conditions = self.stamp(generation).merge(stored, &conditions);
            json!({list.key: reference, "controllerName": self.controller, "conditions": conditions})
        };
        let mut all = Vec::new();
        for old in meta.status()[list.name].as_array().into_iter().flatten() {
            if old["controllerName"] != self.controller {
                all.push(old.clone());
            } else if let Some(at) = ours.iter().position(|(reference, ..)| *reference == old[list.key]) {
                all.push(entry(ours.remove(at), &old["conditions"]));
            }
        }
        let room = list.max_length.saturating_sub(all.len());
        all.extend(ours.into_iter().take(room).map(|new| entry(new, &Value::Null)));
        patch(meta, json!({list.name: all}))
    }

    fn stamp(&self, generation: i64) -> Stamp {
        Stamp { generation, time: self.time.clone() }
    }
}

/// `stored` is the status of the Gateway or the ListenerSet that has these listeners.
fn listeners(stored: &Value, stamp: &Stamp, gateway: &ParentReport, listeners: &[ListenerReport]) -> Value {
    let entry = |listener: &ListenerReport| {
        let old = stored["listeners"].as_array().into_iter().flatten().find(|old| old["name"] == listener.name);
        let kinds = listener.kinds.iter().map(|kind| json!({"group": API_GROUP, "kind": kind.as_str()}));
        let conditions = gateway_api::of_listener(gateway, listener);
        json!({
            "name": listener.name,
            "attachedRoutes": listener.attached_routes,
            "supportedKinds": kinds.collect::<Value>(),
            "conditions": stamp.merge(old.map_or(&Value::Null, |old| &old["conditions"]), &conditions),
        })
    };
    listeners.iter().map(entry).collect()
}

fn patch(meta: &Meta, status: Value) -> Option<Value> {
    let stored = meta.status();
    let is_empty = |list: &Value| list.as_array().is_some_and(Vec::is_empty);
    let differs =
        |(field, new): (&String, &Value)| stored[field] != *new && !(stored[field].is_null() && is_empty(new));
    let must_change = status.as_object()?.iter().any(differs);
    must_change.then(|| json!({"metadata": {"resourceVersion": meta.revision}, "status": status}))
}
