//! What a replica runs only while it leads.

use std::sync::Arc;

use futures::future::join_all;
use tokio_util::sync::CancellationToken;

use super::shutdown::SHUTDOWN_LIMIT;
use crate::{
    cluster::Election,
    controller::{self, Operator, Tenancy},
    gateway, ingress,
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
    }
    election.resign().await;
}

/// One term of leadership: a controller and its translators for each class that is served.
async fn lead(operator: &Arc<Operator>, shutdown: &CancellationToken, on_started: impl Fn()) {
    if shutdown.run_until_cancelled(operator.tunnels.catch_up()).await.is_none() {
        return;
    }
    let classes = std::iter::once(operator.config.clone()).chain(operator.former_classes());
    join_all(classes.map(async |config| {
        let (tenancy, guests) = (Arc::new(Tenancy::default()), Arc::new(gateway::Guests::default()));
        let translator = ingress::Context {
            client: operator.translator_client.clone(),
            tunnels: operator.tunnels.clone(),
            config: config.clone(),
            guests: guests.clone(),
            applied: Default::default(),
        };
        let gateways = gateway::Context {
            client: operator.translator_client.clone(),
            tunnels: operator.tunnels.clone(),
            config: config.clone(),
            tenancy: tenancy.clone(),
            guests,
            applied: Default::default(),
        };
        tokio::select! {
            () = controller::lead(operator.clone(), config, tenancy, shutdown.clone(), &on_started) => {}
            () = gateway::run(gateways) => {}
            () = ingress::run(translator) => {}
        }
    }))
    .await;
}
