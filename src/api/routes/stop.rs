//! `DELETE /v1/tunnels/{id}`: deletes a Tunnel and waits for the controller to clean up after it.

use std::{sync::Arc, time::Duration};

use axum::{Json, extract::State};
use kube::ResourceExt;
use tokio::time::{Instant, timeout_at};

use super::{DONE, Done};
use crate::{
    api::{
        Api,
        auth::{Action, User},
        error::{Code, Error, Result},
        input::TunnelId,
    },
    resource::{ConditionType, Reason, Tunnel},
};

const CLEANUP_TIMEOUT: Duration = Duration::from_secs(30);

/// Stop a tunnel
///
/// It answers once the tunnel is gone from Cloudflare, when a cleanup has failed, or within 30
/// seconds. After a 502 or 503 the operator goes on trying by itself.
#[utoipa::path(delete, path = "/v1/tunnels/{id}", params(("id" = String, Path)), responses((status = OK, body = Done)))]
pub async fn stop(State(api): State<Arc<Api>>, user: User, id: TunnelId) -> Result<Json<Done>> {
    api.limits.requests.spend(&user.scope())?;
    let tunnel = api.find_live(&user.scope(), &id.0)?;
    api.reviews.require(&user, Action::on("delete", tunnel.namespace_name(), &tunnel.name_any())).await?;
    delete_and_wait(&api, &tunnel, CLEANUP_TIMEOUT).await?;
    Ok(DONE)
}

/// An `{id}` may be a slug. The route `GET /v1/tunnels/telemetry` hides the slug `telemetry` from `{id}` for every
/// method, so that slug needs a handler of its own.
pub async fn stop_the_one_named_telemetry(api: State<Arc<Api>>, user: User) -> Result<Json<Done>> {
    stop(api, user, TunnelId("telemetry".into())).await
}

/// Deletes the Tunnel, and waits until the object is gone, its cleanup fails or `timeout` passes.
pub(super) async fn delete_and_wait(api: &Api, tunnel: &Tunnel, timeout: Duration) -> Result<()> {
    let deadline = Instant::now() + timeout;
    let mut changes = api.tunnels.changes();
    api.delete(tunnel).await?;
    while let Some(tunnel) = api.tunnels.get(&tunnel.id()) {
        let has_failed = tunnel.status_or_empty().stop.as_ref().is_some_and(|stop| stop.failure.is_some());
        if has_failed || timeout_at(deadline, changes.recv()).await.is_err() {
            return Err(unfinished_cleanup_error(&tunnel));
        }
    }
    Ok(())
}

fn unfinished_cleanup_error(tunnel: &Tunnel) -> Error {
    let status = tunnel.status_or_empty();
    // The controller writes `status.stop` when it begins the cleanup.
    let (Some(_), Some(ready)) = (&status.stop, status.condition(ConditionType::Ready)) else {
        return Code::ServiceUnavailable.because("the tunnel is deleted, but no leader has begun its cleanup");
    };
    let code = match ready.reason.parse() {
        // Nothing has failed: cloudflared is still draining its requests.
        Ok(Reason::ActiveConnections | Reason::Stopping) => Code::TunnelStopPendingActiveConnections,
        _ => Code::TunnelCloudflareDeletionFailed,
    };
    code.because(format!("the tunnel is stopping, and its cleanup will go on: {}", ready.message))
}
