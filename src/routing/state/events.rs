//! Takes in the events of the watches and of the controller, and wakes the parents that each event concerns.

use std::{collections::BTreeSet, sync::Arc};

use k8s_openapi::api::{
    coordination::v1::Lease,
    core::v1::{self, Namespace},
    networking::v1 as networking,
};
use kube::ResourceExt;

use super::State;
use crate::{
    cluster::LeanMetadata,
    controller::ClaimResults,
    resource::{Tunnel, Uid},
    routing::{
        from_gateway::{
            ClassSpec, Gateway, GatewayRoute, GatewaySpec, Grant, ListenerSet, ListenerSetSpec, Object, PolicySpec,
            RouteSpec, SecurityPolicySpec,
        },
        model::{FileKind, Key, Kind, ObjectId},
        resources::{Change, Confirmations, Dependency, Diff, LeanPod},
    },
    table::Table,
    wire::FailingRoutes,
};

#[derive(Clone)]
pub enum Event {
    Tunnel(Change<Arc<Tunnel>>),
    Ingress(Box<Change<networking::Ingress>>),
    /// Whether the HTTPRoute CRD is the experimental one.
    RouteCrd {
        is_experimental: bool,
    },
    GatewayClass(Change<Object<ClassSpec>>),
    Gateway(Change<Object<GatewaySpec>>),
    ListenerSet(Change<Object<ListenerSetSpec>>),
    Route(Kind, Change<Object<RouteSpec>>),
    Grant(Change<Object<Grant>>),
    TlsPolicy(Change<Object<PolicySpec>>),
    SecurityPolicy(Change<Object<SecurityPolicySpec>>),
    Service(Box<Change<v1::Service>>),
    Namespace(Change<LeanMetadata<Namespace>>),
    Pod(Change<LeanPod>),
    /// A router's Lease, on which its pods confirm tables.
    Lease(Change<Lease>),
    /// A Secret or a ConfigMap has changed. With no key, any of that kind may have changed.
    File(FileKind, Option<Key>),
    /// An object that this Tunnel's router needs has changed. With no key, that of any Tunnel may have changed.
    RouterObject(Option<Key>),
    Claims(Uid, Box<ClaimResults>),
    /// All that the routers report now.
    Failing(FailingRoutes),
}

impl State {
    pub fn observe(&mut self, event: Event) {
        let was_known = self.resources.is_known();
        let had_gateways = self.knows_gateways();
        match event {
            Event::Tunnel(change) => self.take_tunnel(change),
            Event::Ingress(change) => self.take_ingress(*change),
            Event::RouteCrd { is_experimental } => {
                self.resources.has_experimental_crds = is_experimental;
                for key in self.resources.classes.keys() {
                    self.statuses.push(ObjectId::new(Kind::GatewayClass, key));
                }
            }
            Event::GatewayClass(change) => self.take_class(change),
            Event::Gateway(change) => self.take_gateway(change),
            Event::ListenerSet(change) => self.take_listener_set(change),
            Event::Route(kind, change) => self.take_route(kind, change),
            Event::Grant(change) => {
                for diff in self.resources.grants.apply(change.map(keep)) {
                    self.invalidate(&Dependency::Policies(diff.key.namespace));
                }
            }
            Event::TlsPolicy(change) => self.take_tls_policy(change),
            Event::SecurityPolicy(change) => self.take_security_policy(change),
            Event::Service(change) => {
                for diff in self.resources.services.apply(change.map(keep)).into_iter().filter(differs) {
                    self.invalidate(&Dependency::Service(diff.key));
                }
            }
            Event::Namespace(change) => {
                let change = change.map(|namespace| (Key::of(&namespace), Some(namespace.labels().clone().into())));
                for diff in self.resources.namespaces.apply(change).into_iter().filter(differs) {
                    let sets = self.resources.listener_sets.in_namespace(&diff.key.name);
                    self.retranslate_gateways(sets.flat_map(|set| set.gateway.clone()).collect());
                    self.invalidate(&Dependency::Labels(diff.key.name));
                }
            }
            Event::Pod(change) => self.take_pod(change),
            Event::Lease(change) => self.take_lease(change),
            Event::File(kind, key) => self.expire_files(kind, key.as_ref()),
            Event::RouterObject(tunnel) => {
                let all = || self.parents.keys().cloned().collect();
                for parent in tunnel.map_or_else(all, |tunnel| self.parents_of(&tunnel)) {
                    self.wake(parent).delivery.must_write = true;
                }
            }
            Event::Claims(uid, results) => self.take_claims(uid, *results),
            Event::Failing(failing) => self.take_failing(failing),
        }
        if !had_gateways && self.knows_gateways() {
            self.list_routes();
        }
        if !was_known && self.resources.is_known() {
            self.outbox.due.extend(self.parents.keys().cloned());
        }
    }

