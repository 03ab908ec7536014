//! The names of objects.
//!
//! A *parent* is what routes attach to: a Gateway, a namespace's Ingresses, or a Tunnel that a user wrote.

use std::{fmt, sync::Arc};

use kube::{Resource, api::ObjectMeta};

use crate::resource::Tunnel;

/// The namespace of a cluster-wide object is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub namespace: Arc<str>,
    pub name: Arc<str>,
}

impl Key {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }

    pub fn of_manifest(object: &serde_json::Value) -> Self {
        let text = |field: &str| object["metadata"][field].as_str().unwrap_or_default();
        Self::new(text("namespace"), text("name"))
    }

    pub fn of(object: &impl Resource) -> Self {
        let ObjectMeta { namespace, name, .. } = object.meta();
        Self::new(namespace.as_deref().unwrap_or_default(), name.as_deref().unwrap_or_default())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

/// The kinds that have a status for the translator to write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    #[default]
    Tunnel,
    Ingress,
    GatewayClass,
    Gateway,
    ListenerSet,
    HttpRoute,
    GrpcRoute,
    TlsRoute,
    TcpRoute,
    UdpRoute,
    BackendTlsPolicy,
}

impl Kind {
    /// The kinds of route that a listener can take.
    pub const SERVED_ROUTES: [Self; 2] = [Self::HttpRoute, Self::GrpcRoute];

    /// The kind of the Gateway API's routes that has this name.
    pub fn of_route(name: &str) -> Option<Self> {
        let all = [Self::HttpRoute, Self::GrpcRoute, Self::TlsRoute, Self::TcpRoute, Self::UdpRoute];
        all.into_iter().find(|kind| kind.as_str() == name)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Tunnel => "Tunnel",
            Self::Ingress => "Ingress",
            Self::GatewayClass => "GatewayClass",
            Self::Gateway => "Gateway",
            Self::ListenerSet => "ListenerSet",
            Self::HttpRoute => "HTTPRoute",
            Self::GrpcRoute => "GRPCRoute",
            Self::TlsRoute => "TLSRoute",
            Self::TcpRoute => "TCPRoute",
            Self::UdpRoute => "UDPRoute",
            Self::BackendTlsPolicy => "BackendTLSPolicy",
        }
    }
}

/// In the id of a parent, `Kind::Ingress` stands for all Ingresses of a namespace, and the key names their Tunnel.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    pub key: Key,
    pub kind: Kind,
}

/// What a route's name in a routing table begins with. An HTTPRoute has no prefix.
const ROUTE_PREFIXES: [(Kind, &str); 2] = [(Kind::Ingress, "ingress/"), (Kind::GrpcRoute, "grpc/")];

impl ObjectId {
    /// The name of this object's routes in a table, and so in the router's logs and metrics.
    pub fn route_name(&self) -> Arc<str> {
        match ROUTE_PREFIXES.iter().find(|(kind, _)| *kind == self.kind) {
            Some((_, prefix)) => format!("{prefix}{}", self.key.name).into(),
            None => self.key.name.clone(),
        }
    }

    /// The object that a route of a Gateway's table comes from.
    pub fn of_route(namespace: &str, route_name: &str) -> Self {
        let prefixed = ROUTE_PREFIXES.iter().find_map(|&(kind, prefix)| Some((kind, route_name.strip_prefix(prefix)?)));
        let (kind, name) = prefixed.unwrap_or((Kind::HttpRoute, route_name));
        Self::new(kind, Key::new(namespace, name))
    }

    pub fn new(kind: Kind, key: Key) -> Self {
        Self { key, kind }
    }

    /// The key of the Tunnel. Only for the id of a parent.
    pub fn tunnel_key(&self) -> Key {
        match self.kind {
            Kind::Gateway => Key::new(&self.key.namespace, &Tunnel::name_for_gateway(&self.key.name)),
            _ => self.key.clone(),
        }
    }

    /// Whether the operator writes the Tunnel, and not a user. Only for the id of a parent.
    pub fn has_generated_tunnel(&self) -> bool {
        self.kind != Kind::Tunnel
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind.as_str(), self.key)
    }
}
