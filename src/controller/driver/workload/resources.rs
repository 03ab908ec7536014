//! The requests and limits of the containers in a Tunnel's pod. No I/O.

use std::collections::BTreeMap;

use k8s_openapi::{api::core::v1::ResourceRequirements, apimachinery::pkg::api::resource::Quantity};
use serde_json::Value;

use crate::{
    controller::Settings,
    resource::{Resources, Tunnel},
};

pub fn of_cloudflared(settings: &Settings, tunnel: &Tunnel) -> ResourceRequirements {
    let own = tunnel.spec.connector.as_ref().and_then(|connector| connector.resources.as_ref());
    choose(own, &settings.connector_placement.resources).unwrap_or_else(|| {
        requirements(&Resources {
            requests: [("cpu".into(), "20m".into()), ("memory".into(), "48Mi".into())].into(),
            limits: [("memory".into(), "256Mi".into())].into(),
        })
    })
}

/// By default the same as cloudflared's, so that a LimitRange or a quota that admits one container admits both.
pub fn of_router(settings: &Settings, tunnel: &Tunnel) -> ResourceRequirements {
    let own = tunnel.spec.connector.as_ref().and_then(|connector| connector.router_resources.as_ref());
    choose(own, &settings.router_resources).unwrap_or_else(|| of_cloudflared(settings, tunnel))
}

/// The Tunnel's own, or else the admin's. An empty value counts as unset.
fn choose(own: Option<&Resources>, admins: &Resources) -> Option<ResourceRequirements> {
    let is_set = |resources: &&Resources| **resources != Resources::default();
    own.filter(is_set).or(Some(admins).filter(is_set)).map(requirements)
}

fn requirements(Resources { requests, limits }: &Resources) -> ResourceRequirements {
    ResourceRequirements { requests: quantities(requests), limits: quantities(limits), claims: None }
}

/// None for an empty map, so that the operator does not own the field.
fn quantities(amounts: &BTreeMap<String, Value>) -> Option<BTreeMap<String, Quantity>> {
    let quantity = |amount: &Value| Quantity(amount.as_str().map_or_else(|| amount.to_string(), Into::into));
    let quantities = amounts.iter().map(|(resource, amount)| (resource.clone(), quantity(amount)));
    (!amounts.is_empty()).then(|| quantities.collect())
}