    pub(super) fn list_routes(&mut self) {
        self.outbox.must_list_routes |= !self.is_listing_routes;
        self.is_listing_routes = true;
    }

    fn knows_gateways(&self) -> bool {
        self.resources.tunnels.is_known() && self.resources.classes.is_known() && self.resources.gateways.is_known()
    }

    fn take_tunnel(&mut self, change: Change<Arc<Tunnel>>) {
        // A local Tunnel, or one of another class, matters only if it has taken a name that the operator needs.
        let is_kept = |tunnel: &Tunnel| {
            let name = tunnel.name_any();
            (self.config.serves(tunnel) && tunnel.spec.local.is_none())
                || name.starts_with("gateway-")
                || name == self.ingress_tunnel_name()
        };
        let change = change.map(|tunnel| (Key::of(&*tunnel), is_kept(&tunnel).then_some(tunnel)));
        for diff in self.resources.tunnels.apply(change) {
            if let Some(gone) = diff.old.as_ref().filter(|old| diff.new.as_ref().is_none_or(|new| new.id() != old.id()))
            {
                self.tunnel_keys.remove(&gone.id());
                self.claims.remove(&gone.id());
                self.outbox.deleted_tunnels.push(gone.id());
            }
            self.tunnel_keys.extend(diff.new.as_ref().map(|tunnel| (tunnel.id(), diff.key.clone())));

            let made_for = diff.versions().filter_map(Tunnel::gateway);
            let made_for = made_for.map(|name| ObjectId::new(Kind::Gateway, Key::new(&diff.key.namespace, name)));
            for parent in self.parents_of(&diff.key).into_iter().chain(made_for) {
                let parent_state = self.wake(parent);
                parent_state.is_current = false;
                parent_state.tunnel_write = None;
            }
            // Ingresses do not move to the admin's Gateway while their Tunnel has a login.
            if diff.versions().any(Tunnel::serves_ingresses)
                && diff.matters(|old, new| old.spec.access == new.spec.access)
            {
                self.touch_ingresses(&diff.key.namespace);
            }
        }
    }

    fn take_class(&mut self, change: Change<Object<ClassSpec>>) {
        for diff in self.resources.classes.apply(change.map(keep)) {
            if diff.matters(|old, new| old.meta.is_like(&new.meta)) {
                let gateways = self.resources.gateways.all().filter(|gateway| *gateway.class_name == *diff.key.name);
                for key in gateways.map(|gateway| gateway.meta.key.clone()).collect::<Vec<Key>>() {
                    self.retranslate(ObjectId::new(Kind::Gateway, key));
                }
            }
            self.statuses.push(ObjectId::new(Kind::GatewayClass, diff.key));
        }
    }

    fn take_gateway(&mut self, change: Change<Object<GatewaySpec>>) {
        let change = change.map(|object| (Key::of(&object), Some(Gateway::read(object, &self.config.settings).into())));
        for diff in self.resources.gateways.apply(change) {
            let id = ObjectId::new(Kind::Gateway, diff.key.clone());
            if diff.matters(Gateway::is_like) {
                self.retranslate(id.clone());
            }
            self.statuses.push(id);
        }
    }

    fn take_listener_set(&mut self, change: Change<Object<ListenerSetSpec>>) {
        let change =
            change.map(|object| (Key::of(&object), Some(ListenerSet::read(object, &self.config.settings).into())));
        for diff in self.resources.listener_sets.apply(change) {
            if diff.matters(ListenerSet::is_like) {
                self.retranslate_gateways(diff.versions().flat_map(|set| set.gateway.clone()).collect());
            }
            self.statuses.push(ObjectId::new(Kind::ListenerSet, diff.key));
        }
    }

    fn retranslate_gateways(&mut self, gateways: BTreeSet<ObjectId>) {
        for gateway in gateways {
            if self.served_gateway(&gateway.key).is_some() {
                self.retranslate(gateway);
            }
        }
    }

    fn take_route(&mut self, kind: Kind, change: Change<Object<RouteSpec>>) {
        let is_end_of_listing = kind == Kind::HttpRoute && matches!(change, Change::Listed | Change::Absent);
        let change = change.map(|object| (Key::of(&object), Some(self.read_route(kind, object).into())));
        for diff in self.resources.routes.entry(kind).or_default().apply(change) {
            if diff.matters(|old, new| Arc::ptr_eq(&old.route, &new.route) && old.meta.is_like(&new.meta)) {
                let targets = diff.versions().flat_map(|version| version.route.targets());
                self.retranslate_gateways(targets.filter_map(|it| self.resources.gateway_of(it)).cloned().collect());
                if diff.versions().any(|version| self.resources.route_of(version).is_restricted()) {
                    self.invalidate(&Dependency::Restrictions(diff.key.namespace.clone()));
                }
            }
            self.statuses.push(ObjectId::new(kind, diff.key));
        }
        if is_end_of_listing && std::mem::take(&mut self.is_listing_routes) {
            self.outbox.due.extend(self.parents.keys().filter(|parent| parent.kind == Kind::Gateway).cloned());
        }
    }

