//! When a lease lapses: after a full timeout in which no heartbeat was seen, the watch was unbroken
//! and the API server was answering.

use std::time::Duration;

use crate::{
    controller::{
        Settings,
        time::{Moment, seconds},
    },
    resource::Tunnel,
};

pub const PROBE_INTERVAL: Duration = seconds(1);
/// A longer silence from the API server, or a longer freeze of this process, counts as an outage.
pub const MAX_SILENCE: Duration = seconds(3);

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

pub fn deadline(settings: &Settings, tunnel: &Tunnel, last_heartbeat: Moment, watched_since: Moment) -> Option<Moment> {
    let timeout = settings.lease_timeout(tunnel).filter(|_| tunnel.deleted_at().is_none())?;
    Some(last_heartbeat.max(watched_since) + timeout)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_or_a_silence_starts_the_count_again() {
        let (mut reachable, at) = (Reachable::default(), |second| Moment(seconds(second)));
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
