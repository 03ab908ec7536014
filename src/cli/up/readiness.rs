//! Decides from the Tunnel's status whether `up` should go on, wait or give up.

use std::{convert::Infallible, time::Duration};

use anyhow::{Result, bail};
use tokio::time::{Instant, timeout_at};

use crate::{
    cli::{account::Account, session::Session, text},
    resource::{ConditionType, Phase, Reason, Tunnel},
};

/// An operator that is running writes a first status well within this.
const FIRST_STATUS_TIMEOUT: Duration = Duration::from_secs(3);
/// Long enough for a change of leader.
const NO_STATUS_TIMEOUT: Duration = Duration::from_secs(45);
/// Long enough to pull cloudflared's image, or to sit out Cloudflare's five-minute block.
const READY_TIMEOUT: Duration = Duration::from_secs(6 * 60);

/// The operator waits for these problems to be fixed. A user at a terminal would rather get an error.
const BLOCKING_REASONS: [Reason; 14] = [
    Reason::QuotaExceeded,
    Reason::CapacityExceeded,
    Reason::NamespaceNotAllowed,
    Reason::HostnameNotAllowed,
    Reason::ZoneNotFound,
    Reason::AccessConflict,
    Reason::ExemptionRefused,
    Reason::GroupNotFound,
    Reason::BlockedByAccess,
    Reason::ServiceNotFound,
    Reason::ServicePortNotFound,
    Reason::ServiceNotAllowed,
    Reason::TargetNotAllowed,
    Reason::CloudflareUnauthorized,
];

/// The tunnel may be open where it must not be, and only this process can stop its cloudflared.
const EXPOSED_REASONS: [Reason; 2] = [Reason::AccessRequired, Reason::NotEnforced];

#[derive(Debug, PartialEq)]
enum Readiness {
    NoStatus,
    Ready,
    /// The operator is at a routine step.
    Progressing(String),
    /// Held up by something that should pass.
    Delayed(String),
    /// Held up until someone fixes the cause. Fatal only before the Tunnel first serves.
    Blocked(String),
    Failed(String),
}

fn classify(tunnel: Option<&Tunnel>) -> Readiness {
    let Some(status) = tunnel.map(Tunnel::status_or_empty) else { return Readiness::NoStatus };
    let Some(ready) = status.condition(ConditionType::Ready) else { return Readiness::NoStatus };
    let why = format!("{} ({})", ready.message, ready.reason);
    let reason: Option<Reason> = ready.reason.parse().ok();
    if ready.status == "True" {
        Readiness::Ready
    } else if status.phase == Some(Phase::Failed)
        || status.is_true(ConditionType::Stalled)
        || EXPOSED_REASONS.iter().any(|&reason| ready.reason == reason)
    {
        Readiness::Failed(why)
    } else if BLOCKING_REASONS.iter().any(|&reason| ready.reason == reason)
        || reason.is_some_and(Reason::is_zone_inactive)
    {
        Readiness::Blocked(why)
    } else if reason.is_some_and(Reason::is_routine) || ready.reason == Reason::ConnectorNotReady {
        Readiness::Progressing(ready.message.clone())
    } else {
        Readiness::Delayed(why)
    }
}

/// Shows progress until the session's Tunnel is ready.
pub async fn wait(account: &Account, session: &Session) -> Result<()> {
    let (began, mut tunnels) = (Instant::now(), session.tunnel.subscribe());
    let mut readiness = Readiness::NoStatus;
    let mut limit = FIRST_STATUS_TIMEOUT;
    loop {
        let change = tunnels.wait_for(|tunnel| classify(tunnel.as_deref()) != readiness);
        let Ok(tunnel) = timeout_at(began + limit, async { change.await.map(|tunnel| tunnel.clone()) }).await else {
            match readiness {
                Readiness::Progressing(why) | Readiness::Delayed(why) => {
                    bail!("not ready after {}: {why}", text::span(limit))
                }
                _ if limit != FIRST_STATUS_TIMEOUT => {
                    bail!("the operator does not answer: see `kubectl tunnel doctor`")
                }
                _ if account.is_known_to_lack_operator().await => {
                    bail!(
                        "no operator serves class {:?}: check --class, or see `kubectl tunnel doctor`",
                        account.class()
                    )
                }
                _ => session.progress("Waiting for the operator"),
            }
            limit = NO_STATUS_TIMEOUT;
            continue;
        };

        (readiness, limit) = (classify(tunnel?.as_deref()), READY_TIMEOUT);
        match &readiness {
            Readiness::NoStatus => {}
            Readiness::Ready => return Ok(()),
            Readiness::Progressing(what) => session.progress(text::capitalized(what)),
            Readiness::Delayed(why) => session.warn(format!("Waiting: {why}")),
            Readiness::Blocked(why) | Readiness::Failed(why) => bail!("{why}"),
        }
    }
}

/// Reports on a Tunnel that has been ready, or has served. Other problems are now warnings: only `Failed` is fatal.
pub async fn follow(session: &Session, on_ready: impl Fn(bool)) -> Result<Infallible> {
    let mut tunnels = session.tunnel.subscribe();
    let mut shown = Vec::new();
    loop {
        let tunnel = tunnels.borrow_and_update().clone();
        let readiness = classify(tunnel.as_deref());
        let is_ready = readiness == Readiness::Ready;
        let is_new = tunnel.as_ref().is_some_and(|tunnel| tunnel.status_or_empty().activated_at.is_none());
        let mut warnings = match readiness {
            Readiness::NoStatus | Readiness::Ready => Vec::new(),
            Readiness::Progressing(_) if is_new => Vec::new(),
            Readiness::Progressing(why) | Readiness::Delayed(why) | Readiness::Blocked(why) => {
                vec![format!("Not ready: {why}")]
            }
            Readiness::Failed(why) => bail!("{why}"),
        };
        if let Some(tunnel) = &tunnel {
            let conditions =
                ConditionType::WARNINGS.into_iter().filter_map(|kind| tunnel.status_or_empty().condition(kind));
            warnings.extend(conditions.map(|condition| condition.message.clone()));
        }

        for warning in &warnings {
            if !shown.contains(warning) {
                session.warn(warning);
            }
        }
        shown = warnings;
        on_ready(is_ready);
        tunnels.changed().await?;
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn readiness(phase: &str, reason: &str) -> Readiness {
        let ready = json!({
            "type": "Ready", "status": "False", "reason": reason, "message": "why",
            "lastTransitionTime": "2026-01-01T00:00:00Z",
        });
        let mut tunnel = Tunnel::fixture("dev", "app", json!({}));
        tunnel.status = serde_json::from_value(json!({"phase": phase, "conditions": [ready]})).unwrap();
        classify(Some(&tunnel))
    }

    #[test]
    fn a_slug_is_waited_for_only_while_its_holder_is_stopping() {
        assert_eq!(readiness("Pending", "SlugConflict"), Readiness::Delayed("why (SlugConflict)".into()));
        assert_eq!(readiness("Failed", "SlugConflict"), Readiness::Failed("why (SlugConflict)".into()));
    }

    #[test]
    fn cloudflare_is_waited_for_and_a_quota_is_not() {
        assert!(matches!(readiness("Creating", "CloudflareRateLimited"), Readiness::Delayed(_)));
        assert!(matches!(readiness("Pending", "QuotaExceeded"), Readiness::Blocked(_)));
    }
}
