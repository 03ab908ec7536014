//! Makes Cloudflare and the cluster match the Tunnels. Only the leader runs it.
//!
//! ```text
//!  watches ─► reconcile ─► serve: admission ► targets ► plan ► remote ► workload ► report
//!     ▲           └──────► stop:  remote ► workload ► finalizer
//!     │
//!  survey ─► sweep         compares Cloudflare with the Tunnels, in bulk
//!  reaper                  deletes the Tunnels whose lease has lapsed
//!  ingress                 makes a Tunnel of each namespace's Ingresses
//! ```
//!
//! Everything that a leader remembers is in its [`term::Term`], and can be rebuilt from the
//! Tunnels' status and the marks in Cloudflare.

mod admission;
mod audit;
mod backoff;
mod ingress;
mod install_report;
mod intake;
mod inventory;
mod ledger;
mod memo;
mod mentions;
mod metrics;
mod outlook;
mod pass;
mod path_match;
mod plan;
mod reaper;
mod remote;
mod report;
mod rollback;
mod serve;
mod setback;
mod settings;
mod stop;
mod survey;
mod sweep;
mod targets;
mod term;
mod watches;
mod workload;

use std::sync::Arc;

use futures::{StreamExt, channel::mpsc, stream};
use kube::{Client, api::PatchParams};
use kube_runtime::Controller;
pub use metrics::Metrics;
pub use settings::Settings;
use tokio_util::sync::CancellationToken;

use self::{survey::Surveyor, term::Term, watches::Waker};
use crate::{
    cloudflare::Cloudflare,
    cluster::{Leadership, Tunnels},
    resource::{Domains, InstallId},
    store::Store,
};

const FIELD_MANAGER: &str = "tunnel-operator";

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() }
}

/// What lasts from one term of leadership to the next.
pub struct Operator {
    pub settings: Settings,
    pub domains: Domains,
    pub install: InstallId,
    /// The operator's own.
    pub namespace: String,
    pub client: Client,
    /// For the reaper, whose calls must not wait behind a burst of reconciles.
    pub lease_client: Client,
    pub tunnels: Arc<Tunnels>,
    pub cloudflare: Cloudflare,
    pub leadership: Leadership,
    pub metrics: Metrics,
    pub store: Arc<Store>,
}

impl Operator {
    pub fn refresh_metrics(&self) {
        self.cloudflare.refresh_metrics();
        // Only the leader counts Tunnels, so that a sum over the replicas is right.
        let leading = self.leadership.is_held();
        self.metrics.count_tunnels(leading, &if leading { self.tunnels.ours() } else { Vec::new() });
    }
}

/// Acts as the leader until `shutdown`, then finishes the passes in hand. Dropping it stops them all.
pub async fn lead(operator: Arc<Operator>, shutdown: CancellationToken, on_started: impl Fn()) {
    // The last leader's claims are in the Tunnels' status, and a lagging cache would miss some.
    if shutdown.run_until_cancelled(operator.tunnels.catch_up()).await.is_none() {
        return;
    }
    let changes = operator.tunnels.changes();
    // Unbounded, but drained at once into the scheduler, which keeps one entry for each Tunnel.
    let (wake, woken) = mpsc::unbounded();
    let waker = Waker::new(operator.tunnels.clone(), wake);
    let mut watches = watches::Watches::new(&operator, waker.clone());
    let term = Arc::new(Term::begin(operator.clone(), watches.owned(), waker));

    let reconcile = async {
        let mut surveyor = Surveyor::new(&term);
        let prepare = async { tokio::join!(watches.synced(), surveyor.survey()) };
        if shutdown.run_until_cancelled(prepare).await.is_none() {
            return;
        }
        on_started();
        term.waker.wake_all();
        // No limit on passes but the intake: the clients bound the calls, and a slow Tunnel holds up no other.
        let controller = Controller::for_stream(stream::pending(), operator.tunnels.store().clone())
            .reconcile_on(woken)
            .graceful_shutdown_on(shutdown.clone().cancelled_owned())
            .run(pass::reconcile, pass::retry, term.clone());
        tokio::select! {
            () = controller.for_each(async |_| ()) => {}
            () = surveyor.run() => {}
        }
    };
    tokio::select! {
        () = reconcile => {}
        () = term.follow(changes) => {}
        () = reaper::run(&operator, &term.reaping) => {}
        () = ingress::run(&operator) => {}
    }
}
