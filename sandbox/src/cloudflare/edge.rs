//! What the simulated edge asks. Cloudflare has no such routes, and they count as no call.

use std::{convert::Infallible, net::Ipv4Addr};

use axum::{
    Json, Router,
    body::Body,
    extract::{Query, State},
    http::StatusCode,
    routing::{get, post},
};
use futures::stream;
use serde::{Deserialize, Serialize};

use super::{
    Account, Cloudflare,
    access::{Verdict, Visitor},
    lookup::{delegation, records_for},
    tunnels::Replica,
    zones::Zone,
};
use crate::{ZoneState, fixed};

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

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Origin {
    Tunnel(String),
    Address(Ipv4Addr),
}

#[derive(Serialize)]
struct Route {
    #[serde(flatten)]
    origin: Origin,
    /// How often the hostname has been purged. The edge forgets what it cached under a lower count.
    purges: u64,
}

/// What serves a hostname. A visitor would go to an unproxied address directly, with the same result.
async fn route(State(cloudflare): State<Cloudflare>, Query(visit): Query<Visit>) -> Result<Json<Route>, Refusal> {
    let refuse = |why| (StatusCode::NOT_FOUND, why);
    let (mut account, hostname) = (cloudflare.account(), visit.hostname.to_lowercase());
    let is_served = match Zone::of(&hostname).and_then(|zone| zone.state(&account.settings)) {
        Some(ZoneState::Partial) => account.settings.partial_hostnames.contains(&hostname),
        state => state.is_none(),
    };
    if !is_served || delegation(&account.records, &hostname).is_some() {
        return Err(refuse("visitors to this name do not come to Cloudflare"));
    }
    let records = records_for(&account.records.iter().collect::<Vec<_>>(), &hostname);
    let purges = account.cache.purges_of(&hostname);
    let mut addresses = records.iter().filter(|it| it.kind == "A").filter_map(|it| it.content.parse::<Ipv4Addr>().ok());
    if let Some(address) = addresses.find(Ipv4Addr::is_loopback) {
        return Ok(Json(Route { origin: Origin::Address(address), purges }));
    }
    let record = records.iter().find(|record| record.proxied && record.kind == "CNAME");
    let id = record.and_then(|record| record.content.strip_suffix(".cfargotunnel.com"));
    let id = id.ok_or(refuse("error code: 1016 (no proxied DNS record leads to a tunnel)"))?.to_owned();
    account.live_tunnel(&id).map_err(|_| refuse("error code: 1033 (the tunnel does not exist)"))?;
    Ok(Json(Route { origin: Origin::Tunnel(id), purges }))
}

async fn judge(State(cloudflare): State<Cloudflare>, Json(visitor): Json<Visitor>) -> Json<Verdict> {
    let Account { access, settings, .. } = &mut *cloudflare.account();
    Json(access.judge(visitor, settings))
}
