//! Sound objects in place of those that the manifests name and do not have. One team's files seldom hold everything.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde_json::{Value, from_value, json};

use super::{Input, ObjectName};
use crate::{
    controller::Config,
    resource::{Domain, Hostname, ServicePort},
    routing::model::{API_GROUP, FileId, Files, Key, Kind, Part, Pem, Reference, Route},
};

pub const GATEWAY_CLASS: &str = "checked";
/// The number that a port gets if it is known only by its name.
const FIRST_NAMED_PORT: u16 = 30_000;

/// Adds the Gateways and ListenerSets that routes name, each with the listeners that they ask for.
pub fn add_parents(input: &Input, objects: &mut Vec<Value>) -> BTreeSet<ObjectName> {
    let given: BTreeSet<ObjectName> = objects.iter().map(ObjectName::of).collect();
    let mut missing: BTreeMap<ObjectName, BTreeMap<String, u16>> = BTreeMap::new();
    let of_admin = input.config.settings.ingress_gateway.as_ref();
    missing.extend(
        of_admin.map(|(namespace, name)| (ObjectName::new("Gateway", &Key::new(namespace, name)), BTreeMap::new())),
    );
    for object in objects.iter() {
        let (spec, from) = (&object["spec"], Key::of_manifest(object));
        let references = spec["parentRefs"].as_array().into_iter().flatten().chain(spec.get("parentRef"));
        for parent in references.filter_map(|it| from_value::<Reference>(it.clone()).ok()) {
            let Some(kind) = ["Gateway", "ListenerSet"].into_iter().find(|kind| parent.is(API_GROUP, kind)) else {
                continue;
            };
            let listeners = missing.entry(ObjectName::new(kind, &parent.key(&from))).or_default();
            let next_port = FIRST_NAMED_PORT + listeners.len() as u16;
            let name =
                parent.section_name.as_deref().map(Into::into).or(parent.port.map(|port| format!("port-{port}")));
            listeners.extend(name.map(|name| (name, parent.port.unwrap_or(next_port))));
        }
    }
    missing.retain(|name, _| !given.contains(name) && !(input.would_have)(name));

    let everyone = json!({"namespaces": {"from": "All"}});
    for (name, listeners) in &missing {
        let listener =
            |name: &str, port: u16| json!({"name": name, "port": port, "protocol": "HTTP", "allowedRoutes": everyone});
        let asked: Vec<Value> = listeners.iter().map(|(name, port)| listener(name, *port)).collect();
        let asked = if asked.is_empty() { vec![listener("any", FIRST_NAMED_PORT)] } else { asked };
        let metadata = json!({"namespace": name.namespace, "name": name.name});
        let gateway = |metadata: Value, listeners: Vec<Value>| {
            let spec = json!({"gatewayClassName": GATEWAY_CLASS, "listeners": listeners, "allowedListeners": everyone});
            json!({"kind": "Gateway", "metadata": metadata, "spec": spec})
        };
        if name.kind == "Gateway" {
            objects.push(gateway(metadata, asked));
        } else {
            let parent = json!({"namespace": name.namespace, "name": format!("parent-of-{}", name.name)});
            objects.push(
                json!({"kind": "ListenerSet", "metadata": metadata, "spec": {"parentRef": parent, "listeners": asked}}),
            );
            objects.push(gateway(parent, vec![listener("own", 1)]));
        }
    }
    if !objects.iter().any(|object| object["kind"] == "Namespace") {
        objects
            .iter_mut()
            .filter(|it| it["kind"] == "Gateway" || it["kind"] == "ListenerSet")
            .for_each(admit_all_selected);
    }
    missing.into_keys().collect()
}

/// Without the namespaces' labels, no selector can be judged.
fn admit_all_selected(value: &mut Value) {
    if value["from"] == "Selector" {
        value["from"] = json!("All");
    }
    match value {
        Value::Array(items) => items.iter_mut().for_each(admit_all_selected),
        Value::Object(fields) => fields.values_mut().for_each(admit_all_selected),
        _ => {}
    }
}

/// Adds the Services that routes name, each with the ports that they ask for, and with a grant to whoever asks.
pub fn add_services(input: &Input, routes: &[Arc<Route>], objects: &mut Vec<Value>) -> BTreeSet<ObjectName> {
    let given: BTreeSet<ObjectName> = objects.iter().map(ObjectName::of).collect();
    let mut missing: BTreeMap<ObjectName, (Vec<Value>, Vec<Value>)> = BTreeMap::new();
    for route in routes {
        for backend in route.backends.iter().filter(|backend| !backend.is_external() && backend.fault.is_none()) {
            let name = ObjectName::new("Service", &backend.service);
            if given.contains(&name) || (input.would_have)(&name) {
                continue;
            }
            let (ports, askers) = missing.entry(name).or_default();
            ports.push(match &backend.port {
                Some(ServicePort::Number(number)) => json!({"port": number}),
                Some(ServicePort::Name(name)) => json!({"name": name, "port": FIRST_NAMED_PORT}),
                None => json!({"port": FIRST_NAMED_PORT}),
            });
            let group = if route.source.kind == Kind::Ingress { "networking.k8s.io" } else { API_GROUP };
            askers.push(json!({"group": group, "kind": route.source.kind.as_str(), "namespace": route.namespace()}));
        }
    }
    for (ObjectName { namespace, name, .. }, (ports, askers)) in &missing {
        let metadata = json!({"namespace": namespace, "name": name});
        objects.push(
            json!({"kind": "Service", "metadata": metadata, "spec": {"selector": {"app": name}, "ports": ports}}),
        );
        let metadata = json!({"namespace": namespace, "name": format!("stand-in:{name}")});
        let spec = json!({"from": askers, "to": [{"kind": "Service", "name": name}]});
        objects.push(json!({"kind": "ReferenceGrant", "metadata": metadata, "spec": spec}));
    }
    missing.into_keys().collect()
}

pub fn file(id: &FileId) -> Files {
    let entry = |name: &str, text: &str| id.select([(name.into(), text.into())]);
    match id.part {
        Part::Authority(_) => Files { authority: Some(Pem::new("")), ..Files::default() },
        Part::Identity => Files::default(),
        Part::PasswordFile => entry("auth", "someone:{PLAIN}password"),
        Part::PasswordMap => entry("someone", "{PLAIN}password"),
        Part::Headers => entry("x-some-header", "value"),
    }
}

/// Adds a `domains` entry for each hostname's domain, which every Gateway may use.
pub fn allow_domains(routes: &[Arc<Route>], objects: &[Value], config: &mut Config) {
    let gateways = objects.iter().filter(|object| object["kind"] == "Gateway");
    let namespaces: Vec<String> =
        gateways.filter_map(|it| it["metadata"]["namespace"].as_str().map(Into::into)).collect();
    let listeners = objects.iter().flat_map(|object| object["spec"]["listeners"].as_array().into_iter().flatten());
    let of_routes = routes.iter().flat_map(|route| &route.hostnames).map(Hostname::as_str);
    let names = of_routes.chain(listeners.filter_map(|listener| listener["hostname"].as_str()));
    let domains: BTreeSet<&str> =
        names.map(|name| name.rmatch_indices('.').nth(1).map_or(name, |(dot, _)| &name[dot + 1..])).collect();
    let entry = |name: Hostname| Domain { name, namespaces: None, gateways: namespaces.clone(), login: None };
    config.domains.entries = domains.into_iter().filter_map(|name| name.parse().ok()).map(entry).collect();
}
