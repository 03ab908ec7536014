//! Holds a Tunnel's lease, watches the Tunnel meanwhile, and works out why it was deleted.

use std::{
    fmt,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use chrono::{DateTime, TimeDelta, Utc};
use futures::{
    FutureExt, StreamExt,
    future::{Fuse, FusedFuture},
};
use kube::ResourceExt;

use super::{
    account::Account,
    cluster::ApiError,
    heartbeat::{HeartbeatReply, HeartbeatSender},
};
use crate::resource::{StopReason, Tunnel, annotation};

/// A time limit counts whole seconds from a creation time in whole seconds, so it ends a little early.
const TTL_ROUNDING: TimeDelta = TimeDelta::seconds(3);
/// How often the clocks are read, which is how soon a wake from sleep is noticed.
const TICK: Duration = Duration::from_millis(250);
/// The pace of heartbeats after a failure, and until the operator has stated its terms.
const RETRY: Duration = Duration::from_secs(1);

/// A point in time on both clocks: sleep stops the monotonic clock, and the wall clock can be set back.
#[derive(Clone, Copy)]
pub struct Moment(Instant, SystemTime);

impl Moment {
    pub fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    pub fn elapsed(self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}

pub enum LeaseEvent {
    Changed(Arc<Tunnel>),
    Heartbeat(HeartbeatNotice),
}

/// Its `Display` is the message for the user.
pub enum HeartbeatNotice {
    /// A heartbeat failed, and not with the same error as the previous heartbeat.
    Missed(ApiError),
    Recovered,
    /// The caller has this username now.
    Renamed(String),
}

impl fmt::Display for HeartbeatNotice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missed(error) => write!(f, "A heartbeat failed, retrying: {error}"),
            Self::Recovered => f.write_str("Heartbeats are getting through again"),
            Self::Renamed(username) => write!(f, "You are now {username}, so the run token holds the lease"),
        }
    }
}

/// Why the Tunnel was deleted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// Someone deleted the Tunnel.
    Stopped,
    /// No heartbeat got through in time.
    Lapsed,
    /// The Tunnel reached its ttl.
    Expired,
}

pub struct Lease<'a> {
    account: &'a Account,
    tunnel: Arc<Tunnel>,
    /// When the last heartbeat that got through was sent.
    renewed: Moment,
    /// Set if the latest heartbeat failed.
    missed: Option<MissedHeartbeat>,
}

struct MissedHeartbeat {
    sent: Moment,
    error: String,
}

impl<'a> Lease<'a> {
    pub fn new(account: &'a Account, tunnel: Tunnel) -> Self {
        Self { account, tunnel: Arc::new(tunnel), renewed: Moment::now(), missed: None }
    }

    /// Sends heartbeats until the Tunnel is deleted. Fails if the user's login ends first.
    pub async fn hold(mut self, mut notify: impl FnMut(LeaseEvent)) -> Result<Ending, ApiError> {
        let sender = HeartbeatSender::new(self.account);
        // The watch only reports changes sooner. If it breaks, each heartbeat's reply still has the Tunnel.
        let mut watch = self.account.watch(&self.tunnel);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut heartbeat = pin!(Fuse::terminated());
        let mut run_token = pin!(Fuse::terminated());
        let mut has_requested_token = false;

        loop {
            if !has_requested_token && self.tunnel.status_or_empty().secret_name.is_some() {
                run_token.set(sender.fetch_run_token(self.tunnel.clone()).fuse());
                has_requested_token = true;
            }
            let exists = tokio::select! {
                () = &mut run_token => true,
                Some(seen) = watch.next() => match seen {
                    Ok(seen) => seen.is_some_and(|seen| self.observe(seen, &mut notify)),
                    Err(error @ ApiError::LoggedOut(_)) => return Err(error),
                    Err(_) => true,
                },
                (sent, reply) = &mut heartbeat => self.handle_reply(sent, reply, &mut notify),
                _ = ticks.tick() => {
                    if heartbeat.is_terminated() && self.is_due() {
                        heartbeat.set(self.send_heartbeat(&sender).fuse());
                    }
                    true
                }
            };
            if !exists {
                return match ending(&self.tunnel, self.renewed.elapsed(), Utc::now()) {
                    Ending::Expired if self.ends_with_login() => {
                        Err(ApiError::LoggedOut("your session has reached its greatest age".into()))
                    }
                    ending => Ok(ending),
                };
            }
        }
    }

    /// Whether the Tunnel's time limit is the one that its session gave it.
    fn ends_with_login(&self) -> bool {
        let Account::Login(login) = self.account else { return false };
        let expires_at = self.tunnel.status_or_empty().expires_at;
        expires_at.is_some_and(|expiry| login.identity().expires_at - expiry <= TTL_ROUNDING)
    }

    fn interval(&self) -> Duration {
        self.tunnel
            .status_or_empty()
            .lease
            .map_or(RETRY, |terms| Duration::from_secs(terms.heartbeat_interval_seconds.into()))
    }

    fn is_due(&self) -> bool {
        let (since, pause) = match &self.missed {
            Some(missed) => (missed.sent, RETRY),
            None => (self.renewed, self.interval()),
        };
        // Rounds to the nearest tick.
        since.elapsed() + TICK / 2 >= pause
    }

