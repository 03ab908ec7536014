//! Serves the controls.

use std::{fs::File, sync::Arc};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::{get, post, put},
};

use crate::{
    Fault, FaultId, Phantom, Settings, Signal, Snapshot, Target,
    cloudflare::Cloudflare,
    cluster::gateway::Gateway,
    intercept::Interceptor,
    layout::{self, Layout},
    node::Processes,
};

type Answer<T> = Result<Json<T>, (StatusCode, String)>;
type Shared = State<Arc<Controls>>;

pub struct Controls {
    pub cloudflare: Cloudflare,
    pub gateway: Gateway,
    pub interceptor: Arc<Interceptor>,
    pub processes: Arc<Processes>,
    pub layout: Layout,
}

impl Controls {
    pub fn router(self) -> Router {
        let calls = |target| get(async move |all: Shared| Json(all.interceptor.calls(target)));
        Router::new()
            .route("/calls", calls(Target::Cloudflare))
            .route("/snapshot", get(async |all: Shared| Json(all.cloudflare.snapshot())))
            .route("/snapshot", put(restore))
            .route("/settings", get(async |all: Shared| Json(all.cloudflare.settings())))
            .route("/settings", put(configure))
            .route("/tunnels/{id}/phantom", put(set_phantom))
            .route("/faults", post(add_fault))
            .route("/faults/{id}", get(hits).delete(remove_fault))
            .route("/kubernetes/calls", calls(Target::Kubernetes))
            .route("/kubernetes/outage", put(set_outage))
            .route("/kubernetes/stall", put(set_stall))
            .route("/pods/{namespace}/{name}/signal", post(signal_pod))
            .route("/pods/{namespace}/{name}/logs", get(pod_logs))
            .with_state(Arc::new(self))
    }
}

async fn restore(all: Shared, Json(snapshot): Json<Snapshot>) -> Json<()> {
    all.cloudflare.restore(snapshot);
    Json(())
}

async fn configure(all: Shared, Json(settings): Json<Settings>) -> Json<()> {
    all.cloudflare.configure(settings);
    Json(())
}

async fn set_outage(all: Shared, Json(on): Json<bool>) -> Json<()> {
    all.gateway.set_outage(on);
    Json(())
}

async fn set_stall(all: Shared, Json(on): Json<bool>) -> Json<()> {
    all.gateway.set_stall(on);
    Json(())
}

async fn set_phantom(all: Shared, Path(id): Path<String>, Json(phantom): Json<Option<Phantom>>) -> Answer<()> {
    found("tunnel", all.cloudflare.set_phantom(&id, phantom))
}

async fn add_fault(all: Shared, Json(fault): Json<Fault>) -> Answer<FaultId> {
    all.interceptor.add(fault).map(Json).map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))
}

async fn hits(all: Shared, Path(id): Path<FaultId>) -> Answer<u64> {
    found("fault", all.interceptor.hits(id))
}

async fn remove_fault(all: Shared, Path(id): Path<FaultId>) -> Answer<u64> {
    found("fault", all.interceptor.remove(id))
}

async fn signal_pod(
    all: Shared,
    Path((namespace, name)): Path<(String, String)>,
    Json(signal): Json<Signal>,
) -> Answer<()> {
    found("running pod", all.processes.signal(&format!("{namespace}/{name}"), signal))
}

async fn pod_logs(all: Shared, Path((namespace, name)): Path<(String, String)>) -> Answer<String> {
    found("log", File::open(all.layout.log(&namespace, &name)).and_then(layout::read_end).ok())
}

fn found<T>(what: &str, value: Option<T>) -> Answer<T> {
    value.map(Json).ok_or_else(|| (StatusCode::NOT_FOUND, format!("no such {what}")))
}
