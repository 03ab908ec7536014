//! Plans one reconciliation of a parent: translates it if need be, and decides what to write.

use std::{collections::BTreeSet, sync::Arc};

use chrono::{DateTime, TimeDelta, Utc};
use kube::ResourceExt;

use super::{ParentState, State, delivery::StoredTable, tunnel::TunnelWrite};
use crate::{
    controller::{ClaimRequests, ClaimResults, FromTranslator},
    resource::{Hostname, Reason, RouterSpec, Tunnel},
    routing::{
        model::{Fault, Key, Kind, ObjectId, Scope},
        resources::Dependency,
        translate::{Inputs, Missing, Previous, Translation, translate},
    },
    wire::AuditEvent,
};

/// The ledger answers at once, unless the controller has yet to start. Closing a route must not wait for the start.
const LEDGER_WAIT: TimeDelta = TimeDelta::milliseconds(500);
/// A router's Lease is cleared of the pods that have gone once it names this many.
const MAX_FORMER_PODS: usize = 20;

#[derive(Default)]
pub struct Plan {
    /// Written first, so that a path closes at once and a new hostname's first visitor finds its route.
    pub router: Option<RouterObjects>,
    pub tunnel: Option<TunnelWrite>,
    /// What a Gateway's new table changes for its hostnames.
    pub audit: Vec<(Hostname, AuditEvent)>,
    /// When to plan again if nothing happens before.
    pub due_at: Option<DateTime<Utc>>,
}

/// What a Tunnel's router needs.
pub struct RouterObjects {
    pub tunnel: Arc<Tunnel>,
    /// Gives the objects their labels and annotations.
    pub spec: RouterSpec,
    pub table: StoredTable,
    /// The ports of the router's Service. Empty if the router has no address inside the cluster.
    pub ports: BTreeSet<u16>,
    /// The namespaces whose endpoints the router must be able to read.
    pub backend_namespaces: BTreeSet<String>,
    /// The pods that have gone, whose confirmations are to be removed from the Lease.
    pub former_pods: Vec<String>,
}

/// How a plan's writes went.
#[derive(Clone, Default, PartialEq)]
pub struct WriteResults {
    /// None if the plan had nothing to write for the router.
    pub router: Option<Result<RouterWritten, Fault>>,
    /// Why the Tunnel could not be written.
    pub tunnel: Option<Fault>,
}

#[derive(Clone, PartialEq)]
pub struct RouterWritten {
    pub revision: u64,
    pub cluster_ip: Option<String>,
}

/// A parent cannot be translated yet.
struct Waiting {
    /// When to try again if no event comes first.
    until: Option<DateTime<Utc>>,
}

impl State {
    /// `read_table` is called once for each Tunnel.
    pub fn plan(
        &mut self,
        id: &ObjectId,
        now: DateTime<Utc>,
        read_table: impl FnOnce(&Tunnel) -> Option<StoredTable>,
    ) -> Plan {
        if !self.resources.is_known() {
            return Plan::default();
        }
        self.lower_ingresses();
        if !self.exists(id) {
            return self.retire(id);
        }
        let mut parent_state = self.parents.remove(id).unwrap_or_default();
        let tunnel = self.made_for(id).cloned();
        if let Some(tunnel) = &tunnel
            && parent_state.delivery.follow(tunnel, || read_table(tunnel))
        {
            parent_state.is_current = false;
            parent_state.requests = None;
            parent_state.summary = None;
            parent_state.last_writes = WriteResults::default();
        }
        if parent_state.translation.as_ref().and_then(Translation::changes_at).is_some_and(|at| at <= now) {
            parent_state.is_current = false;
        }

        let had_files = file_reads(&parent_state);
        let translated = if parent_state.is_current {
            Ok(())
        } else {
            self.translate(id, &mut parent_state, tunnel.as_deref(), now)
        };
        let plan = match translated {
            Ok(()) => self.plan_writes(id, &mut parent_state, tunnel, now),
            Err(Waiting { until }) => Plan { due_at: until, ..Plan::default() },
        };
        let has_dropped_a_file = had_files.iter().any(|dependency| !parent_state.reads.contains(dependency));
        self.parents.insert(id.clone(), parent_state);
        if has_dropped_a_file {
            self.forget_unused_files();
        }
        plan
    }

    pub fn finish(&mut self, id: &ObjectId, outcome: WriteResults) {
        let Some(parent_state) = self.parents.get_mut(id) else { return };
        let last = parent_state.last_writes.clone();
        match &outcome.router {
            Some(Ok(written)) => parent_state.delivery.written = Some(written.revision),
            Some(Err(_)) => parent_state.delivery.must_write = true,
            None => {}
        }
        if outcome.tunnel.is_some() {
            parent_state.tunnel_write = None;
        }
        parent_state.last_writes =
            WriteResults { router: outcome.router.or(last.router.clone()), tunnel: outcome.tunnel };
        if parent_state.last_writes != last {
            self.wake(id.clone());
        }
    }

