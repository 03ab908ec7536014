//! When a lease lapses: after a full timeout of silence. Only time in which a heartbeat would have been seen counts, so
//! the count stops while the watch is broken, the API server does not answer, or no replica leads.

use std::time::Duration;

use crate::{
    controller::{
        Settings,
        time::{Moment, seconds},
    },
    resource::{Tunnel, annotation, digest},
};

pub const PROBE_INTERVAL: Duration = seconds(1);
/// A longer silence from the API server, or a longer freeze of this process, counts as an outage.
pub const MAX_SILENCE: Duration = seconds(3);

/// How many heartbeats a client has time for after an outage, however little of its lease was left.
const HEARTBEATS_OF_GRACE: u32 = 3;
/// A new leader goes on from the last count that was stored. Counts are stored at most this far apart.
const MAX_UNSTORED: Duration = seconds(600);

/// The latest stretch of time in which the API server kept answering.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reachable(Option<(Moment, Moment)>);

impl Reachable {
    pub fn note(&mut self, answered: bool, now: Moment) {
        self.0 = answered.then(|| (self.since(now).unwrap_or(now), now));
    }

    /// The start of the time in which no heartbeat can have been missed.
    pub fn watched_since(self, unbroken_since: Moment, now: Moment) -> Option<Moment> {
        self.since(now).map(|since| since.max(unbroken_since))
    }

    fn since(self, now: Moment) -> Option<Moment> {
        self.0.filter(|&(_, last_answer)| now - last_answer <= MAX_SILENCE).map(|(since, _)| since)
    }
}

/// How long one Tunnel has gone without a heartbeat.
#[derive(Clone, Copy, Debug)]
pub struct Silence {
    /// When the heartbeat that it counts from was seen.
    heartbeat_seen: Moment,
    length: Duration,
    counted_until: Moment,
    /// No reap is tried before this.
    not_before: Moment,
}

impl Silence {
    /// For a Tunnel that this leader has not seen before. It goes on from what an earlier leader stored.
    pub fn resume(settings: &Settings, tunnel: &Tunnel, heartbeat_seen: Moment) -> Self {
        let length = stored(settings, tunnel).unwrap_or_default();
        Self { heartbeat_seen, length, counted_until: heartbeat_seen, not_before: Moment::default() }
    }

    /// Adds the time since the last call. `watched_since` is None during an outage.
    pub fn count(&mut self, heartbeat_seen: Moment, watched_since: Option<Moment>, now: Moment) {
        if heartbeat_seen != self.heartbeat_seen {
            *self = Self { heartbeat_seen, length: Duration::ZERO, counted_until: heartbeat_seen, ..*self };
        }
        self.length += watched_since.map_or(Duration::ZERO, |since| now - since.max(self.counted_until));
        self.counted_until = now;
    }

    pub fn deadline(&self, settings: &Settings, tunnel: &Tunnel, watched_since: Moment) -> Option<Moment> {
        let timeout = settings.lease_timeout(tunnel).filter(|_| tunnel.deleted_at().is_none())?;
        let by_count = self.counted_until + timeout.saturating_sub(self.length);
        Some(by_count.max(watched_since + grace(settings, tunnel)).max(self.not_before))
    }

    /// After a try at reaping, whatever came of it.
    pub fn postpone(&mut self, settings: &Settings, tunnel: &Tunnel, now: Moment) {
        self.not_before = now + grace(settings, tunnel);
    }

    /// How the Tunnel's annotation is to change, if it is. A lease that gets its heartbeats costs no write.
    pub fn change_to_store(&self, settings: &Settings, tunnel: &Tunnel) -> Option<StoredSilence> {
        let timeout = settings.lease_timeout(tunnel).filter(|_| tunnel.deleted_at().is_none())?;
        let step = (timeout / 10).min(MAX_UNSTORED).max(grace(settings, tunnel));
        let stored = stored(settings, tunnel).filter(|stored| *stored <= self.length);
        if self.length < timeout && self.length >= stored.unwrap_or_default() + step {
            return Some(StoredSilence::Set(format!("{} {}", self.length.as_secs(), fingerprint(settings, tunnel))));
        }
        // A heartbeat may have the same value again, and must not find the old count.
        (stored.is_none() && tunnel.annotation(annotation::SILENCE).is_some()).then_some(StoredSilence::Remove)
    }
}

#[derive(Debug, PartialEq)]
pub enum StoredSilence {
    Set(String),
    Remove,
}

fn grace(settings: &Settings, tunnel: &Tunnel) -> Duration {
    let for_heartbeats = seconds(settings.heartbeat_interval_sec.into()) * HEARTBEATS_OF_GRACE;
    for_heartbeats.min(settings.lease_timeout(tunnel).unwrap_or_default())
}

