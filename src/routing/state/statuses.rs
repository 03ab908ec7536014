//! Queues the objects whose status may be out of date, and works out the patch for each.

use std::collections::BTreeSet;

use chrono::{DateTime, Utc};
use serde_json::Value;

use super::State;
use crate::routing::{
    model::{Fault, Key, Kind, ObjectId, Scope},
    resources::KnownIngress,
    status::{self, Merger},
    translate::Reports,
};

/// A write counts as under way until it is [finished](State::finish_status).
pub struct StatusWrite {
    pub id: ObjectId,
    /// A merge patch. None if the status is right, or if the right status is not known yet.
    pub patch: Option<Value>,
    /// For an Ingress: its UID, and the warnings that it has had no Event for.
    pub events: Option<(String, Vec<Fault>)>,
}

impl State {
    pub fn next_status(&mut self, now: DateTime<Utc>) -> Option<StatusWrite> {
        if !self.resources.is_known() {
            return None;
        }
        let id = self.statuses.next()?;
        if id.kind == Kind::Ingress {
            return Some(self.ingress_status(id));
        }
        let patch = self.gateway_api_status(&id, &Merger::new(self.controller_name(), now));
        Some(StatusWrite { id, patch, events: None })
    }

    pub fn finish_status(&mut self, id: ObjectId, must_retry: bool) {
        self.statuses.finish(&id);
        if must_retry {
            self.statuses.push(id);
        }
    }

    pub fn reports(&self, parent: &ObjectId) -> Option<&Reports> {
        self.parents.get(parent)?.reports.as_ref()
    }

    pub fn all_reports(&self) -> impl Iterator<Item = (&ObjectId, &Reports)> {
        self.parents.iter().filter_map(|(id, parent)| Some((id, parent.reports.as_ref()?)))
    }

    pub(super) fn queue_statuses(&mut self, parent: &ObjectId, old: Option<&Reports>, new: Option<&Reports>) {
        let none = Reports::default();
        let is_new_or_gone = old.is_none() || new.is_none();
        let (old, new) = (old.unwrap_or(&none), new.unwrap_or(&none));
        let has_changed_for_all = is_new_or_gone
            || old.parent.unready != new.parent.unready
            || old.parent.tunnel_address != new.parent.tunnel_address;
        let routes = old.routes.keys().chain(new.routes.keys());
        let mut changed: BTreeSet<ObjectId> =
            routes.filter(|id| has_changed_for_all || old.routes.get(id) != new.routes.get(id)).cloned().collect();

        let stranded = old.stranded.keys().chain(new.stranded.keys()).filter(|_| old.stranded != new.stranded);
        changed.extend(stranded.map(|key| ObjectId::new(Kind::Ingress, key.clone())));

        if self.ingress_gateway().as_ref() == Some(parent) {
            let all = self.resources.ingresses.keys().filter(|_| is_new_or_gone);
            changed.extend(all.map(|key| ObjectId::new(Kind::Ingress, key)));
            // A namespace's own Tunnel lets go of a hostname once the Gateway is ready for it.
            let homes =
                changed.iter().filter(|id| id.kind == Kind::Ingress).map(|id| self.ingress_parent(&id.key.namespace));
            for home in homes.filter(|home| self.made_for(home).is_some()).collect::<BTreeSet<ObjectId>>() {
                self.retranslate(home);
            }
        }
        if parent.kind == Kind::Gateway {
            let policies =
                self.resources.tls_policies.keys().filter(|_| is_new_or_gone || old.policies != new.policies);
            changed.extend(policies.map(|key| ObjectId::new(Kind::BackendTlsPolicy, key)));
            if old.parent != new.parent {
                changed.insert(parent.clone());
                changed.extend(new.parent.listener_sets.keys().cloned());
            }
        } else {
            // Each Ingress keeps the login of its Tunnel in an annotation.
            let all = self
                .resources
                .ingresses
                .in_namespace(&parent.key.namespace)
                .filter_map(|ingress| ingress.ours.as_ref().zip(Some(&ingress.stored)));
            let access = self.tunnel_access_text(&parent.key.namespace);
            let outdated = all.filter(|(_, stored)| is_new_or_gone || stored.tunnel_access != access);
            changed.extend(outdated.map(|(ingress, _)| ObjectId::new(Kind::Ingress, ingress.key.clone())));
        }
        for id in changed {
            self.statuses.push(id);
        }
    }

