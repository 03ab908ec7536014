//! What the simulated edge asks. Cloudflare has no such routes, and they count as no call.

use std::convert::Infallible;

use axum::{
    Json, Router,
    body::Body,
    extract::{Query, State},
    http::StatusCode,
    routing::{get, post},
};
use futures::stream;
use serde::Deserialize;

use super::{
    Cloudflare,
    access::{Verdict, Visitor},
    tunnels::Replica,
};
use crate::{Record, fixed};

const MOST_REPLICAS: usize = 25;

/// The text goes to cloudflared or to the visitor.
type Refusal = (StatusCode, &'static str);

pub fn routes() -> Router<Cloudflare> {
    Router::new()
        .route("/edge/connections", post(connect))
        .route("/edge/route", get(route))
        .route("/edge/access", post(judge))
}

#[derive(Deserialize)]
struct Registration {
    account: String,
    tunnel: String,
    secret: String,
    #[serde(flatten)]
    replica: Replica,
}

/// Streams the tunnel's rules, a line for each version. The stream is the connection.
async fn connect(State(cloudflare): State<Cloudflare>, Json(new): Json<Registration>) -> Result<Body, Refusal> {
    let refuse = |why| (StatusCode::FORBIDDEN, why);
    let mut account = cloudflare.account();
    let tunnel = account.live_tunnel(&new.tunnel).ok().filter(|_| new.account == fixed::ACCOUNT_ID);
    let tunnel = tunnel.ok_or(refuse("Unauthorized: Failed to get tunnel"))?;
    if tunnel.secret != new.secret {
        return Err(refuse("Unauthorized: Invalid tunnel secret"));
    }
    if tunnel.replicas().iter().filter(|other| other.client_id != new.replica.client_id).count() >= MOST_REPLICAS {
        return Err(refuse("The tunnel has too many replicas"));
    }
    let mut rules = tunnel.connect(new.replica);
    rules.mark_changed();
    Ok(Body::from_stream(stream::unfold(rules, async |mut rules| {
        rules.changed().await.ok()?;
        let line = format!("{}\n", *rules.borrow_and_update());
        Some((Ok::<_, Infallible>(line), rules))
    })))
}

#[derive(Deserialize)]
struct Visit {
    hostname: String,
}

/// The id of the tunnel that serves a hostname.
async fn route(State(cloudflare): State<Cloudflare>, Query(visit): Query<Visit>) -> Result<Json<String>, Refusal> {
    let refuse = |why| (StatusCode::NOT_FOUND, why);
    let mut account = cloudflare.account();
    let record = resolve(&account.records, &visit.hostname.to_lowercase())
        .filter(|record| record.proxied && record.kind == "CNAME");
    let id = record.and_then(|record| record.content.strip_suffix(".cfargotunnel.com"));
    let id = id.ok_or(refuse("error code: 1016 (no proxied DNS record leads to a tunnel)"))?.to_owned();
    account.live_tunnel(&id).map_err(|_| refuse("error code: 1033 (the tunnel does not exist)"))?;
    Ok(Json(id))
}

async fn judge(State(cloudflare): State<Cloudflare>, Json(visitor): Json<Visitor>) -> Json<Verdict> {
    Json(cloudflare.account().access.judge(visitor))
}

/// The name's own record, or else that of the nearest wildcard above it.
fn resolve<'a>(records: &'a [Record], hostname: &str) -> Option<&'a Record> {
    let wildcards = hostname.match_indices('.').map(|(dot, _)| format!("*{}", &hostname[dot..]));
    let mut names = [hostname.to_owned()].into_iter().chain(wildcards);
    names.find_map(|name| records.iter().filter(|record| record.name == name).max_by_key(|record| record.proxied))
}
