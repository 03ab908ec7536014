//! The JSON routes behind the page.

use std::sync::{Arc, LazyLock};

use axum::{
    Json, Router,
    extract::{Path, Query, Request, State},
    middleware::{Next, from_fn, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::{
    StatusCode,
    header::{CONTENT_DISPOSITION, CONTENT_TYPE},
};
use rustix::process::Uid;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    content::Content,
    filter::Filter,
    owner::only_owner,
    replay::{self, Edits},
    tunnels,
    view::{Detail, Summary},
};
use crate::{
    cli::{
        proxy::Proxy,
        session::{Link, Session},
        traffic::{Capture, CaptureId},
    },
    resource::Slug,
};

type Refusal = (StatusCode, String);

/// Requests are numbered from 1 in each run of `up`. A page names the run that its numbers are from.
static RUN: LazyLock<String> = LazyLock::new(|| Slug::random().to_string());

pub fn routes(session: Arc<Session>, proxy: Arc<Proxy>, owner: Option<Uid>) -> Router {
    let one_request = Router::new()
        .route("/requests/{id}", get(detail))
        .route("/requests/{id}/replay", post(replay))
        .route("/requests/{id}/{side}/body", get(download))
        .route_layer(from_fn(only_this_run));
    Router::new()
        .route("/requests", get(list).delete(clear))
        .route("/probe", post(async |proxy: State<Arc<Proxy>>| (StatusCode::NO_CONTENT, proxy.probe_apps().await)))
        .merge(one_request)
        .route_layer(from_fn_with_state(owner, only_owner))
        .with_state(proxy)
        .route("/tunnel", get(tunnel))
        .route("/tunnels", get(tunnels::list))
        .route("/tunnels/", get(tunnels::list))
        .route("/tunnels/{name}", get(tunnels::one))
        .with_state(session)
}

#[derive(Deserialize)]
struct Run {
    run: Option<String>,
}

async fn only_this_run(Query(Run { run }): Query<Run>, request: Request, next: Next) -> Result<Response, Refusal> {
    if run.is_some_and(|run| run != *RUN) {
        return Err((StatusCode::GONE, "That request is gone: kubectl tunnel has restarted since.".into()));
    }
    Ok(next.run(request).await)
}

async fn tunnel(State(session): State<Arc<Session>>) -> Json<Value> {
    let url = session.tunnel.borrow().as_ref().and_then(|tunnel| tunnel.state().url.clone());
    let down: Vec<&str> = session.shown().filter(|forward| forward.is_down()).map(|forward| &*forward.target).collect();
    let is_online = *session.link.borrow() == Link::Online;
    Json(json!({"url": url, "target": session.target(), "online": is_online, "down": down}))
}

#[derive(Deserialize)]
struct Seen {
    run: Option<String>,
    revision: Option<u64>,
    #[serde(default)]
    filter: String,
}

async fn list(State(proxy): State<Arc<Proxy>>, Query(seen): Query<Seen>) -> Result<Response, Refusal> {
    let filter = Filter::new(&seen.filter);
    let (revision, all) = {
        let captures = proxy.traffic().captures();
        if seen.revision == Some(captures.revision()) && seen.run.is_none_or(|run| run == *RUN) {
            return Ok(StatusCode::NO_CONTENT.into_response());
        }
        let copy = |(id, it): (CaptureId, &Capture)| (Summary::new(id, it), (!filter.is_empty()).then(|| it.clone()));
        (captures.revision(), captures.iter().map(copy).collect::<Vec<(Summary, Option<Capture>)>>())
    };
    aside(move || {
        let passed = all.iter().filter(|(_, capture)| capture.as_ref().is_none_or(|it| filter.passes(it)));
        let requests: Vec<&Summary> = passed.map(|(summary, _)| summary).collect();
        Json(json!({"run": *RUN, "revision": revision, "total": all.len(), "requests": requests})).into_response()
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

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Side {
    Request,
    Response,
}

/// Always as a file to save: shown, a visitor's page would run with the inspector's origin.
async fn download(
    State(proxy): State<Arc<Proxy>>,
    Path((id, side)): Path<(CaptureId, Side)>,
) -> Result<Response, Refusal> {
    let capture = copy(&proxy, id)?;
    let (name, message) = match side {
        Side::Request => ("request", capture.request),
        Side::Response => ("response", capture.response),
    };
    let disposition = format!("attachment; filename={name}-{id}.bin");
    let headers = [(CONTENT_TYPE, "application/octet-stream".to_owned()), (CONTENT_DISPOSITION, disposition)];
    aside(move || {
        let content = Content::of(&message);
        // What can be decoded only in part is of more use as it came.
        let bytes = if content.fault.is_some() { message.body.clone() } else { content.bytes.into() };
        (headers, bytes).into_response()
    })
    .await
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
