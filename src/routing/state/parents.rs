//! Which parents exist, and which Tunnel and routes each parent has.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use kube::ResourceExt;

use super::State;
use crate::{
    resource::{Access, Hostname, RouterSpec, Tunnel},
    routing::{
        from_gateway::Gateway,
        from_ingress, from_tunnel,
        model::{Key, Kind, Login, ObjectId, Parent, Route},
        resources::Store,
    },
};

/// Which of a namespace's Ingress routes go to the admin's Gateway.
pub struct Placement<'a> {
    /// False if the admin has chosen no Gateway, or if the namespace's Tunnel has a login that the routes would lose.
    may_leave: bool,
    /// The hostnames that only the namespace's own Tunnel can serve.
    pinned: BTreeSet<&'a Hostname>,
}

impl Placement<'_> {
    pub fn is_for_gateway(&self, route: &Route) -> bool {
        self.may_leave && route.hostnames.iter().all(|name| !self.pinned.contains(name))
    }
}

impl State {
    /// The name differs for each class, so that two installs can serve the same namespace.
    pub(super) fn ingress_tunnel_name(&self) -> String {
        match self.config.settings.class_name.as_str() {
            "default" => "ingress".into(),
            class => format!("ingress-{class}"),
        }
    }

    pub(super) fn ingress_parent(&self, namespace: &str) -> ObjectId {
        ObjectId::new(Kind::Ingress, Key::new(namespace, &self.ingress_tunnel_name()))
    }

    pub(super) fn ingress_gateway(&self) -> Option<ObjectId> {
        let (namespace, name) = self.config.settings.ingress_gateway.as_ref()?;
        Some(ObjectId::new(Kind::Gateway, Key::new(namespace, name)))
    }

    /// The parents that may want a Tunnel of this name.
    pub(super) fn parents_of(&self, tunnel: &Key) -> Vec<ObjectId> {
        let gateways = self.resources.gateways.in_namespace(&tunnel.namespace);
        let gateways = gateways.map(|gateway| ObjectId::new(Kind::Gateway, gateway.meta.key.clone()));
        let all = gateways.chain([self.ingress_parent(&tunnel.namespace), ObjectId::new(Kind::Tunnel, tunnel.clone())]);
        all.filter(|parent| parent.tunnel_key() == *tunnel).collect()
    }

    /// The parent's own Tunnel. A Tunnel that only has the right name may be someone else's.
    pub(super) fn made_for(&self, parent: &ObjectId) -> Option<&Arc<Tunnel>> {
        let tunnel = self.resources.tunnels.get(&parent.tunnel_key()).filter(|tunnel| self.config.serves(tunnel))?;
        let is_of_ingresses = tunnel.serves_ingresses() && tunnel.name_any() == self.ingress_tunnel_name();
        let is_its_own = match parent.kind {
            Kind::Gateway => tunnel.gateway() == Some(&parent.key.name),
            Kind::Ingress => is_of_ingresses,
            _ => tunnel.spec.local.is_none() && tunnel.gateway().is_none() && !is_of_ingresses,
        };
        is_its_own.then_some(tunnel)
    }

    /// Deleting a GatewayClass takes no URL down. Only deleting the Gateway, or moving it to another class, does.
    pub(super) fn served_gateway(&self, key: &Key) -> Option<&Arc<Gateway>> {
        let gateway = self.resources.gateways.get(key).filter(|gateway| !gateway.meta.is_deleted)?;
        let is_ours = match self.resources.classes.get(&Key::new("", &gateway.class_name)) {
            Some(class) => class.spec.controller_name == self.controller_name(),
            None => self.made_for(&ObjectId::new(Kind::Gateway, key.clone())).is_some(),
        };
        is_ours.then_some(gateway)
    }

    pub(super) fn exists(&self, parent: &ObjectId) -> bool {
        match parent.kind {
            Kind::Gateway => self.served_gateway(&parent.key).is_some(),
            Kind::Ingress => {
                self.resources.lowered.contains_key(&parent.key.namespace) || self.made_for(parent).is_some()
            }
            _ => self.made_for(parent).is_some(),
        }
    }

    /// A parent with its routes, oldest first. None while a Tunnel waits for the controller to name its hostnames.
    pub(super) fn assemble(&self, id: &ObjectId) -> Option<(Parent, Vec<Arc<Route>>)> {
        let (parent, mut routes) = match id.kind {
            Kind::Gateway => self.assemble_gateway(id)?,
            Kind::Ingress => self.assemble_ingresses(id),
            _ => {
                let tunnel = self.made_for(id)?;
                let names = self.claims.get(&tunnel.id())?.names.as_ref();
                let names = names.filter(|names| names.generation == tunnel.metadata.generation)?;
                let routes = from_tunnel::routes(tunnel, names, &self.config.settings);
                (from_tunnel::parent(tunnel), routes.into_iter().map(Arc::new).collect())
            }
        };
        routes.sort_by(|a, b| a.seniority().cmp(&b.seniority()));
        Some((parent, routes))
    }

