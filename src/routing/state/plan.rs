//! One reconciliation of a parent: what is to be written, and what the controller and the objects are told.

use std::{collections::BTreeSet, sync::Arc};

use chrono::{DateTime, TimeDelta, Utc};
use kube::ResourceExt;

use super::{Memory, State, delivery::StoredTable, tunnel::TunnelWrite};
use crate::{
    controller::{ClaimRequests, ClaimResults, FromTranslator, RouteSummary, TableSummary},
    resource::{Hostname, Problem, Reason, RouterSpec, Tunnel, TunnelStatus},
    routing::{
        model::{Fault, Key, Kind, ObjectId, Scope},
        resources::Dependency,
        translate::{Inputs, Missing, Previous, Progress, RouteReport, Translation, translate},
    },
};

/// The ledger answers at once, unless the controller has yet to start. Closing a route must not wait for that.
const LEDGER_WAIT: TimeDelta = TimeDelta::milliseconds(500);
/// How long a status waits for the pods to confirm a table, so that a quick change costs one write and not two.
const CONFIRMATION_WAIT: TimeDelta = TimeDelta::seconds(1);
/// A router's Lease is cleared of the pods that have gone once it names this many of them.
const MAX_FORMER_PODS: usize = 20;

#[derive(Default)]
pub struct Plan {
    /// These come first: a table closes a path at once, and is ready for a new hostname's first visitor.
    pub router: Option<RouterObjects>,
    pub tunnel: Option<TunnelWrite>,
    /// When to plan again if nothing happens before.
    pub due_at: Option<DateTime<Utc>>,
}

/// What a Tunnel's router needs.
pub struct RouterObjects {
    pub tunnel: Arc<Tunnel>,
    /// For its labels and annotations.
    pub spec: RouterSpec,
    pub table: StoredTable,
    /// Those of its address inside the cluster, if it has one.
    pub ports: BTreeSet<u16>,
    /// Those whose endpoints it must be able to read.
    pub backend_namespaces: BTreeSet<String>,
    /// Those whose confirmations are to be removed.
    pub former_pods: Vec<String>,
}

/// How a plan's writes went.
#[derive(Clone, Default, PartialEq)]
pub struct Outcome {
    /// Ok with the revision that is stored, and the router's address inside the cluster.
    pub router: Option<Result<(u64, Option<String>), Fault>>,
    pub tunnel: Option<Fault>,
}

impl State {
    /// `read_table` is asked once for each Tunnel.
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
        let (mut memory, tunnel) = (self.parents.remove(id).unwrap_or_default(), self.made_for(id).cloned());
        if let Some(tunnel) = &tunnel
            && memory.delivery.follow(tunnel, || read_table(tunnel))
        {
            (memory.is_current, memory.requests, memory.summary) = (false, None, None);
            memory.outcome = Outcome::default();
        }
        if memory.translation.as_ref().and_then(Translation::changes_at).is_some_and(|at| at <= now) {
            memory.is_current = false;
        }

