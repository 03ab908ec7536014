//! `POST /v1/tunnels`: creates a local Tunnel, waits until the controller has made it ready, and returns its tokens.

use std::{sync::Arc, time::Duration};

use axum::{Json, body::Body, extract::State};
use chrono::Utc;
use kube::api::PostParams;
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

const READY_TIMEOUT: Duration = Duration::from_secs(30);
const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(3);
/// The shortest heartbeat interval that any lease asks for, so that the wait can renew a lease in time.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How many waiting, failed or stopping Tunnels a user with a login session may have on top of a full quota.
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

pub(super) enum CreateError {
    /// No Tunnel was created.
    Refused(Error),
    /// The Tunnel may exist, if only the reply was lost.
    Unconfirmed(kube::Error),
}

impl From<Error> for CreateError {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<CreateError> for Error {
    fn from(error: CreateError) -> Self {
        match error {
            CreateError::Refused(error) => error,
            CreateError::Unconfirmed(error) => error.into(),
        }
    }
}

/// Create a local tunnel
///
/// It answers once cloudflared may connect, or within 30 seconds. After an error, nothing is left.
#[utoipa::path(post, path = "/v1/tunnels", request_body = NewTunnel, responses((status = OK, body = CreatedTunnel)))]
pub async fn create(State(api): State<Arc<Api>>, user: User, body: Body) -> Result<Json<CreatedTunnel>> {
    api.limits.requests.spend(&user.scope())?;
    let namespace = &api.config.api_namespace;
    api.reviews.require(&user, Action::within("create", namespace)).await?;
    let (body, reservation) = api.bodies.admit(user.scope(), body)?;
    let spec = input::json::<NewTunnel>(body).await?.into_spec(&user, &api.config.class)?;
    drop(reservation);

    // A separate task, so that a failed creation is rolled back even if the caller hangs up.
    let task = tokio::spawn(async move { create_or_roll_back(&api, &user, spec).await });
    task.await.map_err(|_| Code::ServiceUnavailable.because("the operator is stopping"))?.map(Json)
}

async fn create_or_roll_back(api: &Api, user: &User, spec: TunnelSpec) -> Result<CreatedTunnel> {
    let name = format!("api-{}", Slug::random());
    let tunnel = match create_object(api, user, Tunnel::new(&name, spec)).await {
        Ok(tunnel) => tunnel,
        Err(CreateError::Refused(error)) => return Err(error),
        Err(CreateError::Unconfirmed(error)) => {
            // If this deletion fails too, the lease expires.
            if let Ok(created) = api.tunnels_in(&api.config.api_namespace).get(&name).await
                && created.spec.owner.as_deref() == Some(user.name())
            {
                api.delete(&created).await.ok();
            }
            return Err(error.into());
        }
    };
    let result = match wait_until_ready(api, &tunnel).await {
        Ok(ready) => credentials(api, &ready).await,
        Err(error) => Err(error),
    };
    if result.is_err() {
        stop::delete_and_wait(api, &tunnel, ROLLBACK_TIMEOUT).await.ok();
    }
    result
}

/// Creates the Tunnel object in Kubernetes. The user must already be authorized.
pub(super) async fn create_object(api: &Api, user: &User, mut wanted: Tunnel) -> Result<Tunnel, CreateError> {
    api.limits.creations.spend(&user.scope())?;
    if let User::Person(person) = user {
        check_object_limit(api, user)?;
        person.bind(&mut wanted, Utc::now())?;
    }
    let tunnels = api.tunnels_in(&api.config.api_namespace);
    let refusal = match tunnels.create(&PostParams::default(), &wanted).await {
        Ok(tunnel) => return Ok(tunnel),
        // A ResourceQuota, or the admin's own admission policy.
        Err(kube::Error::Api(status)) if status.code == 403 => Code::Forbidden.because(status.message),
        Err(kube::Error::Api(status)) if status.is_already_exists() => Error::invalid("name", "it is taken"),
        Err(kube::Error::Api(status)) if status.code == 422 => {
            let cause = status.details.iter().flat_map(|details| &details.causes).next();
            let (field, why) = cause.map_or(("", &status.message), |cause| (&cause.field, &cause.message));
            Error::invalid(field.trim_start_matches("spec."), why)
        }
        Err(error) => return Err(CreateError::Unconfirmed(error)),
    };
    Err(CreateError::Refused(refusal))
}

/// Bounds a user's Tunnel objects, because one that is over the quota stays in Kubernetes until its lease expires.
fn check_object_limit(api: &Api, user: &User) -> Result<()> {
    let count = api.live_tunnels(&user.scope()).len();
    let quota = api.config.max_active_tunnels as usize;
    if count < quota + MAX_BEYOND_QUOTA {
        return Ok(());
    }
    let error =
        Code::TunnelQuotaExceeded.because(format!("you have {count} tunnels, and the limit is {quota}: stop some"));
    Err(error.with_details(json!({"activeCount": count, "maxActive": quota})))
}

async fn wait_until_ready(api: &Api, created: &Tunnel) -> Result<Arc<Tunnel>> {
    let uid = created.id();
    let started_at = Instant::now();
    let mut changes = api.tunnels.changes();
    let mut renewed_at = started_at;
    let mut was_seen = false;
    loop {
        let has_timed_out = started_at.elapsed() > READY_TIMEOUT;
        match api.tunnels.get(&uid).filter(|tunnel| tunnel.deleted_at().is_none()) {
            Some(tunnel) => {
                was_seen = true;
                // A tunnel that works must not be torn down because its DNS record is slow to propagate.
                let status = tunnel.status_or_empty();
                if has_timed_out && status.ready_reason_is(Reason::DnsPropagating) && status.rules_hash.is_some() {
                    return Ok(tunnel);
                }
                if let Some(error) = fatal_error(api, &tunnel, has_timed_out) {
                    return Err(error);
                }
                // The caller cannot send heartbeats until it has the response, so the lease is renewed here.
                let interval = tunnel.status_or_empty().lease.map(|lease| lease.heartbeat_interval_seconds);
                if interval.is_some_and(|seconds| renewed_at.elapsed().as_secs() >= seconds.into()) {
                    renewed_at = Instant::now();
                    heartbeat::renew(api, &tunnel).await.ok();
                }
                if tunnel.status_or_empty().is_true(ConditionType::Ready) {
                    return Ok(tunnel);
                }
            }
            None if was_seen => return Err(Code::ServiceUnavailable.because("it was stopped before it was ready")),
            None if has_timed_out => return Err(no_leader_error()),
            None => {}
        }
        timeout(POLL_INTERVAL, changes.recv()).await.ok();
    }
}

/// The error that ends the wait for a Tunnel. None if the Tunnel is ready, or may still become ready.
fn fatal_error(api: &Api, tunnel: &Tunnel, has_timed_out: bool) -> Option<Error> {
    let Some(ready) = tunnel.status_or_empty().condition(ConditionType::Ready) else {
        return has_timed_out.then(no_leader_error);
    };
    if ready.status == "True" {
        return None;
    }
    let reason = ready.reason.parse().ok();
    let is_final = has_timed_out || tunnel.status_or_empty().phase == Some(Phase::Failed);
    let error = error_code(reason, is_final)?.because(&ready.message);
    if reason == Some(Reason::QuotaExceeded) {
        let quota = json!({"activeCount": quota_slots_used(api, tunnel), "maxActive": api.config.max_active_tunnels});
        return Some(error.with_details(quota));
    }
    Some(error)
}

/// The API's code for the reason of a Ready condition that is not true. None means keep waiting.
fn error_code(reason: Option<Reason>, is_final: bool) -> Option<Code> {
    Some(match reason {
        Some(Reason::QuotaExceeded | Reason::CapacityExceeded) => Code::TunnelQuotaExceeded,
        Some(Reason::DnsConflict | Reason::AccessConflict) => Code::TunnelSlugConflict,
        Some(Reason::SlugExhausted) => Code::SlugExhausted,
        Some(Reason::GroupNotFound) => Code::InvalidInput,
        Some(Reason::HostnameNotAllowed | Reason::NamespaceNotAllowed | Reason::AccessRequired) => Code::Forbidden,
        Some(Reason::CloudflareUnauthorized | Reason::ZoneNotFound | Reason::BlockedByAccess) => Code::CloudflareError,
        Some(reason) if reason.is_zone_inactive() => Code::CloudflareError,
        // The other reasons may clear. For example, a slug becomes free when the Tunnel that holds it stops.
        _ if !is_final => return None,
        Some(Reason::SlugConflict) => Code::TunnelSlugConflict,
        Some(Reason::KubernetesError | Reason::ResourceConflict) => Code::ServiceUnavailable,
        _ => Code::CloudflareError,
    })
}

/// How many quota slots the Tunnels of this Tunnel's owner use.
fn quota_slots_used(api: &Api, tunnel: &Tunnel) -> usize {
    let uses_a_slot = |other: &&Arc<Tunnel>| !other.status_or_empty().hostnames.is_empty();
    let seen = api.live_tunnels(&scope_of(tunnel)).iter().filter(uses_a_slot).count();
    // In a race, a slot is taken before any status says so.
    seen.max(api.config.max_active_tunnels as usize)
}

fn no_leader_error() -> Error {
    Code::ServiceUnavailable.because(format!("no leader took up the tunnel within {READY_TIMEOUT:?}"))
}

async fn credentials(api: &Api, tunnel: &Tunnel) -> Result<CreatedTunnel> {
    let secret = api.run_tokens.secret(tunnel).await?.unwrap_or_default();
    let entry = |key| secret_key::read(&secret, key).map(String::from);
    let created = || {
        let lease = tunnel.status_or_empty().lease?;
        Some(CreatedTunnel {
            tunnel_id: tunnel.id().to_string(),
            hostname: tunnel.status_or_empty().hostnames.first()?.name.to_string(),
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

    /// An end-to-end test cannot cause these cases at will: exhausting the slugs takes ten random collisions.
    #[test]
    fn exhausted_slugs_are_a_503_and_a_stopping_holder_is_waited_for() {
        let error = error_code(Some(Reason::SlugExhausted), true).unwrap().because("");
        assert_eq!(json!(error)["code"], "SLUG_EXHAUSTED");
        assert_eq!(error.into_response().status(), 503);
        assert_eq!(error_code(Some(Reason::SlugConflict), false), None);
    }
}
