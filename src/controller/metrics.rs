//! The controller's Prometheus metrics.

use std::{sync::Arc, time::Duration};

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};

use crate::resource::{ConditionType, Phase, Reason, StopReason, Tunnel};

/// A family of metrics with one label.
type Labelled<M> = Family<[(&'static str, String); 1], M>;

#[derive(Clone)]
pub struct Metrics {
    leader: Gauge,
    active: Labelled<Gauge>,
    not_ready: Labelled<Gauge>,
    disconnected: Gauge,
    routes_closed: Family<[(&'static str, &'static str); 2], Gauge>,
    cleanups_pending: Gauge,
    created: Counter,
    stopped: Labelled<Counter>,
    cleanup_failures: Labelled<Counter>,
    step_time: Histogram,
    step_errors: Counter,
    pub(super) cloudflare_up: Gauge,
    pub(super) drift: Counter,
    pub(super) orphans: Gauge,
    pub(super) swept: Counter,
}

impl Metrics {
    /// The registry adds `_total` to each counter's name.
    pub fn register(registry: &mut Registry) -> Self {
        fn register_default<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let step_time = Histogram::new(exponential_buckets(0.001, 4.0, 9));
        registry.register("reconcile_duration_seconds", "How long a step for one Tunnel took", step_time.clone());
        let metrics = Self {
            leader: register_default(registry, "leader", "1 on the replica that leads"),
            active: register_default(
                registry,
                "tunnels_active_total",
                "Active Tunnels, by owner if the admin allows that",
            ),
            not_ready: register_default(
                registry,
                "tunnels_not_ready",
                "Tunnels that are neither ready nor stopping, by reason",
            ),
            disconnected: register_default(
                registry,
                "tunnels_disconnected",
                "Tunnels with no connected cloudflared pod",
            ),
            routes_closed: register_default(
                registry,
                "routes_closed",
                "Ingresses and HTTPRoutes that serve nothing, by kind and reason",
            ),
            cleanups_pending: register_default(
                registry,
                "cleanup_jobs_pending",
                "Deleted Tunnels that are not yet cleaned up",
            ),
            created: register_default(registry, "tunnels_created", "Tunnels that became Active"),
            stopped: register_default(registry, "tunnels_stopped", "Tunnels that were cleaned up, by why they stopped"),
            cleanup_failures: register_default(
                registry,
                "cleanup_jobs_failed",
                "Failed attempts at cleanup, by reason",
            ),
            step_errors: register_default(registry, "reconcile_errors", "Steps that the API server did not answer"),
            cloudflare_up: register_default(
                registry,
                "cloudflare_up",
                "1 if this replica's last resync with Cloudflare succeeded",
            ),
            drift: register_default(
                registry,
                "drift_detected",
                "Times that a Tunnel's resources in Cloudflare looked changed",
            ),
            orphans: register_default(
                registry,
                "orphans",
                "This install's resources in Cloudflare whose Tunnel is gone",
            ),
            swept: register_default(registry, "orphans_deleted", "Orphans that the sweep deleted"),
            step_time,
        };
        // A series that starts at zero shows its first increment as an increase.
        for reason in
            [StopReason::UserRequested, StopReason::StaleLease, StopReason::TtlExpired, StopReason::SessionEnded]
        {
            metrics.stopped.get_or_create_owned(&by_reason(reason.as_str()));
        }
        for reason in ["active_connections", "deletion_failed"] {
            metrics.cleanup_failures.get_or_create_owned(&by_reason(reason));
        }
        metrics
    }

    /// Sets the gauges from the Tunnels that exist now. Old labels are cleared, so series never outnumber Tunnels.
    pub(super) fn count_tunnels(&self, leading: bool, names_owners: bool, tunnels: &[Arc<Tunnel>]) {
        self.leader.set(leading.into());
        self.active.clear();
        self.not_ready.clear();
        let (stopping, live): (Vec<_>, Vec<_>) = tunnels.iter().partition(|tunnel| tunnel.deleted_at().is_some());
        self.cleanups_pending.set(stopping.len() as i64);
        // Ready gives only the first problem, which may be that of one hostname.
        let connectors =
            live.iter().filter_map(|tunnel| tunnel.status_or_empty().condition(ConditionType::ConnectorReady));
        self.disconnected.set(connectors.filter(|it| it.reason == Reason::ConnectorNotReady).count() as i64);
        for tunnel in live {
            let status = tunnel.status_or_empty();
            if status.phase == Some(Phase::Active) {
                let owner = tunnel.spec.owner.clone().filter(|_| names_owners);
                self.active.get_or_create(&[("user", owner.unwrap_or_default())]).inc();
            }
            if let Some(ready) = status.condition(ConditionType::Ready).filter(|ready| ready.status != "True") {
                self.not_ready.get_or_create(&by_reason(&ready.reason)).inc();
            }
        }
    }

    pub fn count_closed_routes(&self, kind: &'static str, reason: &'static str, change: i64) {
        self.routes_closed.get_or_create(&[("kind", kind), ("reason", reason)]).inc_by(change);
    }

    /// Called when a term of leadership ends, so that only the leader reports closed routes.
    pub fn forget_closed_routes(&self) {
        self.routes_closed.clear();
    }

    pub(super) fn count_step(&self, took: Duration, failed: bool) {
        self.step_time.observe(took.as_secs_f64());
        self.step_errors.inc_by(failed.into());
    }

    pub(super) fn count_created(&self) {
        self.created.inc();
    }

    pub(super) fn count_stopped(&self, reason: &str) {
        self.stopped.get_or_create(&by_reason(reason)).inc();
    }

    pub(super) fn count_cleanup_failure(&self, reason: &str) {
        self.cleanup_failures.get_or_create(&by_reason(reason)).inc();
    }
}

fn by_reason(reason: &str) -> [(&'static str, String); 1] {
    [("reason", reason.into())]
}
