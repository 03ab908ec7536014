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
    filter::Filter,
    replay::{self, Edits},
    tunnels,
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
        .route("/tunnel", get(tunnel))
        .route("/tunnels", get(tunnels::list))
        .route("/tunnels/", get(tunnels::list))
        .route("/tunnels/{name}", get(tunnels::one))
        .with_state(session)
}

async fn tunnel(State(session): State<Arc<Session>>) -> Json<Value> {
    let url = session.tunnel.borrow().as_ref().and_then(|tunnel| tunnel.state().url.clone());
    Json(json!({"url": url, "target": session.target(), "online": *session.link.borrow() == Link::Online}))
}

#[derive(Deserialize)]
struct Seen {
    revision: Option<u64>,
    #[serde(default)]
    filter: String,
}

async fn list(State(proxy): State<Arc<Proxy>>, Query(seen): Query<Seen>) -> Result<Response, Refusal> {
    let filter = Filter::new(&seen.filter);
    let (revision, all) = {
        let captures = proxy.traffic().captures();
        if seen.revision == Some(captures.revision()) {
            return Ok(StatusCode::NO_CONTENT.into_response());
        }
        let copy = |(id, it): (CaptureId, &Capture)| (Summary::new(id, it), (!filter.is_empty()).then(|| it.clone()));
        (captures.revision(), captures.iter().map(copy).collect::<Vec<(Summary, Option<Capture>)>>())
    };
    aside(move || {
        let passed = all.iter().filter(|(_, capture)| capture.as_ref().is_none_or(|it| filter.passes(it)));
        let requests: Vec<&Summary> = passed.map(|(summary, _)| summary).collect();
        Json(json!({"revision": revision, "total": all.len(), "requests": requests})).into_response()
    })
    .await
}

/// Decompressing and encoding megabytes on the proxy's thread would stall its streams.
async fn aside(render: impl FnOnce() -> Response + Send + 'static) -> Result<Response, Refusal> {
    tokio::task::spawn_blocking(render).await.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

async fn clear(State(proxy): State<Arc<Proxy>>) -> StatusCode {
    proxy.traffic().captures().clear();
    StatusCode::NO_CONTENT
}

async fn detail(State(proxy): State<Arc<Proxy>>, Path(id): Path<CaptureId>) -> Result<Response, Refusal> {
    let capture = copy(&proxy, id)?;
    let target = capture.app.map(|index| proxy.app(index).settings.target.clone());
    aside(move || Json(Detail::new(id, &capture, target.as_ref())).into_response()).await
}

async fn replay(
    State(proxy): State<Arc<Proxy>>,
    Path(id): Path<CaptureId>,
    Json(edits): Json<Edits>,
) -> Result<Json<Value>, Refusal> {
    let request = replay::request(copy(&proxy, id)?, edits);
    let (app, request) = request.map_err(|error| (StatusCode::UNPROCESSABLE_ENTITY, error.to_string()))?;
    Ok(Json(json!({"id": proxy.replay(app, request, id)})))
}

fn copy(proxy: &Proxy, id: CaptureId) -> Result<Capture, Refusal> {
    let capture = proxy.traffic().captures().get(id).cloned();
    capture.ok_or_else(|| (StatusCode::NOT_FOUND, format!("Request {id} is no longer kept.")))
}
