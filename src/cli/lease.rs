//! Holds a Tunnel's lease, follows the Tunnel meanwhile, and works out why it went.

use std::{
    fmt,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use chrono::{DateTime, Utc};
use futures::{
    FutureExt, StreamExt,
    future::{Fuse, FusedFuture},
};
use kube::ResourceExt;

use super::{
    account::Account,
    cluster::ApiError,
    heartbeat::{Beat, Heart},
};
use crate::resource::{StopReason, Tunnel, annotation};

/// How often the clocks are read, which is how soon a wake from sleep is noticed.
const TICK: Duration = Duration::from_millis(250);
/// The pace of heartbeats after a failure, and until the operator has stated its terms.
const RETRY: Duration = Duration::from_secs(1);

/// A point in time that sees through sleep, which stops the monotonic clock, and through a wall
/// clock that is set back.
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

pub enum News {
    Changed(Arc<Tunnel>),
    Heartbeat(Notice),
}

/// It prints as what the user is told.
pub enum Notice {
    /// One failed, and not in the same way as the one before.
    Missed(ApiError),
    Recovered,
    /// The caller has this username now.
    Renamed(String),
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missed(error) => write!(f, "A heartbeat failed, retrying: {error}"),
            Self::Recovered => f.write_str("Heartbeats are getting through again"),
            Self::Renamed(username) => write!(f, "You are now {username}, so the run token holds the lease"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// Someone deleted it.
    Stopped,
    /// No heartbeat got through in time.
    Lapsed,
    /// It reached its ttl.
    Expired,
}

pub struct Lease<'a> {
    account: &'a Account,
    tunnel: Arc<Tunnel>,
    /// When the last heartbeat that got through was sent.
    renewed: Moment,
    /// When the last one was sent and why it failed, if it did.
    missed: Option<(Moment, String)>,
}

impl<'a> Lease<'a> {
    pub fn new(account: &'a Account, tunnel: Tunnel) -> Self {
        Self { account, tunnel: Arc::new(tunnel), renewed: Moment::now(), missed: None }
    }

    /// Sends heartbeats until the Tunnel is deleted. Fails if the login that holds it ends first.
    pub async fn hold(mut self, mut tell: impl FnMut(News)) -> Result<Ending, ApiError> {
        let heart = Heart::new(self.account);
        // The watch only makes news prompt. If it breaks, each heartbeat's reply still brings it.
        let mut watch = self.account.watch(&self.tunnel);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut heartbeat = pin!(Fuse::terminated());
        let (mut run_token, mut has_asked) = (pin!(Fuse::terminated()), false);

        loop {
            if !has_asked && self.tunnel.state().secret_name.is_some() {
                run_token.set(heart.fetch_run_token(self.tunnel.clone()).fuse());
                has_asked = true;
            }
            let exists = tokio::select! {
                () = &mut run_token => true,
                Some(seen) = watch.next() => match seen {
                    Ok(seen) => seen.is_some_and(|seen| self.observe(seen, &mut tell)),
                    Err(error @ ApiError::LoggedOut(_)) => return Err(error),
                    Err(_) => true,
                },
                (sent, reply) = &mut heartbeat => self.settle(sent, reply, &mut tell),
                _ = ticks.tick() => {
                    if heartbeat.is_terminated() && self.is_due() {
                        heartbeat.set(self.beat(&heart).fuse());
                    }
                    true
                }
            };
            if !exists {
                return Ok(ending(&self.tunnel, self.renewed.elapsed(), Utc::now()));
            }
        }
    }

    fn interval(&self) -> Duration {
        self.tunnel.state().lease.map_or(RETRY, |terms| Duration::from_secs(terms.heartbeat_interval_seconds.into()))
    }

    fn is_due(&self) -> bool {
        let (since, pause) = self.missed.as_ref().map_or((self.renewed, self.interval()), |(sent, _)| (*sent, RETRY));
        since.elapsed() + TICK / 2 >= pause
    }

    fn beat<'h>(&self, heart: &'h Heart<'h>) -> impl Future<Output = (Moment, Result<Beat, ApiError>)> + use<'h> {
        // A heartbeat that hangs must leave time for another.
        let (tunnel, limit) = (self.tunnel.clone(), self.interval().max(2 * RETRY));
        async move { (Moment::now(), heart.beat(&tunnel, limit).await) }
    }

    /// Takes in a heartbeat's reply. False if the Tunnel has ended.
    fn settle(&mut self, sent: Moment, reply: Result<Beat, ApiError>, tell: &mut impl FnMut(News)) -> bool {
        match reply {
            Ok(Beat { tunnel, renamed }) => {
                if tunnel.is_some_and(|tunnel| !self.observe(tunnel, tell)) {
                    return false;
                }
                if let Some(username) = renamed {
                    tell(News::Heartbeat(Notice::Renamed(username)));
                }
                self.renewed = sent;
                if self.missed.take().is_some() {
                    tell(News::Heartbeat(Notice::Recovered));
                }
                true
            }
            Err(ApiError::Refused { code, message }) if Tunnel::is_gone(code, &message) => false,
            Err(error) => {
                let why = error.to_string();
                if self.missed.replace((sent, why.clone())).is_none_or(|(_, before)| before != why) {
                    tell(News::Heartbeat(Notice::Missed(error)));
                }
                true
            }
        }
    }

    /// Takes in a copy of the Tunnel. False if it has ended.
    fn observe(&mut self, seen: Tunnel, tell: &mut impl FnMut(News)) -> bool {
        if seen.id() != self.tunnel.id() {
            return false;
        }
        // Replies and watch events overtake each other.
        let revision = |tunnel: &Tunnel| tunnel.resource_version().and_then(|text| text.parse().ok()).unwrap_or(0_u64);
        let is_old = (1..=revision(&self.tunnel)).contains(&revision(&seen));
        if !is_old {
            self.tunnel = Arc::new(seen);
            tell(News::Changed(self.tunnel.clone()));
        }
        self.tunnel.deleted_at().is_none()
    }
}

/// Why a Tunnel went, given how it was last seen and how long it had gone without a heartbeat.
fn ending(last_seen: &Tunnel, silence: Duration, now: DateTime<Utc>) -> Ending {
    let status = last_seen.state();
    let stale = status.lease.is_some_and(|terms| silence.as_secs() >= terms.timeout_seconds.into());
    match last_seen.stop_reason() {
        Some(StopReason::TtlExpired) => Ending::Expired,
        _ if status.expires_at.is_some_and(|expiry| expiry <= now) => Ending::Expired,
        Some(StopReason::StaleLease) => Ending::Lapsed,
        // A heartbeat that lands just after the operator's delete makes it look like a user's.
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