        let had_files = file_reads(&memory);
        let plan = match memory.is_current {
            true => Ok(()),
            false => self.translate(id, &mut memory, tunnel.as_deref(), now),
        };
        let plan = plan.map_or_else(
            |due_at| Plan { due_at, ..Plan::default() },
            |()| self.carry_out(id, &mut memory, tunnel, now),
        );
        let has_dropped_a_file = had_files.iter().any(|dependency| !memory.reads.contains(dependency));
        self.parents.insert(id.clone(), memory);
        if has_dropped_a_file {
            self.forget_unused_files();
        }
        plan
    }

    pub fn finish(&mut self, id: &ObjectId, outcome: Outcome) {
        let Some(memory) = self.parents.get_mut(id) else { return };
        let last = memory.outcome.clone();
        match &outcome.router {
            Some(Ok((revision, _))) => memory.delivery.written = Some(*revision),
            Some(Err(_)) => memory.delivery.must_write = true,
            None => {}
        }
        memory.tunnel_write.take_if(|_| outcome.tunnel.is_some());
        memory.outcome = Outcome { router: outcome.router.or(last.router.clone()), tunnel: outcome.tunnel };
        if memory.outcome != last {
            self.wake(id.clone());
        }
    }

    /// Err, perhaps with when to try again, while something is missing.
    fn translate(
        &mut self,
        id: &ObjectId,
        memory: &mut Memory,
        tunnel: Option<&Tunnel>,
        now: DateTime<Utc>,
    ) -> Result<(), Option<DateTime<Utc>>> {
        let (parent, routes) = self.assemble(id).ok_or(None)?;
        if routes.iter().any(|route| route.is_outline) {
            self.list_routes();
            return Err(None);
        }
        let (unanswered, waits_until) = (ClaimResults::default(), memory.asked_at.unwrap_or(now) + LEDGER_WAIT);
        let (delivery, departed_since) = (&memory.delivery, &memory.departed_since);
        let inputs = Inputs {
            config: &self.config,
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
        let (outcome, answered) = (translate(&inputs, &mut memory.memo), inputs.claims.requests.clone());
        memory.reads = inputs.reads.into_inner().into_iter().collect();

        let translation = match outcome {
            Ok(translation) => translation,
            Err(Missing::Files) => {
                for dependency in file_reads(memory) {
                    memory.memo.invalidate(dependency.clone());
                    let Dependency::File(file) = dependency else { continue };
                    self.resources.files.entry(file).or_default();
                }
                return Err(Some(now));
            }
            Err(Missing::Claims(requests)) => {
                self.ask_ledger(memory, tunnel, &requests);
                memory.asked_at.get_or_insert(now);
                return Err(Some(waits_until));
            }
        };
        if parent.is_a_gateway() {
            self.ask_ledger(memory, tunnel, &translation.requests);
            memory.asked_at.take_if(|_| translation.requests == *answered);
        }
        memory.departed_since = translation.departures.iter().map(|(name, it)| (name.clone(), it.since)).collect();
        (memory.translation, memory.is_current) = (Some(translation), true);
        Ok(())
    }

    fn ask_ledger(&mut self, memory: &mut Memory, tunnel: Option<&Tunnel>, requests: &ClaimRequests) {
        if let Some(tunnel) = tunnel.filter(|_| memory.requests.as_deref() != Some(requests)) {
            let requests = memory.requests.insert(requests.clone().into()).clone();
            self.outbox.messages.push((tunnel.id(), FromTranslator::Claims(requests)));
        }
    }

    fn carry_out(
        &mut self,
        id: &ObjectId,
        memory: &mut Memory,
        tunnel: Option<Arc<Tunnel>>,
        now: DateTime<Utc>,
    ) -> Plan {
        let Some(translation) = memory.translation.take() else { return Plan::default() };
        let mut plan = Plan { due_at: translation.changes_at(), ..Plan::default() };
        let (mut is_settled, mut has_changed) = (true, false);
        if let Some(tunnel) = &tunnel {
            if translation.needs_router() || memory.delivery.has_table() {
                has_changed = memory.delivery.update(tunnel, &translation.table, now).unwrap_or_else(|error| {
                    tracing::error!(parent = %id, %error, "cannot encode a table");
                    false
                });
                // Room is reckoned with care, so more routes may fit once the table's real size is known.
                is_settled = !(has_changed && translation.is_full());
                plan.router = self.deliver(memory, &translation, tunnel);
            }
            self.summarize(memory, &translation, tunnel);
        }

        let (write, obstacle) = self.tunnel_write(id, &translation, tunnel.as_deref());
        memory.outcome.tunnel.take_if(|_| write.is_none());
        plan.tunnel = write.filter(|write| memory.tunnel_write.as_ref() != Some(write));
        memory.tunnel_write = plan.tunnel.clone().or(memory.tunnel_write.take());

        // A new table does not wait for the reports, since its write brings another plan. Steady changes must not put
        // the reports off for ever.
        memory.has_put_off_reports = has_changed && !memory.has_put_off_reports;
        if !is_settled {
            (memory.is_current, plan.due_at) = (false, Some(now));
        } else if id.makes_its_tunnel() && !memory.has_put_off_reports {
            let due_at = self.report(id, memory, &translation, (tunnel.as_deref(), obstacle), now);
            plan.due_at = plan.due_at.into_iter().chain(due_at).min();
        }
        memory.translation = Some(translation);
        plan
    }

    fn deliver(&self, memory: &mut Memory, translation: &Translation, tunnel: &Arc<Tunnel>) -> Option<RouterObjects> {
        let (namespace, name) = (tunnel.namespace_name(), tunnel.name_any());
        let pods = self.resources.pods.in_namespace(namespace).filter(|pod| pod.tunnel == name);
        let confirmations = self.resources.confirmations.get(&Key::new(namespace, &tunnel.router_name()));
        let confirmed_by = |pod: &String| confirmations.and_then(|all| all.get(pod).copied()).unwrap_or_default();
        memory.delivery.confirm(pods.clone().map(|pod| pod.least_revision.max(confirmed_by(&pod.name))));

        // A pod that is still starting has confirmed the latest table.
        let outdated = confirmations
            .into_iter()
            .flat_map(|all| all.iter())
            .filter(|(_, revision)| **revision < memory.delivery.confirmed);
        let former = outdated.filter(|(former, _)| pods.clone().all(|pod| pod.name != **former));
        let former_pods: Vec<String> = former.map(|(pod, _)| pod.clone()).collect();
        let former_pods = if former_pods.len() < MAX_FORMER_PODS { Vec::new() } else { former_pods };

        let (parent, delivery) = (&translation.parent, &mut memory.delivery);
        // What goes with a deleted Tunnel is not made again.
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

    fn summarize(&mut self, memory: &mut Memory, translation: &Translation, tunnel: &Tunnel) {
        let delivery = &memory.delivery;
        let mut hostnames = translation.hostname_summaries();
        for (name, summary) in &mut hostnames {
            summary.is_pending = summary.stream.is_none() && delivery.is_pending(Some(name));
        }
        let trouble = memory.outcome.router.as_ref().and_then(|outcome| outcome.as_ref().err());
        let table = delivery.has_table().then(|| TableSummary {
            written: delivery.written,
            confirmed: delivery.confirmed,
            trouble: trouble.map(|it| Problem::new(it.reason.parse().unwrap_or(Reason::KubernetesError), &it.message)),
            unenforced: delivery.unenforced.clone(),
        });
        let names = self.claims.get(&tunnel.id()).and_then(|claims| claims.names.clone());
        let summary = RouteSummary {
            names: names.filter(|_| translation.parent.router.is_none()),
            hostnames,
            table,
            degraded: translation.degradation(),
            ignored_annotations: translation.ignored_annotations(),
        };
        if memory.summary.as_deref() != Some(&summary) {
            let summary = memory.summary.insert(summary.into()).clone();
            self.outbox.messages.push((tunnel.id(), FromTranslator::Routes(summary)));
        }
    }

    /// With what keeps the parent from having a Tunnel.
    fn tunnel_write(
        &self,
        id: &ObjectId,
        translation: &Translation,
        tunnel: Option<&Tunnel>,
    ) -> (Option<TunnelWrite>, Option<Fault>) {
        let (key, is_idle) = (id.tunnel_key(), id.kind == Kind::Ingress && translation.is_idle());
        let obstacle = |reason: &'static str, message: String| (None, Some(Fault::new(Scope::Route, reason, message)));
        match (tunnel, self.resources.tunnels.get(&key)) {
            _ if !id.makes_its_tunnel() => (None, None),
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

    /// Returns when the reports will change by themselves.
    fn report(
        &mut self,
        id: &ObjectId,
        memory: &mut Memory,
        translation: &Translation,
        (tunnel, obstacle): (Option<&Tunnel>, Option<Fault>),
        now: DateTime<Utc>,
    ) -> Option<DateTime<Utc>> {
        let (unseen, unanswered) = (TunnelStatus::default(), ClaimResults::default());
        let (delivery, Outcome { router, tunnel: refusal }) = (&memory.delivery, memory.outcome.clone());
        let mut reports = translation.reports(&Progress {
            config: &self.config,
            status: tunnel.map_or(&unseen, Tunnel::state),
            claims: tunnel.and_then(|tunnel| self.claims.get(&tunnel.id())).unwrap_or(&unanswered),
            is_pending: &|name: Option<&Hostname>| delivery.is_pending(name),
            cluster_ip: router.clone().and_then(|outcome| outcome.ok()?.1),
            trouble: obstacle.or(refusal).or(router.and_then(Result::err)),
            now,
        });

        let waits_until = delivery.changed_at.map(|at| at + CONFIRMATION_WAIT).filter(|&until| now < until);
        let is_pending = |reports: &Vec<_>| reports.iter().any(|it: &RouteReport| it.is_pending);
        let held_back: Vec<ObjectId> = reports
            .routes
            .iter()
            .filter(|(_, it)| waits_until.is_some() && is_pending(it))
            .map(|(id, _)| id.clone())
            .collect();
        for route in &held_back {
            match memory.reports.as_ref().and_then(|last| last.routes.get(route)) {
                Some(last) => reports.routes.insert(route.clone(), last.clone()),
                None => reports.routes.remove(route),
            };
        }

        let counted = translation.closed_routes().into_iter().map(|(route, fault)| (route.kind.as_str(), fault.reason));
        self.count_closed(memory, counted.collect());
        let due_at = reports.changes_at.into_iter().chain(waits_until.filter(|_| !held_back.is_empty())).min();
        self.queue_statuses(id, memory.reports.as_ref(), Some(&reports));
        memory.reports = Some(reports);
        due_at
    }

    fn count_closed(&self, memory: &mut Memory, labels: Vec<(&'static str, &'static str)>) {
        if labels != memory.counted {
            memory.counted.iter().for_each(|&(kind, reason)| self.metrics.count_closed_routes(kind, reason, -1));
            labels.iter().for_each(|&(kind, reason)| self.metrics.count_closed_routes(kind, reason, 1));
            memory.counted = labels;
        }
    }

    /// A Gateway's Tunnel goes when the Gateway is no longer this install's.
    fn retire(&mut self, id: &ObjectId) -> Plan {
        let is_sure = self.config.settings.gateway_class.is_none() || self.resources.gateways.is_listed();
        let left = self.made_for(id).filter(|tunnel| is_sure && tunnel.deleted_at().is_none());
        let plan = Plan { tunnel: left.map(|tunnel| TunnelWrite::delete(tunnel)), ..Plan::default() };
        let Some(mut memory) = self.parents.remove(id) else { return plan };
        self.count_closed(&mut memory, Vec::new());
        self.queue_statuses(id, memory.reports.as_ref(), None);
        if !file_reads(&memory).is_empty() {
            self.forget_unused_files();
        }
        match plan.tunnel {
            // It stays due until that is done.
            Some(_) => drop(self.parents.insert(id.clone(), Memory::default())),
            None => self.outbox.retired.push(id.clone()),
        }
        plan
    }

    fn forget_unused_files(&mut self) {
        let is_read = |file: &Dependency| self.parents.values().any(|memory| memory.reads.contains(file));
        self.resources.files.retain(|id, _| is_read(&Dependency::File(id.clone())));
    }
}

fn file_reads(memory: &Memory) -> Vec<Dependency> {
    memory.reads.iter().filter(|dependency| matches!(dependency, Dependency::File(_))).cloned().collect()
}
