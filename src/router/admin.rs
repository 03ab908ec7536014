//! The router's admin port: readiness and metrics for anyone, and recent requests for the operator.

use std::sync::Arc;

use axum::{
    Json,
    extract::State,
    routing::{get, post},
};
use http::{
    HeaderMap, StatusCode,
    header::{AUTHORIZATION, CONTENT_TYPE},
};
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;

use super::state::Router;
use crate::{net, resource::RouterSpec, wire::Recent};

const MAX_CONNECTIONS: usize = 64;

pub async fn serve(router: &Arc<Router>) -> anyhow::Result<()> {
    let app = axum::Router::new()
        .route("/ready", get(ready))
        .route("/metrics", get(metrics))
        .route(Recent::PATH, post(recent))
        .with_state(router.clone());
    let listener = TcpListener::from_std(net::listen(None, RouterSpec::ADMIN_PORT)?)?;
    net::serve(listener, app, MAX_CONNECTIONS, router.closing.clone()).await;
    Ok(())
}

async fn ready(State(router): State<Arc<Router>>) -> (StatusCode, &'static str) {
    match router.is_ready() {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "waiting for the table\n"),
    }
}

async fn metrics(State(router): State<Arc<Router>>) -> impl axum::response::IntoResponse {
    let mut page = String::new();
    prometheus_client::encoding::text::encode(&mut page, &router.traffic.registry(&router.budget)).ok();
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], page)
}

/// Needs the table's token, since the reply has the paths of every team's visitors and any pod may reach this port.
async fn recent(State(router): State<Arc<Router>>, headers: HeaderMap) -> Result<Json<Recent>, StatusCode> {
    let shown = headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    let expected = router.token.lock().as_ref().map(Sha256::digest);
    match expected.is_some() && shown.map(Sha256::digest) == expected {
        true => Ok(Json(router.traffic.take_recent())),
        false => Err(StatusCode::UNAUTHORIZED),
    }
}
