//! The router's admin port: readiness and metrics for anyone, and recent requests and explanations for the operator.

use std::sync::Arc;

use axum::{
    Json,
    body::{Body, to_bytes},
    extract::{Query, State},
    routing::{get, post},
};
use http::{
    HeaderMap, StatusCode,
    header::{AUTHORIZATION, CONTENT_TYPE},
};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;

use super::{explain, state::Router};
use crate::{
    net,
    resource::RouterSpec,
    wire::{Check, Question, Recent},
};

const MAX_CONNECTIONS: usize = 64;
const MAX_QUESTION_BYTES: usize = 64 << 10;

pub async fn serve(router: &Arc<Router>) -> anyhow::Result<()> {
    let app = axum::Router::new()
        .route("/ready", get(ready))
        .route("/metrics", get(metrics))
        .route(Recent::PATH, post(recent))
        .route(Question::PATH, post(explain))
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

async fn recent(State(router): State<Arc<Router>>, headers: HeaderMap) -> Result<Json<Recent>, StatusCode> {
    require_token(&router, &headers)?;
    let failing = router.routing().failing_routes().take(Recent::MAX_FAILING).collect();
    Ok(Json(Recent { failing, ..router.traffic.take_recent() }))
}

#[derive(Deserialize)]
struct Asker {
    namespace: Option<String>,
}

async fn explain(
    State(router): State<Arc<Router>>,
    Query(Asker { namespace }): Query<Asker>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Vec<Check>>, StatusCode> {
    require_token(&router, &headers)?;
    let body = to_bytes(body, MAX_QUESTION_BYTES).await.map_err(|_| StatusCode::BAD_REQUEST)?;
    let question: Question = serde_json::from_slice(&body).map_err(|_| StatusCode::BAD_REQUEST)?;
    explain::explain(&router.routing(), &question, namespace.as_deref()).await.map(Json).ok_or(StatusCode::NOT_FOUND)
}

/// The replies tell of every team's visitors and backends, and any pod may reach this port.
fn require_token(router: &Router, headers: &HeaderMap) -> Result<(), StatusCode> {
    let shown = headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    let expected = router.token.lock().as_ref().map(Sha256::digest);
    if expected.is_some() && shown.map(Sha256::digest) == expected { Ok(()) } else { Err(StatusCode::UNAUTHORIZED) }
}
