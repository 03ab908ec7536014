//! Events from manifests, for a translator that has no cluster to watch.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Event;
use crate::routing::{
    model::{FileKind, Key, Kind},
    resources::Change,
};

impl Event {
    /// The kinds that a new leader lists. HTTPRoutes are listed apart, when the state asks for them.
    pub const LISTED_KINDS: [&str; 16] = [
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

    /// What a watch of one kind brings at first. Err names the object and the field that cannot be read.
    pub fn listing<'a>(kind: &str, objects: impl Iterator<Item = &'a Value>) -> Result<Vec<Self>, String> {
        let objects = objects.filter(|object| object["kind"] == kind).map(Change::Put);
        [Change::Listing].into_iter().chain(objects).chain([Change::Listed]).map(|it| Self::of_kind(kind, it)).collect()
    }

    pub fn of_kind(kind: &str, change: Change<&Value>) -> Result<Self, String> {
        let changed = match &change {
            Change::Put(object) => Some(Key::of_manifest(object)),
            Change::Delete(key) => Some(key.clone()),
            _ => None,
        };
        Ok(match kind {
            "Tunnel" => Self::Tunnel(parse(kind, change)?),
            "Ingress" => Self::Ingress(parse(kind, change)?.into()),
            "GatewayClass" => Self::GatewayClass(parse(kind, change)?),
            "Gateway" => Self::Gateway(parse(kind, change)?),
            "ListenerSet" => Self::ListenerSet(parse(kind, change)?),
            _ if let Some(route) = Kind::of_route(kind) => Self::Route(route, parse(kind, change)?),
            "ReferenceGrant" => Self::Grant(parse(kind, change)?),
            "BackendTLSPolicy" => Self::TlsPolicy(parse(kind, change)?),
            "SecurityPolicy" => Self::SecurityPolicy(parse(kind, change)?),
            "Service" => Self::Service(parse(kind, change)?.into()),
            "Namespace" => Self::Namespace(parse(kind, change)?),
            "Pod" => Self::Pod(parse(kind, change)?),
            "Lease" => Self::Lease(parse(kind, change)?),
            "Secret" => Self::File(FileKind::Secret, changed),
            "ConfigMap" => Self::File(FileKind::ConfigMap, changed),
            _ => return Err(format!("{kind} is not watched")),
        })
    }
}

fn parse<T: DeserializeOwned>(kind: &str, change: Change<&Value>) -> Result<Change<T>, String> {
    Ok(match change {
        Change::Put(object) => {
            let text = object.to_string();
            let parsed = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(&text));
            let explain = |error: serde_path_to_error::Error<serde_json::Error>| {
                let why = error.inner().to_string();
                let why = why.split(" at line ").next().unwrap_or_default();
                format!("{kind} {}: {}: {why}", Key::of_manifest(object), error.path())
            };
            Change::Put(parsed.map_err(explain)?)
        }
        Change::Delete(key) => Change::Delete(key),
        Change::Listing => Change::Listing,
        Change::Listed => Change::Listed,
        Change::Absent => Change::Absent,
    })
}
