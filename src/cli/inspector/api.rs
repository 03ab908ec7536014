//! The JSON routes behind the page.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    replay::{self, Edits},
    view::{Detail, Summary},
};
use crate::cli::{
    proxy::Proxy,
    session::{Link, Session},
    traffic::{Capture, CaptureId},
};

type Refusal = (StatusCode, String);

pub fn routes(session: Arc<Session>, proxy: Arc<Proxy>) -> Router {
    Router::new()
        .route("/requests", get(list).delete(clear))
        .route("/requests/{id}", get(detail))
        .route("/requests/{id}/replay", post(replay))
        .with_state(proxy)
        .route("/tunnel", get(tunnel).with_state(session))
}

async fn tunnel(State(session): State<Arc<Session>>) -> Json<Value> {
    let url = session.tunnel.borrow().as_ref().and_then(|tunnel| tunnel.state().url.clone());
    Json(json!({"url": url, "target": session.target, "online": *session.link.borrow() == Link::Online}))
}

#[derive(Deserialize)]
struct Seen {
    revision: Option<u64>,
}

async fn list(State(proxy): State<Arc<Proxy>>, Query(seen): Query<Seen>) -> Response {
    let (revision, requests) = {
        let captures = proxy.traffic().captures();
        if seen.revision == Some(captures.revision()) {
            return StatusCode::NO_CONTENT.into_response();
        }
        (captures.revision(), captures.iter().map(|(id, capture)| Summary::new(id, capture)).collect::<Vec<_>>())
    };
    Json(json!({"revision": revision, "requests": requests})).into_response()
}

async fn clear(State(proxy): State<Arc<Proxy>>) -> StatusCode {
    proxy.traffic().captures().clear();
    StatusCode::NO_CONTENT
}

async fn detail(State(proxy): State<Arc<Proxy>>, Path(id): Path<CaptureId>) -> Result<Response, Refusal> {
    let capture = copy(&proxy, id)?;
    // Decompressing and encoding megabytes on the proxy's thread would stall its streams.
    let render = move || Json(Detail::new(id, &capture, proxy.app_port())).into_response();
    tokio::task::spawn_blocking(render).await.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

async fn replay(
    State(proxy): State<Arc<Proxy>>,
    Path(id): Path<CaptureId>,
    Json(edits): Json<Edits>,
) -> Result<Json<Value>, Refusal> {
    let request = replay::request(copy(&proxy, id)?, edits);
    let request = request.map_err(|error| (StatusCode::UNPROCESSABLE_ENTITY, error.to_string()))?;
    Ok(Json(json!({"id": proxy.replay(request, id)})))
}

fn copy(proxy: &Proxy, id: CaptureId) -> Result<Capture, Refusal> {
    let capture = proxy.traffic().captures().get(id).cloned();
    capture.ok_or_else(|| (StatusCode::NOT_FOUND, format!("Request {id} is no longer kept.")))
}
