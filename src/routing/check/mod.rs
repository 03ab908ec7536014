//! Runs the translator once on some manifests, to say what the operator would make of each Ingress and route. No I/O.

mod remedies;
mod stand_ins;
mod verdicts;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::DateTime;
use prometheus_client::registry::Registry;
use serde::Serialize;
use serde_json::{Value, from_value, json};

pub use self::verdicts::{Judgement, Verdict};
use super::{
    from_gateway::{GatewaySpec, RouteSpec},
    model::{FileId, Files, Key, Kind},
    state::{Event, State},
};
use crate::controller::{Config, Metrics};

/// A translation waits for its files and for its routes, and each of those takes one more round.
const MAX_ROUNDS: usize = 8;

pub struct Input {
    pub config: Config,
    /// Each has its kind, its name, and its namespace if its kind has one. Of two that compete, the earlier is the
    /// older unless they have creation times.
    pub objects: Vec<Value>,
    /// Whether the Ingresses and Gateways of a class are taken to be this operator's.
    pub moves_class: Box<dyn Fn(&str) -> bool>,
    /// Whether `objects` would have this object, given as its kind and its namespace and name, if it existed. A
    /// stand-in takes the place of any other that is missing.
    pub would_have: Box<dyn Fn(&ObjectName) -> bool>,
    /// Whether `config` has the admin's domains. Otherwise any hostname is taken to be allowed.
    pub knows_domains: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct ObjectName {
    pub kind: String,
    pub namespace: String,
    pub name: String,
}

#[derive(Serialize)]
pub struct Report {
    pub objects: Vec<Judgement>,
    /// The objects that were named and not given, and are taken to be sound.
    pub assumed: BTreeSet<ObjectName>,
}

impl ObjectName {
    fn new(kind: &str, key: &Key) -> Self {
        Self { kind: kind.into(), namespace: key.namespace.to_string(), name: key.name.to_string() }
    }

    pub fn of(object: &Value) -> Self {
        Self::new(object["kind"].as_str().unwrap_or_default(), &Key::of_manifest(object))
    }
}

impl std::fmt::Display for ObjectName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}/{}", self.kind, self.namespace, self.name)
    }
}

/// Err names an object that cannot be read.
pub fn run(input: &Input) -> Result<Report, String> {
    let mut objects = input.objects.clone();
    objects.iter().try_for_each(validate)?;
    take_over(input, &mut objects);
    let mut assumed = stand_ins::add_parents(input, &mut objects);
    let routes = load(input.config.clone(), &objects)?.all_routes();
    assumed.extend(stand_ins::add_services(input, &routes, &mut objects));

    let mut config = input.config.clone();
    if !input.knows_domains {
        stand_ins::allow_domains(&routes, &objects, &mut config);
    }
    let mut state = load(config, &objects)?;
    let given: BTreeMap<ObjectName, &Value> =
        input.objects.iter().rev().map(|object| (ObjectName::of(object), object)).collect();
    let mut due = BTreeSet::new();
    for _ in 0..MAX_ROUNDS {
        due.extend(state.take_outbox().due);
        for parent in std::mem::take(&mut due) {
            for (file, version) in state.unread_files(&parent) {
                let content = read_file(input, &given, &file).unwrap_or_else(|| {
                    assumed.insert(ObjectName::new(file.kind.as_str(), &file.key));
                    stand_ins::file(&file)
                });
                state.put_file(file, version, content);
            }
            if state.plan(&parent, DateTime::UNIX_EPOCH, |_| None).due_at.is_some() {
                due.insert(parent);
            }
        }
    }
    Ok(Report { objects: verdicts::judge(input, &state, &routes, &objects), assumed })
}

/// The operator would take a spec that it cannot read for an empty one, but the API server would not have stored it.
fn validate(object: &Value) -> Result<(), String> {
    let (name, spec) = (ObjectName::of(object), object["spec"].clone());
    let read = match name.kind.as_str() {
        "Gateway" => from_value::<GatewaySpec>(spec).map(drop),
        kind if Kind::of_route(kind).is_some() => from_value::<RouteSpec>(spec).map(drop),
        _ => Ok(()),
    };
    read.map_err(|error| format!("{name}: spec: {error}"))
}

/// Gives the Ingresses and Gateways that are to move this operator's classes, and each object an age.
fn take_over(input: &Input, objects: &mut Vec<Value>) {
    let ingress_class = json!(input.config.settings.ingress_class);
    for (age, object) in (0..).zip(objects.iter_mut()) {
        if object["metadata"]["creationTimestamp"].is_null() {
            object["metadata"]["creationTimestamp"] = json!(DateTime::from_timestamp(i64::from(i32::MAX) + age, 0));
        }
        let (field, ours) = match object["kind"].as_str() {
            Some("Ingress") => ("ingressClassName", ingress_class.clone()),
            Some("Gateway") => ("gatewayClassName", json!(stand_ins::GATEWAY_CLASS)),
            _ => continue,
        };
        let annotated = object["metadata"]["annotations"]["kubernetes.io/ingress.class"].as_str();
        let class = object["spec"][field].as_str().or(annotated).unwrap_or_default();
        if (input.moves_class)(class) && object["spec"].is_object() {
            object["spec"][field] = ours;
        }
    }
    let metadata = json!({"name": stand_ins::GATEWAY_CLASS});
    let spec = json!({"controllerName": input.config.controller_name()});
    objects.push(json!({"kind": "GatewayClass", "metadata": metadata, "spec": spec}));
}

fn load(config: Config, objects: &[Value]) -> Result<State, String> {
    let mut state = State::new(Arc::new(config), Metrics::register(&mut Registry::default()));
    // Tunnels and pods would make this a translation of the present, and not of a fresh start.
    let is_source = |object: &&Value| !["Tunnel", "Pod", "Lease"].iter().any(|kind| object["kind"] == *kind);
    for kind in Event::LISTED_KINDS.into_iter().chain(["HTTPRoute"]) {
        for event in Event::listing(kind, objects.iter().filter(is_source))? {
            state.observe(event);
        }
    }
    Ok(state)
}

/// None if the Secret or ConfigMap was not given, and may exist all the same.
fn read_file(input: &Input, given: &BTreeMap<ObjectName, &Value>, file: &FileId) -> Option<Files> {
    let name = ObjectName::new(file.kind.as_str(), &file.key);
    let Some(object) = given.get(&name) else {
        return (input.would_have)(&name).then(Files::default);
    };
    let entries = |field: &str| {
        let all = object[field].as_object().into_iter().flatten();
        all.filter_map(|(name, value)| Some((name.clone(), value.as_str()?)))
    };
    let is_encoded = name.kind == "Secret";
    let data = entries("data").map(|(name, text)| match is_encoded {
        true => (name, BASE64_STANDARD.decode(text.split_whitespace().collect::<String>()).unwrap_or_default()),
        false => (name, text.into()),
    });
    Some(file.select(data.chain(entries("stringData").map(|(name, text)| (name, text.into())))))
}
