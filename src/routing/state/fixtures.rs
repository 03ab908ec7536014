//! Events from manifests, for the worlds that stand in for a cluster.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Event, Plan, State, WriteResults};
use crate::routing::{
    model::{Fault, FileKind, Key, Kind, ObjectId, Scope},
    resources::Change,
};

/// All but HTTPRoute, which the state asks for.
const LISTED_KINDS: [&str; 16] = [
    "Tunnel",
    "Service",
    "Namespace",
    "GatewayClass",
    "Gateway",
    "ListenerSet",
    "GRPCRoute",
    "TLSRoute",
    "TCPRoute",
    "UDPRoute",
    "ReferenceGrant",
    "BackendTLSPolicy",
    "SecurityPolicy",
    "Ingress",
    "Pod",
    "Lease",
];

impl Event {
    pub fn put(object: &Value) -> Self {
        Self::of_kind(object["kind"].as_str().unwrap(), Change::Put(object))
    }

    pub fn delete(object: &Value) -> Self {
        Self::of_kind(object["kind"].as_str().unwrap(), Change::Delete(key(object)))
    }

    /// What the watches bring when a leader starts.
    pub fn first_listings<'a>(objects: impl Iterator<Item = &'a Value> + Clone) -> Vec<Self> {
        LISTED_KINDS.into_iter().flat_map(|kind| Self::listing(kind, objects.clone())).collect()
    }

    pub fn listing<'a>(kind: &str, objects: impl Iterator<Item = &'a Value>) -> Vec<Self> {
        let objects = objects.filter(|object| object["kind"] == kind).map(Change::Put);
        [Change::Listing].into_iter().chain(objects).chain([Change::Listed]).map(|it| Self::of_kind(kind, it)).collect()
    }

    fn of_kind(kind: &str, change: Change<&Value>) -> Self {
        let changed = match &change {
            Change::Put(object) => Some(key(object)),
            Change::Delete(key) => Some(key.clone()),
            _ => None,
        };
        match kind {
            "Tunnel" => Self::Tunnel(parse(change)),
            "Ingress" => Self::Ingress(parse(change).into()),
            "GatewayClass" => Self::GatewayClass(parse(change)),
            "Gateway" => Self::Gateway(parse(change)),
            "ListenerSet" => Self::ListenerSet(parse(change)),
            "HTTPRoute" => Self::Route(Kind::HttpRoute, parse(change)),
            "GRPCRoute" => Self::Route(Kind::GrpcRoute, parse(change)),
            "TLSRoute" => Self::Route(Kind::TlsRoute, parse(change)),
            "TCPRoute" => Self::Route(Kind::TcpRoute, parse(change)),
            "UDPRoute" => Self::Route(Kind::UdpRoute, parse(change)),
            "ReferenceGrant" => Self::Grant(parse(change)),
            "BackendTLSPolicy" => Self::TlsPolicy(parse(change)),
            "SecurityPolicy" => Self::SecurityPolicy(parse(change)),
            "Service" => Self::Service(parse(change).into()),
            "Namespace" => Self::Namespace(parse(change)),
            "Pod" => Self::Pod(parse(change)),
            "Lease" => Self::Lease(parse(change)),
            "Secret" => Self::File(FileKind::Secret, changed),
            "ConfigMap" => Self::File(FileKind::ConfigMap, changed),
            _ => panic!("{kind} is not watched"),
        }
    }
}

impl WriteResults {
    /// As if the API server did not answer.
    pub fn failed(plan: &Plan) -> Self {
        let fault = Fault::new(Scope::Route, "KubernetesError", "no answer");
        Self { router: plan.router.as_ref().map(|_| Err(fault.clone())), tunnel: plan.tunnel.as_ref().map(|_| fault) }
    }
}

impl State {
    /// Whether a parent's translation takes account of all that is known.
    pub fn is_current(&self, parent: &ObjectId) -> bool {
        self.parents.get(parent).is_some_and(|state| state.is_current)
    }

    /// A Secret among `objects` has its entries in `stringData`.
    pub fn read_files<'a>(&mut self, parent: &ObjectId, objects: impl Iterator<Item = &'a Value> + Clone) {
        for (file, version) in self.unread_files(parent) {
            let (kind, field) =
                if file.kind == FileKind::Secret { ("Secret", "stringData") } else { ("ConfigMap", "data") };
            let found = objects.clone().find(|object| object["kind"] == kind && key(object) == file.key);
            let entries = found.and_then(|object| object[field].as_object()).into_iter().flatten();
            let content = file.select(entries.map(|(name, text)| (name.clone(), text.as_str().unwrap().into())));
            self.put_file(file, version, content);
        }
    }
}

fn key(object: &Value) -> Key {
    Key::new(object["metadata"]["namespace"].as_str().unwrap_or_default(), object["metadata"]["name"].as_str().unwrap())
}

fn parse<T: DeserializeOwned>(change: Change<&Value>) -> Change<T> {
    match change {
        Change::Put(object) => Change::Put(serde_json::from_str(&object.to_string()).unwrap()),
        Change::Delete(key) => Change::Delete(key),
        Change::Listing => Change::Listing,
        Change::Listed => Change::Listed,
        Change::Absent => Change::Absent,
    }
}