    fn translate(
        &mut self,
        id: &ObjectId,
        parent_state: &mut ParentState,
        tunnel: Option<&Tunnel>,
        now: DateTime<Utc>,
    ) -> Result<(), Waiting> {
        let (parent, routes) = self.assemble(id).ok_or(Waiting { until: None })?;
        if routes.iter().any(|route| route.is_outline) {
            self.list_routes();
            return Err(Waiting { until: None });
        }
        let unanswered = ClaimResults::default();
        let waits_until = parent_state.asked_at.unwrap_or(now) + LEDGER_WAIT;
        let (delivery, departed_since) = (&parent_state.delivery, &parent_state.departed_since);
        let inputs = Inputs {
            config: &self.config,
            default_logins: Inputs::default_logins(&self.config),
            resources: &self.resources,
            parent: &parent,
            routes: &routes,
            tunnel,
            previous: Previous { table: &delivery.table, stored_bytes: delivery.stored.bytes.len(), departed_since },
            claims: tunnel.and_then(|tunnel| self.claims.get(&tunnel.id())).unwrap_or(&unanswered),
            may_wait_for_claims: tunnel.is_some_and(|tunnel| tunnel.deleted_at().is_none()) && now < waits_until,
            now,
            reads: Default::default(),
            has_unread_file: Default::default(),
        };
        let outcome = translate(&inputs, &mut parent_state.cache);
        let answered = inputs.claims.requests.clone();
        parent_state.reads = inputs.reads.into_inner().into_iter().collect();

        let translation = match outcome {
            Ok(translation) => translation,
            Err(Missing::Files) => {
                for dependency in file_reads(parent_state) {
                    parent_state.cache.invalidate(dependency.clone());
                    let Dependency::File(file) = dependency else { continue };
                    self.resources.files.entry(file).or_default();
                }
                return Err(Waiting { until: Some(now) });
            }
            Err(Missing::Claims(requests)) => {
                if let Some(tunnel) = tunnel {
                    self.ask_ledger(parent_state, tunnel, requests);
                }
                parent_state.asked_at.get_or_insert(now);
                return Err(Waiting { until: Some(waits_until) });
            }
        };
        if parent.is_a_gateway() {
            if let Some(tunnel) = tunnel {
                self.ask_ledger(parent_state, tunnel, translation.requests.clone());
            }
            if translation.requests == answered {
                parent_state.asked_at = None;
            }
        }
        parent_state.departed_since =
            translation.departures.iter().map(|(name, it)| (name.clone(), it.since)).collect();
        parent_state.translation = Some(translation);
        parent_state.is_current = true;
        Ok(())
    }

    fn ask_ledger(&mut self, parent_state: &mut ParentState, tunnel: &Tunnel, requests: Arc<ClaimRequests>) {
        if parent_state.requests.as_ref() != Some(&requests) {
            parent_state.requests = Some(requests.clone());
            self.outbox.messages.push((tunnel.id(), FromTranslator::Claims(requests)));
        }
    }

    fn plan_writes(
        &mut self,
        id: &ObjectId,
        parent_state: &mut ParentState,
        tunnel: Option<Arc<Tunnel>>,
        now: DateTime<Utc>,
    ) -> Plan {
        let Some(translation) = parent_state.translation.take() else { return Plan::default() };
        let mut plan = Plan { due_at: translation.changes_at(), ..Plan::default() };
        let mut is_settled = true;
        let mut has_changed = false;
        if let Some(tunnel) = &tunnel {
            let last = parent_state.delivery.table.clone();
            has_changed = parent_state.delivery.update(tunnel, &translation.table, now).unwrap_or_else(|error| {
                tracing::error!(parent = %id, %error, "cannot encode a table");
                false
            });
            if has_changed && translation.parent.is_a_gateway() {
                plan.audit = translation.audit(&last, parent_state.delivery.stored.revision);
            }
            // The room in a table is estimated with caution, so more routes may fit once its real size is known.
            is_settled = !(has_changed && translation.is_full());
            plan.router = self.deliver(parent_state, &translation, tunnel);
            self.summarize(parent_state, &translation, tunnel);
        }

        let (write, obstacle) = self.tunnel_write(id, &translation, tunnel.as_deref());
        if write.is_none() {
            parent_state.last_writes.tunnel = None;
        }
        plan.tunnel = write.filter(|write| parent_state.tunnel_write.as_ref() != Some(write));
        parent_state.tunnel_write = plan.tunnel.clone().or(parent_state.tunnel_write.take());

        // A new table's write is followed by another plan, so the reports wait for that one. They never wait twice in a
        // row, or steady changes would put them off for ever.
        parent_state.has_put_off_reports = has_changed && !parent_state.has_put_off_reports;
        if !is_settled {
            parent_state.is_current = false;
            plan.due_at = Some(now);
        } else if id.has_generated_tunnel() && !parent_state.has_put_off_reports {
            let due_at = self.report(id, parent_state, &translation, tunnel.as_deref(), obstacle, now);
            plan.due_at = plan.due_at.into_iter().chain(due_at).min();
        }
        parent_state.translation = Some(translation);
        plan
    }

