//! The name of an object.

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
    HttpRoute,
    BackendTlsPolicy,
}

impl Kind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Tunnel => "Tunnel",
            Self::Ingress => "Ingress",
            Self::GatewayClass => "GatewayClass",
            Self::Gateway => "Gateway",
            Self::HttpRoute => "HTTPRoute",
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

impl ObjectId {
    pub fn new(kind: Kind, key: Key) -> Self {
        Self { key, kind }
    }

    /// The key of a parent's Tunnel.
    pub fn tunnel_key(&self) -> Key {
        match self.kind {
            Kind::Gateway => Key::new(&self.key.namespace, &Tunnel::name_for_gateway(&self.key.name)),
            _ => self.key.clone(),
        }
    }

    /// Whether the operator writes this parent's Tunnel, and not a user.
    pub fn makes_its_tunnel(&self) -> bool {
        self.kind != Kind::Tunnel
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind.as_str(), self.key)
    }
}
