//! What a replica runs only while it leads.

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

/// Runs the controller for as long as this replica leads, again and again until shutdown.
pub async fn lead_when_elected(
    operator: &Arc<Operator>,
    election: Option<Election>,
    shutdown: &CancellationToken,
    on_started: impl Fn(),
) {
    let term = async || {
        tokio::select! {
            () = lead(operator, shutdown, &on_started) => {}
            () = async { shutdown.cancelled().await; tokio::time::sleep(SHUTDOWN_LIMIT).await } => {}
        }
    };
    let Some(mut election) = election else { return term().await };
    while !shutdown.is_cancelled() && shutdown.run_until_cancelled(election.win(&on_started)).await.is_some() {
        tracing::info!("leading");
        tokio::select! {
            () = term() => {}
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
    let config = operator.config.holding_back(operator.tunnels.ours().iter().map(Arc::as_ref));
    let classes = std::iter::once(Arc::new(config)).chain(operator.former_classes());
    join_all(classes.map(async |config| {
        let ((to_controller, from_translator), (to_translator, from_controller)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let translator = TranslatorLink { incoming: from_translator, outgoing: to_translator };
        let controller = ControllerLink { incoming: from_controller, outgoing: to_controller, failing: operator.failing_routes.subscribe() };
        let (client, tunnels) = (operator.translator_client.clone(), operator.tunnels.clone());
        tokio::select! {
            () = controller::lead(operator.clone(), config.clone(), translator, shutdown.clone(), &on_started) => {}
            () = routing::run(client, tunnels, config, operator.metrics.clone(), operator.store.clone(), controller) => {}
        }
    }))
    .await;
}
