//! The routes under /v1. Doc comments on the handlers are what the OpenAPI document shows.

pub mod audit;
pub mod create;
pub mod explain;
pub mod heartbeat;
pub mod keys;
pub mod list;
mod new_tunnel;
pub mod stop;
pub mod telemetry;

use std::sync::Arc;

use axum::{
    Json, Router,
    http::{Method, StatusCode, Uri},
    routing::{any, delete, get, post},
};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::{ToSchema, openapi::OpenApi};

use super::{
    Api,
    error::{Code, Error},
};

/// `document` describes them.
pub fn router(document: fn() -> OpenApi) -> Router<Arc<Api>> {
    Router::new()
        .route("/v1/tunnels", post(create::create).get(list::list))
        .route("/v1/tunnels/", delete(stop::stop))
        .route("/v1/tunnels/{id}", delete(stop::stop))
        .route("/v1/tunnels/{id}/heartbeat", post(heartbeat::heartbeat))
        .route("/v1/tunnels/{id}/telemetry", post(telemetry::upload))
        .route("/v1/tunnels/{id}/metrics", get(telemetry::metrics))
        .route("/v1/tunnels/{id}/requests", get(telemetry::requests))
        .route("/v1/tunnels/telemetry", get(telemetry::snapshots).delete(stop::stop_the_one_named_telemetry))
        .route("/v1/activity", get(telemetry::activity))
        .route("/v1/requests", get(telemetry::requests_to_hostname))
        .route("/v1/explain", post(explain::explain))
        .route("/v1/history", get(list::history))
        .route("/v1/audit", get(audit::audit))
        .route("/v1/keys", post(keys::request_key))
        .route("/v1/openapi.json", get(async move || Json(document())))
        .route("/v1/auth/{*rest}", any(login))
        .method_not_allowed_fallback(unknown)
        .fallback(unknown)
}

#[derive(Serialize, ToSchema)]
pub struct Done {
    ok: bool,
}

const DONE: Json<Done> = Json(Done { ok: true });

async fn login() -> Error {
    Code::LoginNotSupported.because(
        "this server has no login: use a Kubernetes token, such as one from `kubectl create token`, as the bearer token",
    )
}

/// In the shape that rs-tunnel's framework gives it.
async fn unknown(method: Method, uri: Uri) -> (StatusCode, Json<Value>) {
    let message = format!("Route {method}:{} not found", uri.path());
    (StatusCode::NOT_FOUND, Json(json!({"message": message, "error": "Not Found", "statusCode": 404})))
}