/// A stored count is only for this Tunnel, this heartbeat and this timeout.
fn fingerprint(settings: &Settings, tunnel: &Tunnel) -> String {
    let timeout = settings.lease_timeout(tunnel).unwrap_or_default().as_secs().to_string();
    digest(&[tunnel.id().as_str(), tunnel.heartbeat(), &timeout])
}

fn stored(settings: &Settings, tunnel: &Tunnel) -> Option<Duration> {
    let (count, hash) = tunnel.annotation(annotation::SILENCE)?.split_once(' ')?;
    count.parse::<u32>().ok().filter(|_| hash == fingerprint(settings, tunnel)).map(|count| seconds(count.into()))
}

#[cfg(test)]
mod tests {
    use kube::ResourceExt;
    use serde_json::json;

    use super::*;

    const DAY: u64 = 86_400;

    fn at(second: u64) -> Moment {
        Moment(seconds(second))
    }

    fn leased(timeout: u64) -> Tunnel {
        Tunnel::fixture("dev", "app", json!({"lease": {"timeoutSeconds": timeout}}))
    }

    /// One leader's term. Gives the second at which the lease lapses, if it does.
    fn term(tunnel: &mut Tunnel, length: u64) -> Option<u64> {
        let settings = Settings::fixture(&[]);
        let mut silence = Silence::resume(&settings, tunnel, at(0));
        (0..=length).step_by(20).find(|&second| {
            silence.count(at(0), Some(at(0)), at(second));
            match silence.change_to_store(&settings, tunnel) {
                Some(StoredSilence::Set(value)) => tunnel.annotations_mut().insert(annotation::SILENCE.into(), value),
                Some(StoredSilence::Remove) => tunnel.annotations_mut().remove(annotation::SILENCE),
                None => None,
            };
            silence.deadline(&settings, tunnel, at(0)).unwrap() <= at(second)
        })
    }

    #[test]
    fn a_weeks_lease_lapses_after_a_week_of_daily_restarts() {
        let mut tunnel = leased(7 * DAY);
        assert_eq!([(); 6].map(|()| term(&mut tunnel, DAY + 300)), [None; 6]);
        assert_eq!(term(&mut tunnel, 2 * DAY), Some(DAY));
    }

    #[test]
    fn a_stored_count_is_not_for_a_later_heartbeat_or_a_restored_tunnel() {
        let mut tunnel = leased(3600);
        assert_eq!(term(&mut tunnel, 3000), None);
        let (mut renewed, mut restored) = (tunnel.clone(), tunnel);
        renewed.annotations_mut().insert(annotation::HEARTBEAT.into(), "new".into());
        restored.metadata.uid = Some("another".into());
        assert_eq!((term(&mut renewed, 0), renewed.annotation(annotation::SILENCE)), (None, None));
        assert_eq!([term(&mut renewed, DAY), term(&mut restored, DAY)], [Some(3600); 2]);
    }

    #[test]
    fn an_outage_stops_the_count_and_leaves_time_for_three_heartbeats() {
        let deadline_after_outage = |timeout, began| {
            let (settings, tunnel) = (Settings::fixture(&[]), leased(timeout));
            let mut silence = Silence::resume(&settings, &tunnel, at(0));
            silence.count(at(0), Some(at(0)), at(began));
            silence.count(at(0), None, at(began + 50));
            silence.count(at(0), Some(at(began + 100)), at(began + 101));
            silence.deadline(&settings, &tunnel, at(began + 100)).unwrap()
        };
        assert_eq!(deadline_after_outage(600, 200), at(700));
        assert_eq!(deadline_after_outage(600, 599), at(759));
        assert_eq!(deadline_after_outage(10, 9), at(119));
    }

    #[test]
    fn a_lease_of_the_default_length_is_never_stored() {
        let mut tunnel = leased(60);
        assert_eq!((term(&mut tunnel, 100), tunnel.annotation(annotation::SILENCE)), (Some(60), None));
    }

    #[test]
    fn a_failure_or_a_silence_starts_the_count_again() {
        let mut reachable = Reachable::default();
        reachable.note(true, at(0));
        reachable.note(true, at(1));
        assert_eq!(reachable.since(at(2)), Some(at(0)));
        assert_eq!(reachable.since(at(9)), None);

        reachable.note(true, at(10));
        assert_eq!(reachable.since(at(10)), Some(at(10)));
        reachable.note(false, at(11));
        assert_eq!(reachable.since(at(11)), None);
    }
}
