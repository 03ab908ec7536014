//! The inspector's JSON API, which its page calls to list, show and replay captured requests.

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
        session::{ConnectionState, Session},
        traffic::{Capture, CaptureId},
    },
    resource::Slug,
};

type ErrorReply = (StatusCode, String);

/// Identifies this run of `up`. Capture ids start at 1 in each run, so the page sends the run that its ids are from.
static RUN_ID: LazyLock<String> = LazyLock::new(|| Slug::random().to_string());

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
struct RunQuery {
    run: Option<String>,
}

async fn only_this_run(
    Query(RunQuery { run }): Query<RunQuery>,
    request: Request,
    next: Next,
) -> Result<Response, ErrorReply> {
    if run.is_some_and(|run| run != *RUN_ID) {
        return Err((StatusCode::GONE, "That request is gone: kubectl tunnel has restarted since.".into()));
    }
    Ok(next.run(request).await)
}

async fn tunnel(State(session): State<Arc<Session>>) -> Json<Value> {
    let url = session.tunnel.borrow().as_ref().and_then(|tunnel| tunnel.status_or_empty().url.clone());
    let down: Vec<&str> = session.shown().filter(|forward| forward.is_down()).map(|forward| &*forward.target).collect();
    let is_online = *session.link.borrow() == ConnectionState::Online;
    Json(json!({"url": url, "target": session.target(), "online": is_online, "down": down}))
}

/// `run` and `revision` are those of the list that the page already has.
#[derive(Deserialize)]
struct ListQuery {
    run: Option<String>,
    revision: Option<u64>,
    #[serde(default)]
    filter: String,
}

/// One capture, copied so that the filter can run without the lock.
struct ListRow {
    summary: Summary,
    /// Copied only if there is a filter to apply.
    capture: Option<Capture>,
}

/// Answers 204 if the page's list is up to date.
async fn list(State(proxy): State<Arc<Proxy>>, Query(query): Query<ListQuery>) -> Result<Response, ErrorReply> {
    let filter = Filter::new(&query.filter);
    let mut rows = Vec::new();
    let revision = {
        let captures = proxy.traffic().captures();
        if query.revision == Some(captures.revision()) && query.run.is_none_or(|run| run == *RUN_ID) {
            return Ok(StatusCode::NO_CONTENT.into_response());
        }
        for (id, capture) in captures.iter() {
            rows.push(ListRow {
                summary: Summary::new(id, capture),
                capture: (!filter.is_empty()).then(|| capture.clone()),
            });
        }
        captures.revision()
    };
    render_off_thread(move || {
        let matching = rows.iter().filter(|row| row.capture.as_ref().is_none_or(|capture| filter.passes(capture)));
        let requests: Vec<&Summary> = matching.map(|row| &row.summary).collect();
        Json(json!({"run": *RUN_ID, "revision": revision, "total": rows.len(), "requests": requests})).into_response()
    })
    .await
}

/// Decompressing and encoding megabytes on the proxy's thread would stall its streams.
async fn render_off_thread(render: impl FnOnce() -> Response + Send + 'static) -> Result<Response, ErrorReply> {
    tokio::task::spawn_blocking(render).await.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

async fn clear(State(proxy): State<Arc<Proxy>>) -> StatusCode {
    proxy.traffic().captures().clear();
    StatusCode::NO_CONTENT
}

async fn detail(State(proxy): State<Arc<Proxy>>, Path(id): Path<CaptureId>) -> Result<Response, ErrorReply> {
    let capture = copy_capture(&proxy, id)?;
    let target = capture.app.map(|index| proxy.app(index).settings.target.clone());
    render_off_thread(move || Json(Detail::new(id, &capture, target.as_ref())).into_response()).await
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Side {
    Request,
    Response,
}

/// Sends a body as an attachment. If the browser rendered it, a visitor's script would run with the inspector's origin.
async fn download(
    State(proxy): State<Arc<Proxy>>,
    Path((id, side)): Path<(CaptureId, Side)>,
) -> Result<Response, ErrorReply> {
    let capture = copy_capture(&proxy, id)?;
    let (name, message) = match side {
        Side::Request => ("request", capture.request),
        Side::Response => ("response", capture.response),
    };
    let disposition = format!("attachment; filename={name}-{id}.bin");
    let headers = [(CONTENT_TYPE, "application/octet-stream".to_owned()), (CONTENT_DISPOSITION, disposition)];
    render_off_thread(move || {
        let content = Content::of(&message);
        // A body that decodes only in part is more useful undecoded.
        let bytes = if content.fault.is_some() { message.body.clone() } else { content.bytes.into() };
        (headers, bytes).into_response()
    })
    .await
}

async fn replay(
    State(proxy): State<Arc<Proxy>>,
    Path(id): Path<CaptureId>,
    Json(edits): Json<Edits>,
) -> Result<Json<Value>, ErrorReply> {
    let request = replay::request(copy_capture(&proxy, id)?, edits);
    let (app, request) = request.map_err(|error| (StatusCode::UNPROCESSABLE_ENTITY, error.to_string()))?;
    Ok(Json(json!({"id": proxy.replay(app, request, id)})))
}

fn copy_capture(proxy: &Proxy, id: CaptureId) -> Result<Capture, ErrorReply> {
    let capture = proxy.traffic().captures().get(id).cloned();
    capture.ok_or_else(|| (StatusCode::NOT_FOUND, format!("Request {id} is no longer kept.")))
}
