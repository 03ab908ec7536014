//! The routes under /v1. Doc comments on the handlers are what the OpenAPI document shows.

pub mod audit;
mod auth;
mod confirmation;
pub mod create;
pub mod explain;
pub mod heartbeat;
pub mod keys;
pub mod list;
mod new_tunnel;
mod objects;
mod person;
pub mod stop;
pub mod telemetry;

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::State,
    http::{Method, StatusCode, Uri, header::CACHE_CONTROL},
    middleware::{from_fn, map_response},
    response::Response,
    routing::{any, delete, get, post},
};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::{ToSchema, openapi::OpenApi};

use super::{
    Api,
    error::{Code, Error},
    login::Login,
};

/// For callers in the cluster. `document` describes these routes.
pub fn router(document: fn() -> OpenApi) -> Router<Arc<Api>> {
    owners_routes()
        .route("/v1/explain", post(explain::explain))
        .route("/v1/audit", get(audit::audit))
        .route("/v1/keys", post(keys::request_key))
        .route("/v1/openapi.json", get(async move || Json(document())))
        .route("/v1/auth/{*rest}", any(no_login_here))
        .method_not_allowed_fallback(unknown)
        .fallback(unknown)
}

/// For the internet, at `login.hostname`. docs/reference/login.md describes these routes.
pub fn public_router(login: Arc<Login>) -> Router<Arc<Api>> {
    let without_token = Router::new()
        .route("/healthz", get(async || DONE))
        .route(Login::PAGE, get(confirmation::show).post(confirmation::confirm))
        .route("/v1/auth/slack/start", post(auth::start))
        .route("/v1/auth/slack/status", post(auth::status))
        .route("/v1/auth/exchange", post(auth::exchange))
        .route("/v1/auth/refresh", post(auth::refresh))
        .route("/v1/auth/logout", post(auth::logout))
        .route_layer(from_fn(auth::limit_by_address));
    owners_routes()
        .route("/v1/me", get(person::identity))
        .route("/v1/install", get(person::install))
        .route("/v1/objects", get(objects::list).post(objects::create))
        .route("/v1/objects/{name}", get(objects::get))
        .route("/v1/objects/{name}/{uid}", delete(objects::delete))
        .route("/v1/objects/{name}/{uid}/heartbeat", post(objects::heartbeat))
        .route("/v1/objects/{name}/{uid}/secret", get(objects::secret))
        .merge(without_token)
        .method_not_allowed_fallback(unknown)
        .fallback(unknown)
        .layer(map_response(async |response: Response| ([(CACHE_CONTROL, "no-store")], response)))
        .layer(Extension(login))
}

/// What the owner of a tunnel needs, on every port.
fn owners_routes() -> Router<Arc<Api>> {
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
        .route("/v1/history", get(list::history))
}

#[derive(Serialize, ToSchema)]
pub struct Done {
    ok: bool,
}

const DONE: Json<Done> = Json(Done { ok: true });

async fn no_login_here(State(api): State<Arc<Api>>) -> Error {
    Code::LoginNotSupported.because(match &api.login {
        Some(login) => format!("log in at {}; this port takes a Kubernetes token", login.url()),
        None => "the admin has not set login.hostname: use a Kubernetes token, such as one from `kubectl create token`"
            .into(),
    })
}

/// In the shape that rs-tunnel's framework gives it.
async fn unknown(method: Method, uri: Uri) -> (StatusCode, Json<Value>) {
    let message = format!("Route {method}:{} not found", uri.path());
    (StatusCode::NOT_FOUND, Json(json!({"message": message, "error": "Not Found", "statusCode": 404})))
}
