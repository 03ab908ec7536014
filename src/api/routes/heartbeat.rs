//! `POST /v1/tunnels/{id}/heartbeat`: renews a Tunnel's lease, with one write to Kubernetes.

use std::sync::Arc;

use axum::{Json, extract::State};
use chrono::{DateTime, SubsecRound, Utc};
use kube::{
    Resource, ResourceExt,
    api::{Patch, PatchParams},
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    api::{
        Api,
        auth::Holder,
        error::{Code, Error, Result},
    },
    cluster::LeanMetadata,
    resource::Tunnel,
};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Renewed {
    ok: bool,
    /// When this replica saw the heartbeat, plus the lease's timeout.
    expires_at: DateTime<Utc>,
}

/// Renew a tunnel's lease
///
/// It takes the tunnel's run token or its owner's token. A 404 means that the tunnel has stopped.
#[utoipa::path(post, path = "/v1/tunnels/{id}/heartbeat", params(("id" = String, Path)), responses((status = OK, body = Renewed)))]
pub async fn heartbeat(State(api): State<Arc<Api>>, Holder(tunnel): Holder) -> Result<Json<Renewed>> {
    api.limits.heartbeats.spend(&tunnel.id())?;
    let timeout = tunnel.spec.lease_timeout(api.config.lease_timeout);
    let timeout = timeout.ok_or_else(|| Code::InvalidInput.because("this tunnel has no lease to renew"))?;
    let seen_at = renew(&api, &tunnel).await?;
    Ok(Json(Renewed { ok: true, expires_at: seen_at.trunc_subsecs(3) + timeout }))
}

/// Writes a heartbeat to the Tunnel. The lease lasts at least a full timeout from the returned time.
pub(super) async fn renew(api: &Api, tunnel: &Tunnel) -> Result<DateTime<Utc>> {
    let now = Utc::now();
    let tunnels = kube::Api::<LeanMetadata<Tunnel>>::namespaced(api.client.clone(), tunnel.namespace_name());
    match tunnels.patch(&tunnel.name_any(), &PatchParams::default(), &Patch::Merge(tunnel.heartbeat_patch(now))).await {
        Ok(written) if written.meta().deletion_timestamp.is_none() => Ok(now),
        Ok(_) => Err(Error::not_found()),
        Err(kube::Error::Api(status)) if Tunnel::is_gone(status.code, &status.message) => Err(Error::not_found()),
        Err(error) => Err(error.into()),
    }
}
