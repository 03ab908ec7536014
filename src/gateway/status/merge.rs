//! Joins the verdicts with what a status has from other controllers. No I/O.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{
    condition::{ACCEPTED, Condition, Stamp},
    verdicts::{GatewayVerdict, Verdict, Verdicts},
};
use crate::{
    gateway::{
        api::{API_GROUP, Class, Meta},
        cache::Cache,
    },
    sidecar::Key,
};

/// Those whose conformance tests pass, in order.
const FEATURES: [&str; 33] = [
    "BackendTLSPolicy",
    "BackendTLSPolicySANValidation",
    "Gateway",
    "GatewayAddressEmpty",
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
    "ReferenceGrant",
];
const MAX_ANCESTORS: usize = 16;
const MAX_PARENTS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Class,
    Gateway,
    Route,
    Policy,
}

pub struct Statuses<'a> {
    pub cache: &'a Cache,
    /// For each Gateway that is served. None until its first turn has ended.
    pub verdicts: &'a BTreeMap<Key, Option<Verdicts>>,
    pub controller: &'a str,
    pub time: String,
}

impl Statuses<'_> {
    /// A merge patch, if the status must change and all is known that it is to say.
    pub fn patch(&self, kind: Kind, key: &Key) -> Option<Value> {
        let (meta, status) = match kind {
            Kind::Class => {
                let class = self.cache.classes.get(key).filter(|it| it.spec.controller_name == self.controller)?;
                (&class.meta, self.of_class(class))
            }
            Kind::Gateway => {
                let (meta, verdicts) = (&self.cache.gateways.get(key)?.meta, self.verdicts.get(key)?.as_ref()?);
                (meta, self.of_gateway(meta, &verdicts.gateway))
            }
            Kind::Route => {
                let route = self.cache.routes.get(key)?;
                let served =
                    route.gateways().filter_map(|(index, gateway)| Some((index, self.verdicts.get(&gateway)?)));
                let parents = served.map(|(index, verdicts)| {
                    let (_, verdict) = verdicts.as_ref()?.routes.get(key)?.iter().find(|(at, _)| *at == index)?;
                    (verdict.generation == route.meta.generation).then(|| (json!(route.parents[index]), verdict))
                });
                let parents = parents.collect::<Option<_>>()?;
                (&route.meta, self.entries(&route.meta, ("parents", "parentRef", MAX_PARENTS), parents))
            }
            Kind::Policy => {
                let (meta, mut ancestors) = (&self.cache.policies.get(key)?.meta, Vec::new());
                for (Key { namespace, name }, verdicts) in self.verdicts {
                    let gateway = json!({"group": API_GROUP, "kind": "Gateway", "namespace": namespace, "name": name});
                    ancestors.extend(verdicts.as_ref()?.policies.get(key).map(|verdict| (gateway, verdict)));
                }
                (meta, self.entries(meta, ("ancestors", "ancestorRef", MAX_ANCESTORS), ancestors))
            }
        };
        let (stored, is_empty) = (meta.status(), |list: &Value| list.as_array().is_some_and(Vec::is_empty));
        let differs =
            |(field, new): (&String, &Value)| stored[field] != *new && !(stored[field].is_null() && is_empty(new));
        let must_change = status.as_object()?.iter().any(differs);
        must_change.then(|| json!({"metadata": {"resourceVersion": meta.revision}, "status": status}))
    }

    fn stamp(&self, generation: i64) -> Stamp {
        Stamp { generation, time: self.time.clone() }
    }

    fn of_class(&self, Class { meta, spec }: &Class) -> Value {
        let accepted = match spec.parameters_ref {
            Some(_) => Condition::fails(
                ACCEPTED,
                "InvalidParameters",
                "remove parametersRef: the settings are the chart's values",
            ),
            None => Condition::holds(ACCEPTED, "each Gateway gets a Cloudflare tunnel"),
        };
        let conditions = self.stamp(meta.generation).merge(&meta.status()["conditions"], &[accepted]);
        json!({"conditions": conditions, "supportedFeatures": FEATURES.map(|name| json!({"name": name})).to_vec()})
    }

    fn of_gateway(&self, meta: &Meta, GatewayVerdict { verdict, addresses, listeners }: &GatewayVerdict) -> Value {
        let (stored, stamp) = (meta.status(), self.stamp(verdict.generation));
        let listeners = listeners.iter().map(|listener| {
            let old = stored["listeners"].as_array().into_iter().flatten().find(|old| old["name"] == listener.name);
            let kinds = listener.takes_routes.then(|| json!({"group": API_GROUP, "kind": "HTTPRoute"}));
            json!({
                "name": listener.name,
                "attachedRoutes": listener.attached_routes,
                "supportedKinds": kinds.as_slice(),
                "conditions": stamp.merge(old.map_or(&Value::Null, |old| &old["conditions"]), &listener.conditions),
            })
        });
        json!({
            "conditions": stamp.merge(&stored["conditions"], &verdict.conditions),
            "addresses": addresses.iter().map(|(kind, value)| json!({"type": kind, "value": value})).collect::<Value>(),
            "listeners": listeners.collect::<Value>(),
        })
    }

    /// A list in which each controller has entries of its own. Ours keep their places.
    fn entries(
        &self,
        meta: &Meta,
        (list, field, most): (&str, &str, usize),
        mut ours: Vec<(Value, &Verdict)>,
    ) -> Value {
        let entry = |(reference, verdict): (Value, &Verdict), stored: &Value| {
            let conditions = self.stamp(verdict.generation).merge(stored, &verdict.conditions);
            json!({field: reference, "controllerName": self.controller, "conditions": conditions})
        };
        let mut all = Vec::new();
        for old in meta.status()[list].as_array().into_iter().flatten() {
            if old["controllerName"] != self.controller {
                all.push(old.clone());
            } else if let Some(at) = ours.iter().position(|(reference, _)| *reference == old[field]) {
                all.push(entry(ours.remove(at), &old["conditions"]));
            }
        }
        let room = most.saturating_sub(all.len());
        all.extend(ours.into_iter().take(room).map(|new| entry(new, &Value::Null)));
        json!({list: all})
    }
}