    /// There may be thousands of HTTPRoutes, so only an outline is kept of those that cannot be ours.
    fn read_route(&self, kind: Kind, object: Object<RouteSpec>) -> GatewayRoute {
        let mut new = GatewayRoute::read(kind, object, &self.config.settings);
        let is_anothers =
            |target: &ObjectId| target.kind == Kind::Gateway && self.served_gateway(&target.key).is_none();
        if kind == Kind::HttpRoute && new.route.targets().all(is_anothers) {
            new = new.into_outline(&self.controller_name());
        }
        // The translator's cache finds an unchanged route by its address.
        if let Some(old) = self.resources.gateway_route(&new.route.source).filter(|old| old.route == new.route) {
            new.route = old.route.clone();
        }
        new
    }

    fn take_tls_policy(&mut self, change: Change<Object<PolicySpec>>) {
        for diff in self.resources.tls_policies.apply(change.map(keep)) {
            if diff.matters(|old, new| old.meta.is_like(&new.meta)) {
                self.invalidate(&Dependency::Policies(diff.key.namespace.clone()));
            }
            self.statuses.push(ObjectId::new(Kind::BackendTlsPolicy, diff.key));
        }
    }

    fn take_security_policy(&mut self, change: Change<Object<SecurityPolicySpec>>) {
        for diff in self.resources.foreign_policies.apply(change.map(keep)).into_iter().filter(differs) {
            self.invalidate(&Dependency::Restrictions(diff.key.namespace));
            for parent in
                self.parents.keys().filter(|parent| parent.kind == Kind::Gateway).cloned().collect::<Vec<ObjectId>>()
            {
                self.retranslate(parent);
            }
        }
    }

    fn take_pod(&mut self, change: Change<LeanPod>) {
        let change = change.map(|pod| (Key::of(&pod), pod.running().map(Arc::new)));
        for diff in self.resources.pods.apply(change).into_iter().filter(differs) {
            let tunnels = diff.versions().map(|pod| Key::new(&diff.key.namespace, &pod.tunnel));
            for parent in tunnels.flat_map(|tunnel| self.parents_of(&tunnel)).collect::<Vec<ObjectId>>() {
                self.wake(parent);
            }
        }
    }

    fn take_lease(&mut self, change: Change<Lease>) {
        let change = change.map(|lease| {
            let confirmation = |(key, value): (&String, &String)| {
                Some((key.strip_prefix(Table::CONFIRMATION_PREFIX)?.to_owned(), value.parse().ok()?))
            };
            (
                Key::of(&lease),
                Some(Arc::new(lease.annotations().iter().filter_map(confirmation).collect::<Confirmations>())),
            )
        });
        for diff in self.resources.confirmations.apply(change).into_iter().filter(differs) {
            let Some(tunnel) = diff.key.name.strip_suffix(Tunnel::ROUTER_SUFFIX) else { continue };
            for parent in self.parents_of(&Key::new(&diff.key.namespace, tunnel)) {
                self.wake(parent).delivery.must_write |= diff.new.is_none();
            }
        }
    }

    /// Marks the cached content of a Secret or a ConfigMap as out of date, and wakes the parents that read it.
    fn expire_files(&mut self, kind: FileKind, key: Option<&Key>) {
        let changed =
            self.resources.files.iter_mut().filter(|(id, _)| id.kind == kind && key.is_none_or(|key| *key == id.key));
        for (id, file) in changed {
            file.version += 1;
            let readers = self
                .parents
                .iter()
                .filter(|(_, parent_state)| parent_state.reads.contains(&Dependency::File(id.clone())));
            self.outbox.due.extend(readers.map(|(parent, _)| parent.clone()));
        }
    }

    fn take_failing(&mut self, new: FailingRoutes) {
        let changed = self.failing.keys().chain(new.keys()).filter(|uid| self.failing.get(uid) != new.get(uid));
        let tunnels = changed.filter_map(|uid| self.tunnel_keys.get(uid));
        for parent in tunnels.flat_map(|tunnel| self.parents_of(tunnel)).collect::<Vec<ObjectId>>() {
            self.wake(parent);
        }
        self.failing = new;
    }

    fn take_claims(&mut self, uid: Uid, results: ClaimResults) {
        if self.claims.get(&uid) == Some(&results) {
            return;
        }
        for parent in self.tunnel_keys.get(&uid).map(|key| self.parents_of(key)).unwrap_or_default() {
            self.retranslate(parent);
        }
        self.claims.insert(uid, results);
    }
}

fn keep<K: kube::Resource, T: From<K>>(object: K) -> (Key, Option<Arc<T>>) {
    (Key::of(&object), Some(Arc::new(object.into())))
}

fn differs<T: PartialEq>(diff: &Diff<T>) -> bool {
    diff.old != diff.new
}
