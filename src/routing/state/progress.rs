//! Tells the controller, the statuses and the metrics how far a parent's translation has got.

use chrono::{DateTime, TimeDelta, Utc};

use super::{ParentState, State, WriteResults};
use crate::{
    controller::{ClaimResults, FromTranslator, RouteSummary, TableSummary},
    resource::{Hostname, Problem, Reason, Tunnel, TunnelStatus},
    routing::{
        model::{Fault, ObjectId},
        translate::{Progress, RouteReport, Translation},
    },
};

/// How long a status waits for the pods to confirm a table, so that a quick change costs one write and not two.
const CONFIRMATION_WAIT: TimeDelta = TimeDelta::seconds(1);

impl State {
    /// Sends the controller a summary of the routes, if that has changed.
    pub(super) fn summarize(&mut self, parent_state: &mut ParentState, translation: &Translation, tunnel: &Tunnel) {
        let delivery = &parent_state.delivery;
        let mut hostnames = translation.hostname_summaries();
        for (name, summary) in &mut hostnames {
            summary.is_pending = summary.stream.is_none() && delivery.is_pending(Some(name));
        }
        let trouble = parent_state.last_writes.router.as_ref().and_then(|outcome| outcome.as_ref().err());
        let table = delivery.has_table().then(|| TableSummary {
            written: delivery.written,
            confirmed: delivery.confirmed,
            trouble: trouble.map(|it| Problem::new(it.reason.parse().unwrap_or(Reason::KubernetesError), &it.message)),
            unenforced: delivery.unenforced.clone(),
            unpurged: delivery.unpurged.clone(),
        });
        // An Ingress or a route says so itself.
        let failing =
            self.failing.get(&tunnel.id()).and_then(|all| all.first()).filter(|_| translation.parent.router.is_none());
        let failing = failing.map(|route| Problem::new(Reason::BackendFailing, &route.cause));
        let names = self.claims.get(&tunnel.id()).and_then(|claims| claims.names.clone());
        let summary = RouteSummary {
            names: names.filter(|_| translation.parent.router.is_none()),
            hostnames,
            table,
            degraded: translation.degradation().or(failing),
            ignored_annotations: translation.ignored_annotations(),
        };
        if parent_state.summary.as_deref() != Some(&summary) {
            let summary = parent_state.summary.insert(summary.into()).clone();
            self.outbox.messages.push((tunnel.id(), FromTranslator::Routes(summary)));
        }
    }

    /// Queues the statuses whose reports have changed, and returns when the reports will change by themselves.
    /// `obstacle` is why the parent cannot have a Tunnel.
    pub(super) fn report(
        &mut self,
        id: &ObjectId,
        parent_state: &mut ParentState,
        translation: &Translation,
        tunnel: Option<&Tunnel>,
        obstacle: Option<Fault>,
        now: DateTime<Utc>,
    ) -> Option<DateTime<Utc>> {
        let unseen = TunnelStatus::default();
        let unanswered = ClaimResults::default();
        let delivery = &parent_state.delivery;
        let WriteResults { router, tunnel: refusal } = parent_state.last_writes.clone();
        let mut reports = translation.reports(&Progress {
            config: &self.config,
            status: tunnel.map_or(&unseen, Tunnel::status_or_empty),
            claims: tunnel.and_then(|tunnel| self.claims.get(&tunnel.id())).unwrap_or(&unanswered),
            is_pending: &|name: Option<&Hostname>| delivery.is_pending(name),
            failing: tunnel.and_then(|tunnel| self.failing.get(&tunnel.id())).map_or(&[], Vec::as_slice),
            cluster_ip: router.clone().and_then(|outcome| outcome.ok()?.cluster_ip),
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
            match parent_state.reports.as_ref().and_then(|last| last.routes.get(route)) {
                Some(last) => reports.routes.insert(route.clone(), last.clone()),
                None => reports.routes.remove(route),
            };
        }

        let counted = translation.closed_routes().into_iter().map(|(route, fault)| (route.kind.as_str(), fault.reason));
        self.count_closed(parent_state, counted.collect());
        let due_at = reports.changes_at.into_iter().chain(waits_until.filter(|_| !held_back.is_empty())).min();
        self.queue_statuses(id, parent_state.reports.as_ref(), Some(&reports));
        parent_state.reports = Some(reports);
        due_at
    }

    pub(super) fn count_closed(&self, parent_state: &mut ParentState, labels: Vec<(&'static str, &'static str)>) {
        if labels != parent_state.counted {
            for &(kind, reason) in &parent_state.counted {
                self.metrics.count_closed_routes(kind, reason, -1);
            }
            for &(kind, reason) in &labels {
                self.metrics.count_closed_routes(kind, reason, 1);
            }
            parent_state.counted = labels;
        }
    }
}
