//! Runs the controller and the translator, only while this replica is the leader.

use std::sync::Arc;

use futures::future::join_all;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::shutdown::SHUTDOWN_LIMIT;
use crate::{
    cluster::Election,
    controller::{self, Operator, TranslatorLink},
    routing::{self, ControllerLink},
};

/// Runs the controller during each term of leadership, until shutdown. With no `election`, this replica always leads.
///
/// `on_started` is called once the controller has started, or another replica is seen to lead.
pub async fn lead_when_elected(
    operator: &Arc<Operator>,
    election: Option<Election>,
    shutdown: &CancellationToken,
    on_started: impl Fn(),
) {
    let run_term = async || {
        tokio::select! {
            () = lead(operator, shutdown, &on_started) => {}
            () = async { shutdown.cancelled().await; tokio::time::sleep(SHUTDOWN_LIMIT).await } => {}
        }
    };
    let Some(mut election) = election else { return run_term().await };
    while !shutdown.is_cancelled() {
        if shutdown.run_until_cancelled(election.win(&on_started)).await.is_none() {
            break;
        }
        tracing::info!("leading");
        tokio::select! {
            () = run_term() => {}
            () = election.hold() => tracing::warn!("no longer leading"),
        }
        operator.metrics.forget_closed_routes();
    }
    election.resign().await;
}

/// One term of leadership: a controller and its translator for each class that is served.
async fn lead(operator: &Arc<Operator>, shutdown: &CancellationToken, on_started: impl Fn()) {
    if shutdown.run_until_cancelled(operator.tunnels.catch_up()).await.is_none() {
        return;
    }
    let tunnels = operator.tunnels.store().state();
    let class_configs: Vec<Arc<controller::Config>> = std::iter::once(&*operator.config)
        .chain(&operator.former_classes())
        .map(|config| config.holding_back(tunnels.iter().map(Arc::as_ref)).into())
        .collect();
    // Or this term would keep the first version of every Tunnel in memory.
    drop(tunnels);
    join_all(class_configs.into_iter().map(|config| run_class(operator, config, shutdown, &on_started))).await;
}

/// Runs one class's controller and translator, connected by channels, until either of them ends.
async fn run_class(
    operator: &Arc<Operator>,
    config: Arc<controller::Config>,
    shutdown: &CancellationToken,
    on_started: impl Fn(),
) {
    let (to_controller, from_translator) = mpsc::unbounded_channel();
    let (to_translator, from_controller) = mpsc::unbounded_channel();
    let translator = TranslatorLink { incoming: from_translator, outgoing: to_translator };
    let controller = ControllerLink {
        incoming: from_controller,
        outgoing: to_controller,
        failing: operator.failing_routes.subscribe(),
    };
    let client = operator.translator_client.clone();
    let tunnels = operator.tunnels.clone();
    tokio::select! {
        () = controller::lead(operator.clone(), config.clone(), translator, shutdown.clone(), &on_started) => {}
        () = routing::run(client, tunnels, config, operator.metrics.clone(), operator.store.clone(), controller) => {}
    }
}
