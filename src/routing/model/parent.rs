//! A parent has a tunnel. It is a Gateway, or the implicit Gateway of a Tunnel or of a namespace's Ingresses.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::{Selector, SelectorExt};
use serde::Deserialize;

use super::{Fault, Kind, Login, ObjectId, Reference};
use crate::{
    resource::{Connector, Hostname, RouterSpec},
    table,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Parent {
    pub id: ObjectId,
    pub uid: String,
    pub generation: i64,
    /// A Gateway's own, and then those of its accepted ListenerSets, oldest first.
    pub listeners: Vec<Listener>,
    pub listener_sets: Vec<AttachedSet>,
    /// The Secret with the certificate that the router shows to backends that have a BackendTLSPolicy.
    pub client_certificate: Option<Reference>,
    /// The login of each hostname that has no other. A route's login may narrow this one, and may not widen it.
    pub login: Option<Login>,
    /// Under that login, routes may exempt only these paths, and what is below them.
    pub exempt: Vec<String>,
    pub asks_for_client_certificates: bool,
    /// Why the parent gets no new Tunnel. It keeps an existing one.
    pub refusal: Option<Fault>,
    /// The pod settings in an annotation, or why they cannot be read.
    pub connector: Result<Option<Connector>, String>,
    /// The `spec.router` of the parent's Tunnel, without the hostnames. None if a user writes the Tunnel.
    pub router: Option<RouterSpec>,
}

/// A ListenerSet that names the Gateway as its parent.
#[derive(Clone, Debug, PartialEq)]
pub struct AttachedSet {
    pub id: ObjectId,
    pub generation: i64,
    /// Why none of its listeners is considered.
    pub refusal: Option<Fault>,
}

impl Parent {
    /// Whether a route's parentRef asks for this parent. None stands for whichever parent is given the route.
    pub fn is_meant_by(&self, target: Option<&ObjectId>) -> bool {
        target.is_none_or(|target| *target == self.id || self.listener_sets.iter().any(|set| set.id == *target))
    }

    /// The Gateway or the ListenerSet that has a listener.
    pub fn owner_of<'a>(&'a self, listener: &'a Listener) -> &'a ObjectId {
        listener.set.as_ref().unwrap_or(&self.id)
    }

    /// Whether another namespace has added the listener.
    pub fn is_guest(&self, listener: &Listener) -> bool {
        self.owner_of(listener).key.namespace != self.id.key.namespace
    }

    /// A parent with one listener, which takes the routes of its namespace at any hostname and port.
    pub fn implicit(id: ObjectId) -> Self {
        let listener = Listener { port: table::Listener::ANY_PORT, protocol: "HTTP".into(), ..Listener::default() };
        Self {
            id,
            uid: String::new(),
            generation: 0,
            listeners: vec![listener],
            listener_sets: Vec::new(),
            client_certificate: None,
            login: None,
            exempt: Vec::new(),
            asks_for_client_certificates: false,
            refusal: None,
            connector: Ok(None),
            router: None,
        }
    }

    /// A Gateway claims hostnames for its routes' namespaces, and its router checks every login. For any other parent,
    /// the controller takes the claims and the logins from the Tunnel's spec.
    pub fn is_a_gateway(&self) -> bool {
        self.id.kind == Kind::Gateway
    }

    pub fn has_cluster_address(&self) -> bool {
        self.router.as_ref().is_some_and(|router| router.cluster_address)
    }

    pub fn is_shared(&self) -> bool {
        self.router.as_ref().is_some_and(|router| router.shared)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Listener {
    pub name: String,
    pub hostname: Option<Hostname>,
    pub port: u16,
    pub protocol: String,
    pub tls: ListenerTls,
    pub allowed_routes: AllowedRoutes,
    /// None for a Gateway's own listener.
    #[serde(skip)]
    pub set: Option<ObjectId>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ListenerTls {
    pub certificate_refs: Vec<Reference>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct AllowedRoutes {
    pub namespaces: AllowedNamespaces,
    pub kinds: Vec<Reference>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct AllowedNamespaces {
    pub from: NamespacesFrom,
    pub selector: Option<LabelSelector>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
pub enum NamespacesFrom {
    All,
    Selector,
    #[default]
    Same,
    #[serde(other)]
    None,
}

impl AllowedNamespaces {
    /// `labels` is called only for a selector.
    pub fn admit<'a>(&self, is_same: bool, labels: impl FnOnce() -> Option<&'a BTreeMap<String, String>>) -> bool {
        match self.from {
            NamespacesFrom::All => true,
            NamespacesFrom::Same => is_same,
            NamespacesFrom::Selector => {
                let selector = self.selector.clone().and_then(|selector| Selector::try_from(selector).ok());
                selector.zip(labels()).is_some_and(|(selector, labels)| selector.matches(labels))
            }
            NamespacesFrom::None => false,
        }
    }

    pub fn may_admit_others(&self) -> bool {
        matches!(self.from, NamespacesFrom::All | NamespacesFrom::Selector)
    }
}

impl Listener {
    pub fn is_https(&self) -> bool {
        self.protocol == "HTTPS"
    }
}