    fn assemble_gateway(&self, id: &ObjectId) -> Option<(Parent, Vec<Arc<Route>>)> {
        let (resources, gateway) = (&self.resources, self.served_gateway(&id.key)?);
        let mut parent = gateway.parent(resources.foreign_policy(Kind::Gateway, &gateway.meta));
        let mut sets: Vec<_> = resources.listener_sets.all().filter(|set| set.gateway.as_ref() == Some(id)).collect();
        sets.sort_by_key(|set| set.meta.seniority());
        for set in sets {
            let labels = resources.namespaces.get(&Key::new("", &set.meta.key.namespace)).map(Arc::as_ref);
            gateway.attach(&mut parent, set, labels, resources.foreign_policy(Kind::ListenerSet, &set.meta));
        }

        let all = resources.routes.values().flat_map(Store::all);
        let own = all.filter(|it| it.route.targets().any(|target| resources.gateway_of(target) == Some(id)));
        let mut routes: Vec<Arc<Route>> = own.map(|route| resources.route_of(route)).collect();
        for namespace in resources.lowered.keys().filter(|_| self.ingress_gateway().as_ref() == Some(id)) {
            let placement = self.placement(namespace);
            routes.extend(
                resources.ingress_routes(namespace).iter().filter(|route| placement.is_for_gateway(route)).cloned(),
            );
        }
        Some((parent, routes))
    }

    fn assemble_ingresses(&self, id: &ObjectId) -> (Parent, Vec<Arc<Route>>) {
        let (namespace, tunnel) = (&id.key.namespace, self.made_for(id));
        let placement = self.placement(namespace);
        let named = tunnel.into_iter().flat_map(|tunnel| {
            let of_routes = tunnel.spec.routes.iter().flat_map(|route| &route.hostname);
            tunnel.spec.router_hostnames().map(|entry| &entry.name).chain(of_routes)
        });
        // The namespace's own Tunnel serves a hostname until the Gateway can.
        let ready = self.ready_at_gateway(namespace);
        let kept: BTreeSet<&Hostname> = named.filter(|name| !ready.contains(name)).collect();
        let stays = |route: &&Arc<Route>| {
            !placement.is_for_gateway(route) || route.hostnames.iter().all(|name| kept.contains(name))
        };

        let lowered = self.resources.lowered.get(namespace);
        let access = self.tunnel_access(namespace);
        let exempt = access.iter().flat_map(|access| &access.exempt).filter(|exemption| exemption.hostname.is_none());
        let parent = Parent {
            login: access.as_ref().map(Login::of),
            exempt: exempt.map(|exemption| exemption.path.trim_end_matches('/').into()).collect(),
            // With no Ingress left, the pods stay as they are until the Tunnel goes.
            connector: lowered.map(|lowered| lowered.connector.clone()).ok_or_else(String::new),
            router: Some(RouterSpec { for_ingresses: true, ..RouterSpec::default() }),
            ..Parent::implicit(id.clone())
        };
        (parent, self.resources.ingress_routes(namespace).iter().filter(stays).cloned().collect())
    }

    pub(super) fn placement(&self, namespace: &str) -> Placement<'_> {
        let routes = self.resources.ingress_routes(namespace).iter();
        let pinned =
            routes.filter(|route| route.has_manual_dns || route.stream.is_some()).flat_map(|route| &route.hostnames);
        let may_leave = self.ingress_gateway().is_some() && self.tunnel_access(namespace).is_none();
        Placement { may_leave, pinned: pinned.collect() }
    }

    /// The login that was patched onto a namespace's Tunnel. While there is no Tunnel, an annotation on the Ingresses
    /// keeps the login.
    pub(super) fn tunnel_access(&self, namespace: &str) -> Option<Access> {
        if let Some(tunnel) = self.made_for(&self.ingress_parent(namespace)) {
            return tunnel.spec.access.clone();
        }
        let ours = self.resources.ingresses.in_namespace(namespace).filter(|ingress| ingress.ours.is_some());
        ours.filter_map(|ingress| serde_json::from_str(ingress.stored.tunnel_access.as_ref()?).ok()).next()
    }

    /// The namespace's hostnames for which the admin's Gateway lacks nothing but the claim.
    fn ready_at_gateway(&self, namespace: &str) -> BTreeSet<&Hostname> {
        let reports = self.ingress_gateway().and_then(|id| self.parents.get(&id)?.reports.as_ref());
        let Some(reports) = reports.filter(|reports| reports.parent.unready.is_none()) else { return BTreeSet::new() };
        let near = reports.routes.range(ObjectId::new(Kind::Tunnel, Key::new(namespace, ""))..);
        let own = near.take_while(|(id, _)| *id.key.namespace == *namespace).filter(|(id, _)| id.kind == Kind::Ingress);
        let named = own.flat_map(|(_, reports)| reports).filter(|report| !report.is_hostless && !report.is_pending);
        let hosts = named.flat_map(|report| &report.hostnames);
        let (ready, unready): (Vec<_>, Vec<_>) =
            hosts.partition(|host| host.awaits_claim || host.obstacle.as_ref().is_none_or(|it| it.is_routine()));
        let unready: BTreeSet<&Hostname> = unready.into_iter().map(|host| &host.name).collect();
        ready.into_iter().map(|host| &host.name).filter(|name| !unready.contains(name)).collect()
    }

    pub(super) fn lower_ingresses(&mut self) {
        for namespace in std::mem::take(&mut self.stale_ingresses) {
            let ingresses =
                self.resources.ingresses.in_namespace(&namespace).filter_map(|ingress| ingress.ours.as_ref());
            let mut new = from_ingress::lower(ingresses.collect());
            // The translator's cache finds an unchanged route by its address.
            let old = self.resources.lowered.remove(&namespace).unwrap_or_default();
            let old: HashMap<_, &Arc<Route>> =
                old.routes.iter().map(|route| ((&route.name, &route.hostnames), route)).collect();
            for route in &mut new.routes {
                let same = old.get(&(&route.name, &route.hostnames)).copied().filter(|old| **old == *route);
                if let Some(same) = same.cloned() {
                    *route = same;
                }
            }
            if !new.routes.is_empty() {
                self.resources.lowered.insert(namespace, new);
            }
        }
    }
}
