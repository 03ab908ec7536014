//! Makes a local Tunnel and waits for the controller's verdict on it.

use std::{sync::Arc, time::Duration};

use axum::{Json, body::Body, extract::State};
use chrono::Utc;
use kube::{ResourceExt, api::PostParams};
use serde::Serialize;
use serde_json::json;
use tokio::time::{Instant, timeout};
use utoipa::ToSchema;

use super::{heartbeat, new_tunnel::NewTunnel, stop};
use crate::{
    api::{
        Api,
        auth::{Action, User},
        error::{Code, Error, Result},
        input,
        lookup::scope_of,
    },
    resource::{ConditionType, Phase, Reason, Slug, Tunnel, TunnelSpec, secret_key},
};

const READY_PATIENCE: Duration = Duration::from_secs(30);
const ROLLBACK_PATIENCE: Duration = Duration::from_secs(3);
/// The shortest interval that any lease asks for.
const LOOK_AGAIN: Duration = Duration::from_secs(1);
/// How many waiting, failed or stopping Tunnels a person may have beside a full quota.
const MAX_BEYOND_QUOTA: usize = 5;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct CreatedTunnel {
    #[schema(format = Uuid)]
    tunnel_id: String,
    hostname: String,
    /// For `cloudflared tunnel run`.
    cloudflared_token: String,
    /// For this tunnel's heartbeat and telemetry.
    tunnel_run_token: String,
    heartbeat_interval_sec: u32,
    lease_timeout_sec: u32,
}

/// Create a local tunnel
///
/// It answers once cloudflared may connect, or within 30 seconds. After an error, nothing is left.
#[utoipa::path(post, path = "/v1/tunnels", request_body = NewTunnel, responses((status = OK, body = CreatedTunnel)))]
pub async fn create(State(api): State<Arc<Api>>, user: User, body: Body) -> Result<Json<CreatedTunnel>> {
    api.limits.other.spend(&user.scope())?;
    let namespace = &api.config.api_namespace;
    api.reviews.require(&user, Action::within("create", namespace)).await?;
    let (body, reservation) = api.bodies.admit(user.scope(), body)?;
    let spec = input::json::<NewTunnel>(body).await?.into_spec(&user, &api.config.class)?;
    drop(reservation);

    // A task, so that it rolls back even if the caller hangs up.
    let task = tokio::spawn(async move { open(&api, &user, spec).await });
    task.await.map_err(|_| Code::ServiceUnavailable.because("the operator is stopping"))?.map(Json)
}

async fn open(api: &Api, user: &User, spec: TunnelSpec) -> Result<CreatedTunnel> {
    let tunnel = store(api, user, Tunnel::new(&format!("api-{}", Slug::random()), spec)).await?;
    let outcome = async { credentials(api, &*until_ready(api, &tunnel).await?).await }.await;
    if outcome.is_err() {
        stop::tear_down(api, &tunnel, ROLLBACK_PATIENCE).await.ok();
    }
    outcome
}

/// Writes a new Tunnel to Kubernetes, for a user who has been checked.
pub(super) async fn store(api: &Api, user: &User, mut wanted: Tunnel) -> Result<Tunnel> {
    api.limits.creations.spend(&user.scope())?;
    if let User::Person(person) = user {
        require_room(api, user)?;
        person.bind(&mut wanted, Utc::now())?;
    }
    let tunnels = api.tunnels_in(&api.config.api_namespace);
    match tunnels.create(&PostParams::default(), &wanted).await {
        Ok(tunnel) => Ok(tunnel),
        // A ResourceQuota, or the admin's own admission policy.
        Err(kube::Error::Api(status)) if status.code == 403 => Err(Code::Forbidden.because(status.message)),
        Err(kube::Error::Api(status)) if status.is_already_exists() => Err(Error::invalid("name", "it is taken")),
        Err(kube::Error::Api(status)) if status.code == 422 => {
            let cause = status.details.iter().flat_map(|details| &details.causes).next();
            let (field, why) = cause.map_or(("", &status.message), |cause| (&cause.field, &cause.message));
            Err(Error::invalid(field.trim_start_matches("spec."), why))
        }
        Err(error) => {
            // Perhaps only the reply was lost. If this fails too, the lease cleans up.
            if let Ok(made) = tunnels.get(&wanted.name_any()).await
                && made.spec.owner == wanted.spec.owner
            {
                api.delete(&made).await.ok();
            }
            Err(error.into())
        }
    }
}

/// A Tunnel over the quota still takes room in Kubernetes, until its lease lapses.
fn require_room(api: &Api, user: &User) -> Result<()> {
    let (count, quota) = (api.live_tunnels(&user.scope()).len(), api.config.max_active_tunnels as usize);
    if count < quota + MAX_BEYOND_QUOTA {
        return Ok(());
    }
    let error =
        Code::TunnelQuotaExceeded.because(format!("you have {count} tunnels, and the limit is {quota}: stop some"));
    Err(error.with_details(json!({"activeCount": count, "maxActive": quota})))
}

