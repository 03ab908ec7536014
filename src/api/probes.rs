//! `/healthz` and `/readyz` for the kubelet, and `/metrics` for Prometheus.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::get,
};
use prometheus_client::{encoding::text::encode, registry::Registry};
use serde_json::{Value, json};

pub struct Probes {
    pub is_ready: Box<dyn Fn() -> bool + Send + Sync>,
    /// Refreshes the gauges that are computed from current state.
    pub before_scrape: Box<dyn Fn() + Send + Sync>,
    pub registry: Registry,
}

impl Probes {
    pub(super) fn health(self: Arc<Self>) -> Router {
        let router = Router::new().route("/healthz", get(async || Json(json!({"ok": true}))));
        router.route("/readyz", get(ready)).with_state(self)
    }

    pub(super) fn metrics(self: Arc<Self>) -> Router {
        Router::new().route("/metrics", get(metrics)).with_state(self)
    }
}

async fn ready(State(probes): State<Arc<Probes>>) -> (StatusCode, Json<Value>) {
    let ok = (probes.is_ready)();
    let status = if ok { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({"ok": ok})))
}

async fn metrics(State(probes): State<Arc<Probes>>) -> Response {
    (probes.before_scrape)();
    let mut text = String::new();
    match encode(&mut text, &probes.registry) {
        Ok(()) => {
            ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text).into_response()
        }
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
