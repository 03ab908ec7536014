//! The translator's cache of the cluster's objects. No I/O.

mod pod;
mod store;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

pub use self::{
    pod::{LeanPod, RunningPod},
    store::{Change, Diff, Store},
};
use super::{
    from_gateway::{Class, ForeignPolicy, Gateway, GatewayRoute, Grant, ListenerSet, Meta, TlsPolicy},
    from_ingress::{Ingress, Lowered, Stored},
    model::{FileId, Files, Key, Kind, ObjectId, Route, Service},
};
use crate::resource::{Hostname, Tunnel};

pub type Labels = BTreeMap<String, String>;
/// The revision of the table that each pod has confirmed, by the pod's name.
pub type Confirmations = BTreeMap<String, u64>;

#[derive(Default)]
pub struct Resources {
    pub tunnels: Store<Tunnel>,
    pub ingresses: Store<KnownIngress>,
    /// The routes of the Ingresses of our class, by namespace.
    pub lowered: BTreeMap<Arc<str>, Lowered>,
    /// For each host: the Ingresses of other classes that have it, each with whether it is borrowed there.
    pub foreign_ingresses: HashMap<Hostname, BTreeMap<Key, bool>>,
    /// Whether the HTTPRoute CRD is that of the Gateway API's experimental channel.
    pub has_experimental_crds: bool,
    pub classes: Store<Class>,
    pub gateways: Store<Gateway>,
    pub listener_sets: Store<ListenerSet>,
    /// The Gateway API's routes, by their kind.
    pub routes: BTreeMap<Kind, Store<GatewayRoute>>,
    pub grants: Store<Grant>,
    pub tls_policies: Store<TlsPolicy>,
    pub foreign_policies: Store<ForeignPolicy>,
    pub services: Store<Service>,
    pub namespaces: Store<Labels>,
    /// The contents of the Secrets and ConfigMaps that some route or listener names.
    pub files: HashMap<FileId, CachedFile>,
    pub pods: Store<RunningPod>,
    /// By the name of the Lease.
    pub confirmations: Store<Confirmations>,
}

#[derive(Default)]
pub struct KnownIngress {
    pub stored: Stored,
    /// None if the Ingress is of another class, and is borrowed at none of its hosts.
    pub ours: Option<Ingress>,
    /// The restricted paths of an Ingress of another class.
    pub restrictions: Vec<Arc<Route>>,
    /// The hosts of an Ingress of another class, each with whether the Ingress is borrowed there.
    pub foreign_hosts: BTreeMap<Hostname, bool>,
    /// Whether the Ingress has left our class, and still has the address that we gave it.
    pub has_our_address: bool,
}

#[derive(Default)]
pub struct CachedFile {
    /// None until the object has been read. Old content stays in use until it is read again.
    pub content: Option<Files>,
    /// How many times the object has changed.
    pub version: u64,
    /// The version at which the read of `content` began.
    pub read_version: u64,
}

/// Something that a translation has read. When it changes, the parent is translated again.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Dependency {
    Service(Key),
    File(FileId),
    /// The labels of a namespace.
    Labels(Arc<str>),
    /// The ReferenceGrants and BackendTLSPolicies of a namespace.
    Policies(Arc<str>),
    /// The restricted routes of a namespace, whatever their parents.
    Restrictions(Arc<str>),
    /// The Ingresses of other classes that have a host.
    ForeignIngresses(Hostname),
}

impl KnownIngress {
    /// Whether the Ingress has our class, so that its status is ours to write.
    pub fn has_our_status(&self) -> bool {
        self.ours.as_ref().is_some_and(|ingress| !ingress.is_borrowed)
    }

    pub fn is_restricted(&self) -> bool {
        !self.restrictions.is_empty() || self.ours.as_ref().is_some_and(Ingress::restricts_any_path)
    }
}

impl Resources {
    /// Whether every kind has been listed, or found to be absent.
    pub fn is_known(&self) -> bool {
        let known = [
            self.tunnels.is_known(),
            self.ingresses.is_known(),
            self.classes.is_known(),
            self.gateways.is_known(),
            self.listener_sets.is_known(),
            Kind::SERVED_ROUTES.iter().all(|kind| self.routes.get(kind).is_some_and(Store::is_known)),
            self.grants.is_known(),
            self.tls_policies.is_known(),
            self.foreign_policies.is_known(),
            self.services.is_known(),
            self.namespaces.is_known(),
            self.pods.is_known(),
            self.confirmations.is_known(),
        ];
        known.into_iter().all(|is_known| is_known)
    }

    pub fn foreign_policy(&self, kind: Kind, target: &Meta) -> Option<&ForeignPolicy> {
        let mut policies = self.foreign_policies.in_namespace(&target.key.namespace);
        policies.find(|policy| policy.targets(kind, target)).map(Arc::as_ref)
    }

    pub fn gateway_route(&self, id: &ObjectId) -> Option<&Arc<GatewayRoute>> {
        self.routes.get(&id.kind)?.get(&id.key)
    }

    /// The object's route, which is closed if another controller's policy targets it.
    pub fn route_of(&self, object: &GatewayRoute) -> Arc<Route> {
        object.under(self.foreign_policy(object.route.source.kind, &object.meta))
    }

    /// The Gateway that a route's parent is, or belongs to.
    pub fn gateway_of<'a>(&'a self, target: &'a ObjectId) -> Option<&'a ObjectId> {
        match target.kind {
            Kind::ListenerSet => self.listener_sets.get(&target.key)?.gateway.as_ref(),
            _ => Some(target),
        }
    }

    pub fn ingress_routes(&self, namespace: &str) -> &[Arc<Route>] {
        self.lowered.get(namespace).map_or(&[], |lowered| &lowered.routes)
    }

    /// The routes of a namespace's Ingresses and of its Gateway API objects, whoever serves them.
    pub fn routes_in(&self, namespace: &str) -> impl Iterator<Item = Arc<Route>> + use<'_> {
        let foreign = self.ingresses.in_namespace(namespace).flat_map(|ingress| &ingress.restrictions);
        let objects: Vec<_> = self.routes.values().map(|store| store.in_namespace(namespace)).collect();
        let of_gateways = objects.into_iter().flatten().map(|object| self.route_of(object));
        self.ingress_routes(namespace).iter().chain(foreign).cloned().chain(of_gateways)
    }

    /// Whether one object may refer to another. The other is given as its kind and its key.
    pub fn permits(&self, from: &ObjectId, to: (&str, &Key)) -> bool {
        from.key.namespace == to.1.namespace
            || self.grants.in_namespace(&to.1.namespace).any(|grant| grant.allows(from, to))
    }
}
