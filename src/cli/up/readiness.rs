//! Reads the Tunnel's status: whether to go on, wait or give up.

use std::{convert::Infallible, time::Duration};

use anyhow::{Result, bail};
use tokio::time::{Instant, timeout_at};

use crate::{
    cli::{account::Account, session::Session, text},
    resource::{ConditionType, Phase, Reason, Tunnel},
};

/// An operator that is running writes a first status well within this.
const FIRST_WORD: Duration = Duration::from_secs(3);
/// Long enough for a change of leader.
const SILENCE_LIMIT: Duration = Duration::from_secs(45);
/// Long enough to pull cloudflared's image, or to sit out Cloudflare's five-minute block.
const READY_LIMIT: Duration = Duration::from_secs(6 * 60);

/// The operator waits for these to go away. Someone at a terminal would rather be told.
const HOPELESS: [Reason; 14] = [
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
const EXPOSED: [Reason; 2] = [Reason::AccessRequired, Reason::NotEnforced];

#[derive(Debug, PartialEq)]
enum Verdict {
    Unseen,
    Ready,
    /// On its way, as usual.
    Working(String),
    /// Held up by something that should pass.
    Delayed(String),
    Blocked(String),
    Failed(String),
}

fn judge(tunnel: Option<&Tunnel>) -> Verdict {
    let Some(status) = tunnel.map(Tunnel::state) else { return Verdict::Unseen };
    let Some(ready) = status.condition(ConditionType::Ready) else { return Verdict::Unseen };
    let why = format!("{} ({})", ready.message, ready.reason);
    let reason: Option<Reason> = ready.reason.parse().ok();
    if ready.status == "True" {
        Verdict::Ready
    } else if status.phase == Some(Phase::Failed)
        || status.is_true(ConditionType::Stalled)
        || EXPOSED.iter().any(|&reason| ready.reason == reason)
    {
        Verdict::Failed(why)
    } else if HOPELESS.iter().any(|&reason| ready.reason == reason) || reason.is_some_and(Reason::is_dormancy) {
        Verdict::Blocked(why)
    } else if reason.is_some_and(Reason::is_routine) || ready.reason == Reason::ConnectorNotReady {
        Verdict::Working(ready.message.clone())
    } else {
        Verdict::Delayed(why)
    }
}

/// Shows progress until the session's Tunnel is ready.
pub async fn wait(account: &Account, session: &Session) -> Result<()> {
    let (began, mut tunnels) = (Instant::now(), session.tunnel.subscribe());
    let mut verdict = Verdict::Unseen;
    let mut limit = FIRST_WORD;
    loop {
        let change = tunnels.wait_for(|tunnel| judge(tunnel.as_deref()) != verdict);
        let Ok(tunnel) = timeout_at(began + limit, async { change.await.map(|tunnel| tunnel.clone()) }).await else {
            match verdict {
                Verdict::Working(why) | Verdict::Delayed(why) => bail!("not ready after {}: {why}", text::span(limit)),
                _ if limit != FIRST_WORD => bail!("the operator does not answer: see `kubectl tunnel doctor`"),
                _ if account.is_known_to_lack_operator().await => {
                    bail!(
                        "no operator serves class {:?}: check --class, or see `kubectl tunnel doctor`",
                        account.class()
                    )
                }
                _ => session.progress("Waiting for the operator"),
            }
            limit = SILENCE_LIMIT;
            continue;
        };

        (verdict, limit) = (judge(tunnel?.as_deref()), READY_LIMIT);
        match &verdict {
            Verdict::Unseen => {}
            Verdict::Ready => return Ok(()),
            Verdict::Working(what) => session.progress(text::capitalized(what)),
            Verdict::Delayed(why) => session.warn(format!("Waiting: {why}")),
            Verdict::Blocked(why) | Verdict::Failed(why) => bail!("{why}"),
        }
    }
}

/// Reports on a Tunnel that has been ready, or has served. Now only a failure is worth giving up for.
pub async fn follow(session: &Session, on_ready: impl Fn(bool)) -> Result<Infallible> {
    let mut tunnels = session.tunnel.subscribe();
    let mut shown = Vec::new();
    loop {
        let tunnel = tunnels.borrow_and_update().clone();
        let verdict = judge(tunnel.as_deref());
        let is_ready = verdict == Verdict::Ready;
        let is_new = tunnel.as_ref().is_some_and(|tunnel| tunnel.state().activated_at.is_none());
        let mut warnings = match verdict {
            Verdict::Unseen | Verdict::Ready => Vec::new(),
            Verdict::Working(_) if is_new => Vec::new(),
            Verdict::Working(why) | Verdict::Delayed(why) | Verdict::Blocked(why) => vec![format!("Not ready: {why}")],
            Verdict::Failed(why) => bail!("{why}"),
        };
        let conditions =
            tunnel.iter().flat_map(|tunnel| ConditionType::WARNINGS.map(|kind| tunnel.state().condition(kind)));
        warnings.extend(conditions.flatten().map(|condition| condition.message.clone()));

        warnings.iter().filter(|warning| !shown.contains(*warning)).for_each(|warning| session.warn(warning));
        shown = warnings;
        on_ready(is_ready);
        tunnels.changed().await?;
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn verdict(phase: &str, reason: &str) -> Verdict {
        let ready = json!({
            "type": "Ready", "status": "False", "reason": reason, "message": "why",
            "lastTransitionTime": "2026-01-01T00:00:00Z",
        });
        let mut tunnel = Tunnel::fixture("dev", "app", json!({}));
        tunnel.status = serde_json::from_value(json!({"phase": phase, "conditions": [ready]})).unwrap();
        judge(Some(&tunnel))
    }

    #[test]
    fn a_slug_is_waited_for_only_while_its_holder_is_stopping() {
        assert_eq!(verdict("Pending", "SlugConflict"), Verdict::Delayed("why (SlugConflict)".into()));
        assert_eq!(verdict("Failed", "SlugConflict"), Verdict::Failed("why (SlugConflict)".into()));
    }

    #[test]
    fn cloudflare_is_waited_for_and_a_quota_is_not() {
        assert!(matches!(verdict("Creating", "CloudflareRateLimited"), Verdict::Delayed(_)));
        assert!(matches!(verdict("Pending", "QuotaExceeded"), Verdict::Blocked(_)));
    }
}
