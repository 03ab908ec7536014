//! `GET /v1/tunnels` and `GET /v1/history`: list the caller's tunnels.

use std::sync::Arc;

use axum::{Json, extract::State};
use chrono::{DateTime, SubsecRound, Utc};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{
    api::{
        Api,
        auth::{Reader, ScopeQuery},
        error::Result,
        input::{self, Query},
    },
    wire::{Status, Summary},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(rename_all = "camelCase")]
pub struct ListQuery {
    /// `true` or `1` adds those that are creating or failed, and the last 1,000 that stopped.
    include_inactive: Option<String>,
}

// rs-tunnel's CLI refuses any other field.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedTunnel {
    #[schema(format = Uuid)]
    id: String,
    hostname: String,
    slug: String,
    status: Status,
    requested_port: u16,
    created_at: DateTime<Utc>,
    lease: Option<LeaseTimes>,
    stopped_at: Option<DateTime<Utc>>,
    last_error: Option<String>,
}

/// As this replica has seen them.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct LeaseTimes {
    last_heartbeat_at: DateTime<Utc>,
    expires_at: DateTime<Utc>,
}

/// List your active and stopping tunnels, oldest first
#[utoipa::path(get, path = "/v1/tunnels", params(ListQuery, ScopeQuery), responses((status = OK, body = [ListedTunnel])))]
pub async fn list(
    State(api): State<Arc<Api>>,
    reader: Reader,
    Query(query): Query<ListQuery>,
) -> Result<Json<Vec<ListedTunnel>>> {
    api.limits.requests.spend(&reader.rate_limit_key())?;
    let include_inactive = input::is_on(query.include_inactive.as_deref());
    let tunnels = reader.list(&api, include_inactive).await?.into_iter();
    let listed = tunnels.filter(|tunnel| include_inactive || is_active(tunnel)).map(|tunnel| ListedTunnel {
        slug: tunnel.slug().into(),
        lease: lease_times(&api, &tunnel),
        id: tunnel.id,
        hostname: tunnel.hostname,
        status: tunnel.status,
        requested_port: tunnel.port,
        created_at: tunnel.created_at,
        stopped_at: tunnel.stopped_at,
        last_error: tunnel.last_error,
    });
    Ok(Json(listed.collect()))
}

/// List your tunnels in full, oldest first
///
/// Every live one and the last 1,000 that stopped, with why they did.
#[utoipa::path(get, path = "/v1/history", params(ScopeQuery), responses((status = OK, body = [Summary])))]
pub async fn history(State(api): State<Arc<Api>>, reader: Reader) -> Result<Json<Vec<Summary>>> {
    api.limits.requests.spend(&reader.rate_limit_key())?;
    reader.list(&api, true).await.map(Json)
}

pub(super) fn is_active(tunnel: &Summary) -> bool {
    matches!(tunnel.status, Status::Active | Status::Stopping)
}

fn lease_times(api: &Api, summary: &Summary) -> Option<LeaseTimes> {
    let uid = summary.id.as_str().into();
    let tunnel = api.tunnels.get(&uid).filter(|_| summary.stopped_at.is_none())?;
    let last_heartbeat_at = api.tunnels.heartbeat(&uid)?.seen_at.trunc_subsecs(3);
    let expires_at = last_heartbeat_at + tunnel.spec.lease_timeout(api.config.lease_timeout)?;
    Some(LeaseTimes { last_heartbeat_at, expires_at })
}
