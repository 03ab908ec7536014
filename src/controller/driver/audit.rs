//! Reports a Tunnel's milestones in the log, as Kubernetes Events and in the audit table.
//!
//! A failure to report never fails a step.

use chrono::{DateTime, SubsecRound, Utc};
use kube::ResourceExt;
use kube_runtime::events::EventType;

use super::operator::Operator;
use crate::{
    cloudflare::Record,
    cluster::publish_event,
    controller::{config::Config, observed::Marked},
    resource::{ConditionType, Hostname, InstallId, Reason, StopReason, Tunnel, TunnelStatus},
    wire::{AuditEntry, AuditEvent, Summary},
};

pub enum Milestone<'a> {
    Created,
    Stopped(StopReason),
    /// Holds the value of the annotation that asked for the rotation.
    TokenRotated(&'a str),
    CleanupFailed {
        failure: &'a str,
        attempts: u32,
        message: &'a str,
        next_attempt_at: DateTime<Utc>,
    },
}

impl<'a> Milestone<'a> {
    /// The milestones that lie between two statuses.
    pub fn of_status(before: &TunnelStatus, after: &'a TunnelStatus) -> impl Iterator<Item = Self> + use<'a> {
        let created = (after.activated_at.is_some() && before.activated_at.is_none()).then_some(Self::Created);
        [created, Self::rotation(before, after), Self::failure(before, after)].into_iter().flatten()
    }

    fn rotation(before: &TunnelStatus, after: &'a TunnelStatus) -> Option<Self> {
        let last = before.token_rotation.as_ref().and_then(|rotation| rotation.completed.as_deref());
        let completed = after.token_rotation.as_ref()?.completed.as_deref()?;
        (Some(completed) != last && before.tunnel_id == after.tunnel_id).then_some(Self::TokenRotated(completed))
    }

    fn failure(before: &TunnelStatus, after: &'a TunnelStatus) -> Option<Self> {
        let stop =
            after.stop.as_ref().filter(|stop| stop.attempts > before.stop.as_ref().map_or(0, |old| old.attempts))?;
        Some(Self::CleanupFailed {
            failure: stop.failure.as_deref()?,
            attempts: stop.attempts,
            message: &after.condition(ConditionType::Ready)?.message,
            next_attempt_at: stop.next_attempt_at?,
        })
    }
}

/// A milestone as a Kubernetes Event and as a row of the audit table.
struct Report {
    kind: EventType,
    reason: &'static str,
    note: String,
    event: AuditEvent,
}

/// Writes a log line, an Event and an audit row. After a crash the log line and the Event may be repeated.
pub async fn record(
    operator: &Operator,
    config: &Config,
    tunnel: &Tunnel,
    status: &TunnelStatus,
    milestone: Milestone<'_>,
) {
    let Report { kind, reason, note, event } = log_and_count(operator, tunnel, status, milestone);
    let first_hostname = status.hostnames.first().map(|hostname| &hostname.name);
    let at = Utc::now().trunc_subsecs(3);
    let history = match event {
        AuditEvent::Stopped { .. } => Summary::of_stopped(tunnel, &config.domains.base, &config.install, at),
        _ => None,
    };
    let entry = AuditEntry {
        at,
        event,
        tunnel_id: tunnel.id().to_string(),
        cloudflare_tunnel_id: status.tunnel_id.clone(),
        namespace: tunnel.namespace_name().into(),
        name: tunnel.name_any(),
        owner: tunnel.spec.owner.clone(),
        slug: first_hostname.map(|name| name.first_label().into()),
        hostname: first_hostname.map(|name| name.as_str().into()),
    };
    tokio::join!(operator.store.record(entry, history), publish_event(&operator.client, tunnel, kind, reason, note));
}

fn log_and_count(operator: &Operator, tunnel: &Tunnel, status: &TunnelStatus, milestone: Milestone<'_>) -> Report {
    let uid = tunnel.id();
    let owner = tunnel.spec.owner.as_deref();
    let tunnel_id = status.tunnel_id.as_deref();
    let first_hostname = status.hostnames.first().map(|hostname| &hostname.name);
    let hostname = first_hostname.map(Hostname::as_str);
    let slug = first_hostname.map(Hostname::first_label);
    match milestone {
        Milestone::Created => {
            tracing::info!(event = "tunnel.created", %uid, owner, tunnel_id, slug, hostname);
            operator.metrics.count_created();
            let note = format!("created for {}", hostname.unwrap_or_default());
            Report { kind: EventType::Normal, reason: "TunnelCreated", note, event: AuditEvent::Created }
        }
        Milestone::TokenRotated(request) => {
            tracing::info!(event = "token.rotated", %uid, owner, tunnel_id, slug, hostname, request);
            let note = "the tunnel has a new token, and whoever had the old one is disconnected".into();
            let revision = tunnel.resource_version().unwrap_or_default();
            let event = AuditEvent::TokenRotated { request: request.into(), revision };
            Report { kind: EventType::Normal, reason: "TokenRotated", note, event }
        }
        Milestone::Stopped(reason) => {
            let duration_seconds = (tunnel.deleted_at().unwrap_or_default() - tunnel.created_at()).num_seconds();
            let reason = reason.as_str();
            tracing::info!(event = "tunnel.stopped", %uid, owner, tunnel_id, slug, hostname, reason, duration_seconds);
            operator.metrics.count_stopped(reason);
            let note = format!("stopped after {duration_seconds} s: {reason}");
            let event = AuditEvent::Stopped { reason: reason.into(), duration_seconds };
            Report { kind: EventType::Normal, reason: "TunnelStopped", note, event }
        }
        Milestone::CleanupFailed { failure, attempts, message, next_attempt_at } => {
            let event = AuditEvent::CleanupFailed {
                reason: failure.into(),
                attempts,
                message: message.into(),
                next_attempt_at,
            };
            let next_attempt_at = next_attempt_at.to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
            tracing::warn!(event = "tunnel.cleanup_failed", %uid, owner, tunnel_id, slug, hostname, reason = failure, attempts, next_attempt_at, "{message}");
            operator.metrics.count_cleanup_failure(failure);
            let note = format!("attempt {attempts} failed ({failure}), next at {next_attempt_at}: {message}");
            Report { kind: EventType::Warning, reason: "CleanupFailed", note, event }
        }
    }
}

/// Reports that a foreign record was taken over or put back. The log keeps the old value after the Tunnel is gone.
pub async fn report_hand_over(operator: &Operator, tunnel: Option<&Tunnel>, old: &Record, new: &Record) {
    let describe = |record: &Record| {
        let proxy = |part: &Record| if part.proxied { "proxied" } else { "DNS only" };
        record
            .all()
            .map(|part| format!("{} {} ({})", part.kind, part.content, proxy(part)))
            .collect::<Vec<String>>()
            .join(", ")
    };
    let (event, reason) = match [old, new].map(|record| InstallId::is_any_comment(record.mark())) {
        [false, true] => ("record.taken_over", "RecordTakenOver"),
        [true, false] => ("record.put_back", "RecordPutBack"),
        _ => return,
    };
    let note = format!("{} was {}, and is now {}", old.name, describe(old), describe(new));
    tracing::info!(event, tunnel = tunnel.map(Tunnel::full_name), "{note}");
    if let Some(tunnel) = tunnel {
        publish_event(&operator.client, tunnel, EventType::Normal, reason, note).await;
    }
}

/// Publishes an Event for each condition whose reason or message has changed.
pub async fn announce_change(operator: &Operator, before: &TunnelStatus, tunnel: &Tunnel) {
    let after = tunnel.status_or_empty();
    for kind in [ConditionType::Ready, ConditionType::Degraded].into_iter().chain(ConditionType::WARNINGS) {
        let Some(new) = after.condition(kind) else { continue };
        let has_changed = before.condition(kind).is_none_or(|old| {
            old.reason != new.reason || (old.message != new.message && new.reason != Reason::Stopping)
        });
        let is_ready = new.reason == ConditionType::Ready;
        // `record` has already published Events for the first activation and for a failed cleanup.
        let is_reported = (is_ready && before.activated_at.is_none())
            || after.stop.as_ref().is_some_and(|stop| stop.next_attempt_at.is_some());
        if !has_changed || is_reported || new.reason.parse().is_ok_and(Reason::is_routine) {
            continue;
        }
        let starting = new.reason == Reason::ConnectorNotReady && after.activated_at.is_none();
        let kind =
            if is_ready || starting || new.reason == Reason::Stopping { EventType::Normal } else { EventType::Warning };
        tracing::info!(tunnel = tunnel.full_name(), reason = new.reason, "{}", new.message);
        publish_event(&operator.client, tunnel, kind, &new.reason, new.message.clone()).await;
    }
}
