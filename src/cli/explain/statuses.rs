//! What the statuses of the caller's own objects say about a hostname.

use anyhow::Result;
use serde_json::Value;

use crate::{
    cli::cluster::{Cluster, Listing, ObjectKind},
    resource::{Hostname, annotation::PROBLEMS},
    wire::{Check, Finding},
};

const TUNNEL: ObjectKind = ObjectKind::new("tunnel-operator.dev", "v1alpha1", "Tunnel");
const KINDS: [ObjectKind; 4] =
    [ObjectKind::INGRESS, ObjectKind::gateway_api("HTTPRoute"), ObjectKind::gateway_api("GRPCRoute"), TUNNEL];
/// The conditions that are true when all is well.
const GOOD_CONDITIONS: [&str; 5] =
    ["Accepted", "ResolvedRefs", "Ready", "tunnel-operator.dev/Public", "tunnel-operator.dev/BackendsHealthy"];
const BAD_CONDITIONS: [&str; 2] = ["Degraded", "PartiallyInvalid"];

pub struct Object {
    /// Such as `Ingress shop`.
    name: String,
    troubles: Vec<String>,
}

/// The objects of the caller's namespace that ask for a hostname. A kind that the caller may not list is left out.
pub async fn at(cluster: &Cluster, hostname: &Hostname) -> Result<Vec<Object>> {
    let mut found = Vec::new();
    for kind in KINDS {
        let Listing::Objects(objects) = cluster.list_objects(kind, Some(&cluster.namespace)).await? else { continue };
        let asks_for_it = |object: &&Value| hostnames(object).any(|name| Hostname::verbatim(name).covers(hostname));
        found.extend(objects.iter().filter(asks_for_it).map(|object| Object {
            name: format!("{} {}", kind.name, text(&object["metadata"]["name"])),
            troubles: troubles(object),
        }));
    }
    Ok(found)
}

impl Object {
    pub fn checks(&self, is_url_sound: bool) -> Vec<Check> {
        let finding = |trouble: &String| {
            let (detail, fix) = (
                format!("{}: {trouble}", self.name),
                "See that reason in the runbook, or in the reference for routes.".into(),
            );
            if is_url_sound { Finding::Warning { detail, fix } } else { Finding::Failed { detail, fix } }.of("status")
        };
        match self.troubles.is_empty() {
            true => vec![Finding::ok(format!("{} reports no fault", self.name)).of("status")],
            false => self.troubles.iter().map(finding).collect(),
        }
    }
}

fn hostnames(object: &Value) -> impl Iterator<Item = &str> {
    let (spec, status) = (&object["spec"], &object["status"]);
    // The Tunnel of Ingresses or of a Gateway only repeats what those say.
    let of_tunnel = items(&status["hostnames"]).filter(|_| spec["router"].is_null()).map(|it| &it["name"]);
    let of_ingress = items(&spec["rules"]).map(|rule| &rule["host"]);
    let named = of_tunnel.chain(of_ingress).chain(items(&spec["hostnames"])).chain([&spec["hostname"]]);
    named.filter_map(Value::as_str)
}

fn troubles(object: &Value) -> Vec<String> {
    let status = &object["status"];
    if text(&object["kind"]).ends_with("Route") && items(&status["parents"]).next().is_none() {
        return vec!["no controller has accepted it, so its parentRefs name no Gateway".into()];
    }
    let of_parents = items(&status["parents"]).flat_map(|parent| items(&parent["conditions"]));
    let is_trouble = |condition: &&Value| match text(&condition["status"]) {
        "True" => BAD_CONDITIONS.contains(&text(&condition["type"])),
        _ => GOOD_CONDITIONS.contains(&text(&condition["type"])),
    };
    let conditions = of_parents.chain(items(&status["conditions"])).filter(is_trouble);
    let mut troubles: Vec<String> =
        conditions.map(|it| format!("{}: {}", text(&it["reason"]), text(&it["message"]))).collect();
    troubles.extend(text(&object["metadata"]["annotations"][PROBLEMS]).lines().map(String::from));
    troubles.dedup();
    troubles
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
