//! `/api/tunnels`, in the shape that scripts know from ngrok's agent.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use http::StatusCode;
use serde_json::{Value, json};

use crate::cli::session::{ConnectionState, Session};

pub async fn list(State(session): State<Arc<Session>>) -> Json<Value> {
    Json(json!({"tunnels": describe_tunnels(&session), "uri": "/api/tunnels"}))
}

pub async fn one(State(session): State<Arc<Session>>, Path(name): Path<String>) -> (StatusCode, Json<Value>) {
    match describe_tunnels(&session).into_iter().find(|tunnel| tunnel["name"] == name) {
        Some(tunnel) => (StatusCode::OK, Json(tunnel)),
        None => (StatusCode::NOT_FOUND, Json(json!({"status_code": 404, "msg": "there is no tunnel of that name"}))),
    }
}

/// One entry for each app. Scripts poll until the list has an entry, so it is empty until the URLs work.
fn describe_tunnels(session: &Session) -> Vec<Value> {
    let Some(tunnel) = session.tunnel.borrow().clone().filter(|_| *session.link.borrow() == ConnectionState::Online)
    else {
        return Vec::new();
    };
    let stats = session.traffic.as_ref().map(|traffic| traffic.snapshot()).unwrap_or_default();
    let described = session.shown().filter_map(|forward| {
        Some(json!({
            "name": *forward.name,
            "ID": tunnel.metadata.uid,
            "uri": format!("/api/tunnels/{}", forward.name),
            "public_url": forward.url(&tunnel)?,
            "proto": if forward.scheme.is_stream() { "tcp" } else { "https" },
            "config": {"addr": forward.target, "inspect": true},
            "metrics": {"conns": {"count": stats.ttl, "gauge": stats.opn}, "http": {"count": stats.requests}},
        }))
    });
    described.collect()
}
