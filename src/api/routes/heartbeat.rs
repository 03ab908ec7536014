//! Renews a lease, with one write to Kubernetes.

use std::sync::Arc;

use axum::{Json, extract::State};
use chrono::{DateTime, SubsecRound, Utc};
use kube::{
    ResourceExt,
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

/// Returns a time from which the lease is sure to have a full timeout.
pub(super) async fn renew(api: &Api, tunnel: &Tunnel) -> Result<DateTime<Utc>> {
    let now = Utc::now();
    let (tunnels, patch) = (api.tunnels_in(tunnel.namespace_name()), Patch::Merge(tunnel.heartbeat_patch(now)));
    match tunnels.patch_metadata(&tunnel.name_any(), &PatchParams::default(), &patch).await {
        Ok(written) if written.metadata.deletion_timestamp.is_none() => Ok(now),
        Ok(_) => Err(Error::not_found()),
        Err(kube::Error::Api(status)) if status.is_not_found() || is_about_the_uid(&status.message) => {
            Err(Error::not_found())
        }
        Err(error) => Err(error.into()),
    }
}

/// Whether the name now belongs to another Tunnel.
fn is_about_the_uid(refusal: &str) -> bool {
    refusal.contains("metadata.uid") || refusal.contains("UID in precondition")
}