    fn send_heartbeat<'h>(
        &self,
        sender: &'h HeartbeatSender<'h>,
    ) -> impl Future<Output = (Moment, Result<HeartbeatReply, ApiError>)> + use<'h> {
        // A heartbeat that hangs must leave time for another.
        let (tunnel, limit) = (self.tunnel.clone(), self.interval().max(2 * RETRY));
        async move { (Moment::now(), sender.send(&tunnel, limit).await) }
    }

    /// Takes in a heartbeat's reply. False if the Tunnel has ended.
    fn handle_reply(
        &mut self,
        sent: Moment,
        reply: Result<HeartbeatReply, ApiError>,
        notify: &mut impl FnMut(LeaseEvent),
    ) -> bool {
        match reply {
            Ok(HeartbeatReply { tunnel, new_username }) => {
                if let Some(tunnel) = tunnel
                    && !self.observe(tunnel, notify)
                {
                    return false;
                }
                if let Some(username) = new_username {
                    notify(LeaseEvent::Heartbeat(HeartbeatNotice::Renamed(username)));
                }
                self.renewed = sent;
                if self.missed.take().is_some() {
                    notify(LeaseEvent::Heartbeat(HeartbeatNotice::Recovered));
                }
                true
            }
            Err(ApiError::Refused { code, message }) if Tunnel::is_gone(code, &message) => false,
            Err(error) => {
                let previous = self.missed.replace(MissedHeartbeat { sent, error: error.to_string() });
                if previous.is_none_or(|previous| previous.error != error.to_string()) {
                    notify(LeaseEvent::Heartbeat(HeartbeatNotice::Missed(error)));
                }
                true
            }
        }
    }

    /// Takes in a copy of the Tunnel. False if it has ended.
    fn observe(&mut self, seen: Tunnel, notify: &mut impl FnMut(LeaseEvent)) -> bool {
        if seen.id() != self.tunnel.id() {
            return false;
        }
        // Replies and watch events overtake each other.
        let revision = |tunnel: &Tunnel| tunnel.resource_version().and_then(|text| text.parse().ok()).unwrap_or(0_u64);
        let is_old = (1..=revision(&self.tunnel)).contains(&revision(&seen));
        if !is_old {
            self.tunnel = Arc::new(seen);
            notify(LeaseEvent::Changed(self.tunnel.clone()));
        }
        self.tunnel.deleted_at().is_none()
    }
}

/// Why a Tunnel was deleted, given how it was last seen and how long it had gone without a heartbeat.
fn ending(last_seen: &Tunnel, silence: Duration, now: DateTime<Utc>) -> Ending {
    let status = last_seen.status_or_empty();
    let stale = status.lease.is_some_and(|terms| silence.as_secs() >= terms.timeout_seconds.into());
    match last_seen.stop_reason() {
        Some(StopReason::TtlExpired) => Ending::Expired,
        _ if status.expires_at.is_some_and(|expiry| expiry <= now) => Ending::Expired,
        Some(StopReason::StaleLease) => Ending::Lapsed,
        // A heartbeat that lands just after the operator's delete makes the delete look like a user's.
        Some(StopReason::UserRequested) if stale && last_seen.annotation(annotation::LAPSED).is_some() => {
            Ending::Lapsed
        }
        None if stale => Ending::Lapsed,
        Some(StopReason::UserRequested | StopReason::SessionEnded) | None => Ending::Stopped,
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
    use serde_json::json;

    use super::*;

    const FRESH: Duration = Duration::from_secs(59);
    const STALE: Duration = Duration::from_secs(60);

    fn leased() -> Tunnel {
        let mut tunnel = Tunnel::fixture("dev", "app", json!({"lease": {}}));
        let status = json!({"lease": {"timeoutSeconds": 60, "heartbeatIntervalSeconds": 20}});
        tunnel.status = serde_json::from_value(status).unwrap();
        tunnel
    }

    #[test]
    fn a_tunnel_that_vanished_is_judged_by_its_heartbeats() {
        assert_eq!(ending(&leased(), FRESH, Utc::now()), Ending::Stopped);
        assert_eq!(ending(&leased(), STALE, Utc::now()), Ending::Lapsed);
    }

    #[test]
    fn a_stop_during_sleep_is_still_a_stop_unless_the_operator_was_reaping() {
        let mut tunnel = leased();
        tunnel.metadata.deletion_timestamp = Some(Time(Default::default()));
        assert_eq!(ending(&tunnel, STALE, Utc::now()), Ending::Stopped);

        tunnel.annotations_mut().insert(annotation::LAPSED.into(), "an earlier heartbeat".into());
        assert_eq!(ending(&tunnel, STALE, Utc::now()), Ending::Lapsed);
        assert_eq!(ending(&tunnel, FRESH, Utc::now()), Ending::Stopped);
    }

    #[test]
    fn a_time_limit_that_passed_during_sleep_is_final() {
        let mut tunnel = leased();
        tunnel.status.as_mut().unwrap().expires_at = Some(Utc::now());
        assert_eq!(ending(&tunnel, STALE, Utc::now()), Ending::Expired);
    }

    #[test]
    fn time_asleep_counts() {
        let hour = Duration::from_secs(3600);
        assert!(Moment(Instant::now(), SystemTime::now() - hour).elapsed() >= hour);
    }
}
