//! Tells people what happened to a Tunnel. A failure to tell never fails a step.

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

pub enum Happening<'a> {
    Created,
    Stopped(StopReason),
    /// With the value of the annotation that asked.
    TokenRotated(&'a str),
    CleanupFailed {
        failure: &'a str,
        attempts: u32,
        message: &'a str,
        next_attempt_at: DateTime<Utc>,
    },
}

impl<'a> Happening<'a> {
    /// What writing a status would make known.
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

/// A log line, an Event and a row. After a crash the first two may come twice.
pub async fn record(
    operator: &Operator,
    config: &Config,
    tunnel: &Tunnel,
    status: &TunnelStatus,
    happening: Happening<'_>,
) {
    let (uid, owner, tunnel_id) = (tunnel.id(), tunnel.spec.owner.as_deref(), status.tunnel_id.as_deref());
    let first = status.hostnames.first().map(|hostname| &hostname.name);
    let (hostname, slug) = (first.map(Hostname::as_str), first.map(Hostname::first_label));
    let (kind, reason, note, event) = match happening {
        Happening::Created => {
            tracing::info!(event = "tunnel.created", %uid, owner, tunnel_id, slug, hostname);
            operator.metrics.count_created();
            (
                EventType::Normal,
                "TunnelCreated",
                format!("created for {}", hostname.unwrap_or_default()),
                AuditEvent::Created,
            )
        }
        Happening::TokenRotated(request) => {
            tracing::info!(event = "token.rotated", %uid, owner, tunnel_id, slug, hostname);
            let note = "the tunnel has a new token, and whoever had the old one is disconnected".into();
            let revision = tunnel.resource_version().unwrap_or_default();
            (EventType::Normal, "TokenRotated", note, AuditEvent::TokenRotated { request: request.into(), revision })
        }
        Happening::Stopped(reason) => {
            let duration_seconds = (tunnel.deleted_at().unwrap_or_default() - tunnel.created_at()).num_seconds();
            let reason = reason.as_str();
            tracing::info!(event = "tunnel.stopped", %uid, owner, tunnel_id, slug, hostname, reason, duration_seconds);
            operator.metrics.count_stopped(reason);
            let event = AuditEvent::Stopped { reason: reason.into(), duration_seconds };
            (EventType::Normal, "TunnelStopped", format!("stopped after {duration_seconds} s: {reason}"), event)
        }
        Happening::CleanupFailed { failure, attempts, message, next_attempt_at } => {
            let event = AuditEvent::CleanupFailed {
                reason: failure.into(),
                attempts,
                message: message.into(),
                next_attempt_at,
            };
            let next_attempt_at = next_attempt_at.to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
            tracing::warn!(event = "tunnel.cleanup_failed", %uid, owner, tunnel_id, slug, hostname, reason = failure, attempts, next_attempt_at, "{message}");
            operator.metrics.count_cleanup_failure(failure);
            (
                EventType::Warning,
                "CleanupFailed",
                format!("attempt {attempts} failed ({failure}), next at {next_attempt_at}: {message}"),
                event,
            )
        }
    };

    let at = Utc::now().trunc_subsecs(3);
    let history = matches!(event, AuditEvent::Stopped { .. })
        .then(|| Summary::of_stopped(tunnel, &config.domains.base, &config.install, at));
    let entry = AuditEntry {
        at,
        event,
        tunnel_id: uid.to_string(),
        cloudflare_tunnel_id: tunnel_id.map(Into::into),
        namespace: tunnel.namespace_name().into(),
        name: tunnel.name_any(),
        owner: owner.map(Into::into),
        slug: slug.map(Into::into),
        hostname: hostname.map(Into::into),
    };
    tokio::join!(
        operator.store.record(entry, history.flatten()),
        publish_event(&operator.client, tunnel, kind, reason, note)
    );
}

/// The log keeps a record's old value for longer than its Tunnel does.
pub async fn tell_of_hand_over(operator: &Operator, tunnel: Option<&Tunnel>, old: &Record, new: &Record) {
    let describe = |record: &Record| {
        let proxy = |it: &Record| if it.proxied { "proxied" } else { "DNS only" };
        record.all().map(|it| format!("{} {} ({})", it.kind, it.content, proxy(it))).collect::<Vec<String>>().join(", ")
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

/// An Event for each condition that has something new to say.
pub async fn announce_change(operator: &Operator, before: &TunnelStatus, tunnel: &Tunnel) {
    let after = tunnel.state();
    for kind in [ConditionType::Ready, ConditionType::Degraded].into_iter().chain(ConditionType::WARNINGS) {
        let Some(new) = after.condition(kind) else { continue };
        let is_news = before.condition(kind).is_none_or(|old| {
            old.reason != new.reason || (old.message != new.message && new.reason != Reason::Stopping)
        });
        let is_ready = new.reason == ConditionType::Ready;
        // The audit trail has told of these.
        let is_told = (is_ready && before.activated_at.is_none())
            || after.stop.as_ref().is_some_and(|stop| stop.next_attempt_at.is_some());
        if !is_news || is_told || new.reason.parse().is_ok_and(Reason::is_routine) {
            continue;
        }
        let starting = new.reason == Reason::ConnectorNotReady && after.activated_at.is_none();
        let kind =
            if is_ready || starting || new.reason == Reason::Stopping { EventType::Normal } else { EventType::Warning };
        tracing::info!(tunnel = tunnel.full_name(), reason = new.reason, "{}", new.message);
        publish_event(&operator.client, tunnel, kind, &new.reason, new.message.clone()).await;
    }
}