    fn deliver(
        &self,
        parent_state: &mut ParentState,
        translation: &Translation,
        tunnel: &Arc<Tunnel>,
    ) -> Option<RouterObjects> {
        let (namespace, name) = (tunnel.namespace_name(), tunnel.name_any());
        let pods = self.resources.pods.in_namespace(namespace).filter(|pod| pod.tunnel == name);
        let confirmations = self.resources.confirmations.get(&Key::new(namespace, &tunnel.router_name()));
        let confirmed_by = |pod: &String| confirmations.and_then(|all| all.get(pod).copied()).unwrap_or_default();
        parent_state.delivery.confirm(pods.clone().map(|pod| pod.least_revision.max(confirmed_by(&pod.name))));

        // A pod that is still starting may have confirmed the latest table, and keeps that confirmation.
        let outdated = confirmations
            .into_iter()
            .flat_map(|all| all.iter())
            .filter(|(_, revision)| **revision < parent_state.delivery.confirmed);
        let former = outdated.filter(|(former, _)| pods.clone().all(|pod| pod.name != **former));
        let former_pods: Vec<String> = former.map(|(pod, _)| pod.clone()).collect();
        let former_pods = if former_pods.len() < MAX_FORMER_PODS { Vec::new() } else { former_pods };

        let (parent, delivery) = (&translation.parent, &mut parent_state.delivery);
        // The garbage collector removes a deleted Tunnel's objects, and they must not be made again.
        delivery.must_write &= tunnel.deleted_at().is_none() || delivery.written != Some(delivery.stored.revision);
        let listeners = delivery.table.listeners.iter().filter(|_| parent.has_cluster_address());
        (std::mem::take(&mut delivery.must_write) || !former_pods.is_empty()).then(|| RouterObjects {
            tunnel: tunnel.clone(),
            spec: parent.router.clone().unwrap_or_default(),
            table: delivery.stored.clone(),
            ports: listeners.map(|listener| listener.port).collect(),
            backend_namespaces: delivery.table.followed_namespaces().into_iter().map(Into::into).collect(),
            former_pods,
        })
    }

    /// The write that the parent's Tunnel needs, and why the parent cannot have a Tunnel.
    fn tunnel_write(
        &self,
        id: &ObjectId,
        translation: &Translation,
        tunnel: Option<&Tunnel>,
    ) -> (Option<TunnelWrite>, Option<Fault>) {
        let (key, is_idle) = (id.tunnel_key(), id.kind == Kind::Ingress && translation.is_idle());
        let obstacle = |reason: &'static str, message: String| (None, Some(Fault::new(Scope::Route, reason, message)));
        match (tunnel, self.resources.tunnels.get(&key)) {
            _ if !id.has_generated_tunnel() => (None, None),
            (_, Some(found)) if found.deleted_at().is_some() => {
                obstacle(Reason::Creating.as_str(), format!("waiting for the last Tunnel {} to go", key.name))
            }
            (Some(tunnel), _) if is_idle => (Some(TunnelWrite::delete(tunnel)), None),
            (Some(tunnel), _) => (TunnelWrite::update(translation, tunnel), None),
            (None, Some(_)) => {
                let purpose = if id.kind == Kind::Gateway { "this Gateway" } else { "Ingresses" };
                obstacle(
                    "TunnelNameTaken",
                    format!("Tunnel {} was not made for {purpose}: give that one another name", key.name),
                )
            }
            (None, None) if is_idle || translation.refusal().is_some() => (None, None),
            (None, None) => {
                let access = self.tunnel_access(&key.namespace).filter(|_| id.kind == Kind::Ingress);
                (Some(TunnelWrite::create(translation, &self.config.settings.class_name, access)), None)
            }
        }
    }

    /// A Gateway's Tunnel goes when the Gateway is no longer this install's.
    fn retire(&mut self, id: &ObjectId) -> Plan {
        let is_sure = self.config.settings.gateway_class.is_none() || self.resources.gateways.is_listed();
        let left = self.made_for(id).filter(|tunnel| is_sure && tunnel.deleted_at().is_none());
        let plan = Plan { tunnel: left.map(|tunnel| TunnelWrite::delete(tunnel)), ..Plan::default() };
        let Some(mut parent_state) = self.parents.remove(id) else { return plan };
        self.count_closed(&mut parent_state, Vec::new());
        self.queue_statuses(id, parent_state.reports.as_ref(), None);
        if !file_reads(&parent_state).is_empty() {
            self.forget_unused_files();
        }
        if plan.tunnel.is_some() {
            // The parent is reconciled again until its Tunnel is deleted.
            self.parents.insert(id.clone(), ParentState::default());
        } else {
            self.outbox.deleted_parents.push(id.clone());
        }
        plan
    }

    fn forget_unused_files(&mut self) {
        let is_read = |file: &Dependency| self.parents.values().any(|parent_state| parent_state.reads.contains(file));
        self.resources.files.retain(|id, _| is_read(&Dependency::File(id.clone())));
    }
}

fn file_reads(parent_state: &ParentState) -> Vec<Dependency> {
    parent_state.reads.iter().filter(|dependency| matches!(dependency, Dependency::File(_))).cloned().collect()
}