    fn gateway_api_status(&self, id: &ObjectId, merger: &Merger) -> Option<Value> {
        let resources = &self.resources;
        let reports_of = |gateway: &Key| self.reports(&ObjectId::new(Kind::Gateway, gateway.clone()));
        match id.kind {
            Kind::GatewayClass => merger.class(resources.classes.get(&id.key)?, resources.has_experimental_crds),
            Kind::Gateway => {
                let has_set_crd = resources.listener_sets.is_listed();
                merger.gateway(&self.served_gateway(&id.key)?.meta, &self.reports(id)?.parent, has_set_crd)
            }
            Kind::ListenerSet => {
                let set = resources.listener_sets.get(&id.key)?;
                let gateway = &self.reports(set.gateway.as_ref()?)?.parent;
                merger.listener_set(&set.meta, gateway, gateway.listener_sets.get(id)?)
            }
            Kind::HttpRoute | Kind::GrpcRoute | Kind::TlsRoute | Kind::TcpRoute | Kind::UdpRoute => {
                let (route, mut parents) = (resources.gateway_route(id)?, Vec::new());
                for parent in &route.route.parents {
                    let gateway = parent.target.as_ref().and_then(|target| resources.gateway_of(target));
                    let Some(gateway) = gateway.filter(|it| self.served_gateway(&it.key).is_some()) else { continue };
                    let report = self.reports(gateway)?.routes.get(id)?.first();
                    parents.push((parent.index, report.filter(|report| report.generation == route.meta.generation)?));
                }
                merger.route(route, &parents)
            }
            Kind::BackendTlsPolicy => {
                let mut ancestors = Vec::new();
                for gateway in resources.gateways.keys().filter(|key| self.served_gateway(key).is_some()) {
                    ancestors.extend(reports_of(&gateway)?.policies.get(&id.key).map(|report| (gateway, report)));
                }
                merger.tls_policy(&resources.tls_policies.get(&id.key)?.meta, &ancestors)
            }
            Kind::Tunnel | Kind::Ingress => None,
        }
    }

    fn ingress_status(&mut self, id: ObjectId) -> StatusWrite {
        self.lower_ingresses();
        let known = self.resources.ingresses.get(&id.key).cloned();
        let Some((known, wanted)) =
            known.and_then(|known| self.wanted_ingress_status(&id, &known).map(|it| (known, it)))
        else {
            return StatusWrite { id, patch: None, events: None };
        };
        let last = self.warned.remove(&id.key).unwrap_or_default();
        let warnings: Vec<Fault> = wanted.warnings.difference(&last).cloned().collect();
        if !wanted.warnings.is_empty() {
            self.warned.insert(id.key.clone(), wanted.warnings.clone());
        }
        let events = (!warnings.is_empty()).then(|| (known.stored.uid.clone(), warnings));
        let patch = match known.has_our_status() {
            true => wanted.patch(&known.stored),
            false => status::IngressStatus::default().patch(&known.stored).filter(|_| known.has_our_address),
        };
        StatusWrite { id, patch, events }
    }

    /// None until each parent of the Ingress has reported on it.
    fn wanted_ingress_status(&self, id: &ObjectId, known: &KnownIngress) -> Option<status::IngressStatus> {
        if known.ours.is_none() {
            let mut hosts = self.all_reports().filter_map(|(_, reports)| reports.stranded.get(&id.key));
            return Some(hosts.next().map(status::IngressStatus::stranded_at).unwrap_or_default());
        }
        let (namespace, home) = (&id.key.namespace, self.ingress_parent(&id.key.namespace));
        let mut wanted =
            status::IngressStatus { tunnel_access: self.tunnel_access_text(namespace), ..Default::default() };
        let routes = self.resources.ingress_routes(namespace).iter().filter(|route| route.source == *id);
        let gateway = self.ingress_gateway().filter(|_| {
            let placement = self.placement(namespace);
            routes.clone().any(|route| placement.is_for_gateway(route))
        });

        let at_home = self.reports(&home)?;
        let mut parents = Vec::from_iter(at_home.routes.get(id).map(|routes| (&at_home.parent, &routes[..], false)));
        match gateway {
            Some(gateway) if self.exists(&gateway) => {
                let reports = self.reports(&gateway)?;
                parents.push((&reports.parent, reports.routes.get(id)?, true));
            }
            Some(ObjectId { key, .. }) => {
                let message = format!(
                    "the admin has chosen Gateway {key} for Ingresses, and this install serves none of that name"
                );
                wanted.warnings.insert(Fault::new(Scope::Route, "GatewayNotFound", message));
            }
            None if parents.is_empty() => return None,
            None => {}
        }
        wanted.add_reports(&parents, self.made_for(&home).map(|tunnel| tunnel.status_or_empty()), &known.stored);
        Some(wanted)
    }

    fn tunnel_access_text(&self, namespace: &str) -> Option<String> {
        self.tunnel_access(namespace).and_then(|access| serde_json::to_string(&access).ok())
    }
}