async fn until_ready(api: &Api, created: &Tunnel) -> Result<Arc<Tunnel>> {
    let (uid, began, mut changes) = (created.id(), Instant::now(), api.tunnels.changes());
    let (mut renewed, mut was_seen) = (began, false);
    loop {
        let is_late = began.elapsed() > READY_PATIENCE;
        match api.tunnels.get(&uid).filter(|tunnel| tunnel.deleted_at().is_none()) {
            Some(tunnel) => {
                was_seen = true;
                // A tunnel that works must not be torn down because its name is slow.
                let status = tunnel.state();
                if is_late && status.ready_reason_is(Reason::DnsPropagating) && status.rules_hash.is_some() {
                    return Ok(tunnel);
                }
                if let Some(refusal) = refusal(api, &tunnel, is_late) {
                    return Err(refusal);
                }
                // The caller cannot hold the lease before it has an answer.
                let interval = tunnel.state().lease.map(|lease| lease.heartbeat_interval_seconds);
                if interval.is_some_and(|seconds| renewed.elapsed().as_secs() >= seconds.into()) {
                    renewed = Instant::now();
                    heartbeat::renew(api, &tunnel).await.ok();
                }
                if tunnel.state().is_true(ConditionType::Ready) {
                    return Ok(tunnel);
                }
            }
            None if was_seen => return Err(Code::ServiceUnavailable.because("it was stopped before it was ready")),
            None if is_late => return Err(unanswered()),
            None => {}
        }
        timeout(LOOK_AGAIN, changes.recv()).await.ok();
    }
}

/// Why to give up on a Tunnel, if it is time to.
fn refusal(api: &Api, tunnel: &Tunnel, is_late: bool) -> Option<Error> {
    let Some(ready) = tunnel.state().condition(ConditionType::Ready) else { return is_late.then(unanswered) };
    let (reason, is_final) = (ready.reason.parse().ok(), is_late || tunnel.state().phase == Some(Phase::Failed));
    let error = code(reason, is_final).filter(|_| ready.status != "True")?.because(&ready.message);
    let quota = || json!({"activeCount": slots_held(api, tunnel), "maxActive": api.config.max_active_tunnels});
    Some(if reason == Some(Reason::QuotaExceeded) { error.with_details(quota()) } else { error })
}

fn code(reason: Option<Reason>, is_final: bool) -> Option<Code> {
    Some(match reason {
        Some(Reason::QuotaExceeded | Reason::CapacityExceeded) => Code::TunnelQuotaExceeded,
        Some(Reason::DnsConflict | Reason::AccessConflict) => Code::TunnelSlugConflict,
        Some(Reason::SlugExhausted) => Code::SlugExhausted,
        Some(Reason::GroupNotFound) => Code::InvalidInput,
        Some(Reason::HostnameNotAllowed | Reason::NamespaceNotAllowed | Reason::AccessRequired) => Code::Forbidden,
        Some(Reason::CloudflareUnauthorized | Reason::ZoneNotFound | Reason::BlockedByAccess) => Code::CloudflareError,
        Some(reason) if reason.is_dormancy() => Code::CloudflareError,
        // The rest may pass. A slug, for one, is waited for while its holder stops.
        _ if !is_final => return None,
        Some(Reason::SlugConflict) => Code::TunnelSlugConflict,
        Some(Reason::KubernetesError | Reason::ResourceConflict) => Code::ServiceUnavailable,
        _ => Code::CloudflareError,
    })
}

/// By the other Tunnels of this one's owner.
fn slots_held(api: &Api, tunnel: &Tunnel) -> usize {
    let holds_one = |other: &&Arc<Tunnel>| !other.state().hostnames.is_empty();
    let seen = api.live_tunnels(&scope_of(tunnel)).iter().filter(holds_one).count();
    // In a race, a slot is taken before any status says so.
    seen.max(api.config.max_active_tunnels as usize)
}

fn unanswered() -> Error {
    Code::ServiceUnavailable.because(format!("no leader took up the tunnel within {READY_PATIENCE:?}"))
}

async fn credentials(api: &Api, tunnel: &Tunnel) -> Result<CreatedTunnel> {
    let secret = api.run_tokens.secret(tunnel).await?.unwrap_or_default();
    let entry = |key| secret_key::read(&secret, key).map(String::from);
    let created = || {
        let lease = tunnel.state().lease?;
        Some(CreatedTunnel {
            tunnel_id: tunnel.id().to_string(),
            hostname: tunnel.state().hostnames.first()?.name.to_string(),
            cloudflared_token: entry(secret_key::TOKEN)?,
            tunnel_run_token: entry(secret_key::RUN_TOKEN)?,
            heartbeat_interval_sec: lease.heartbeat_interval_seconds,
            lease_timeout_sec: lease.timeout_seconds,
        })
    };
    created().ok_or_else(|| Code::InternalError.because("the tunnel is ready, but its Secret is not"))
}

#[cfg(test)]
mod tests {
    use axum::response::IntoResponse;

    use super::*;

    /// No caller can bring these about at will: the first takes ten collisions of a random name.
    #[test]
    fn exhausted_slugs_are_a_503_and_a_stopping_holder_is_waited_for() {
        let error = code(Some(Reason::SlugExhausted), true).unwrap().because("");
        assert_eq!(json!(error)["code"], "SLUG_EXHAUSTED");
        assert_eq!(error.into_response().status(), 503);
        assert_eq!(code(Some(Reason::SlugConflict), false), None);
    }
}
