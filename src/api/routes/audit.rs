//! `GET /v1/audit`: lists the audit trail.

use std::sync::Arc;

use axum::{Json, extract::State};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{
    api::{
        Api,
        auth::{Action, User},
        error::Result,
        input::{self, Query},
    },
    store::AuditFilter,
    wire::AuditRow,
};

const DEFAULT_PAGE: usize = 200;
const MAX_PAGE: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(rename_all = "camelCase")]
pub struct AuditQuery {
    /// A row's `id`, exclusive.
    after: Option<i64>,
    /// From 1 to 1000. The default is 200.
    #[param(value_type = Option<u32>)]
    limit: Option<String>,
    owner: Option<String>,
    tunnel_id: Option<String>,
}

/// The audit trail, oldest first
///
/// It takes the verb `audit` on tunnels across the cluster.
#[utoipa::path(get, path = "/v1/audit", params(AuditQuery), responses((status = OK, body = [AuditRow])))]
pub async fn audit(
    State(api): State<Arc<Api>>,
    user: User,
    Query(query): Query<AuditQuery>,
) -> Result<Json<Vec<AuditRow>>> {
    api.limits.requests.spend(&user.scope())?;
    api.reviews.require(&user, Action::everywhere("audit")).await?;
    let filter = AuditFilter {
        after: query.after.unwrap_or_default(),
        limit: input::page_size(query.limit.as_deref(), DEFAULT_PAGE, MAX_PAGE),
        owner: query.owner,
        tunnel: query.tunnel_id,
    };
    Ok(Json(api.store.audit_rows(&filter).await?))
}
