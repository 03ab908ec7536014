//! Whether an endpoint has been failing. No I/O.
//!
//! Failures in a row eject an endpoint for a while. Then one request probes it: a success ends the ejection, and
//! a failure leaves the endpoint ejected for twice as long.

use std::time::Duration;

use tokio::time::Instant;

const STRIKES_TO_EJECT: u8 = 5;
const FIRST_EJECTION: Duration = Duration::from_secs(1);
const LONGEST_EJECTION: Duration = Duration::from_secs(10);

/// A kind of failure. Its value is the number of strikes that it counts for.
#[derive(Clone, Copy)]
pub enum Symptom {
    /// 502, 503 or 504, which may be the fault of something behind the pod.
    Unavailable = 1,
    /// A connection that broke, or a timeout. Either may be the request's fault.
    Broken = 3,
    /// No connection, or a long silence in which the endpoint answered no request at all.
    Dead = 5,
}

#[derive(Default)]
pub struct Health {
    strikes: u8,
    /// When the current ejection ends, and how long it is.
    ejection: Option<(Instant, Duration)>,
    /// When the endpoint last sent a response, of any status. The caller sets this, to detect a silence.
    pub answered_at: Option<Instant>,
}

impl Health {
    pub fn is_ejected(&self, now: Instant) -> bool {
        self.ejection.is_some_and(|(until, _)| now < until)
    }

    /// The first request after an ejection is the probe. The next ejection starts at once, to keep other requests out.
    pub fn begin_request(&mut self, now: Instant) {
        if let Some((until, length)) = self.ejection
            && now >= until
        {
            let longer = (length * 2).min(LONGEST_EJECTION);
            self.ejection = Some((now + longer, longer));
        }
    }

    pub fn succeed(&mut self) {
        self.strikes = 0;
        self.ejection = None;
    }

    pub fn fail(&mut self, symptom: Symptom, now: Instant) {
        self.strikes = self.strikes.saturating_add(symptom as u8);
        if self.strikes >= STRIKES_TO_EJECT {
            // A failed probe has already doubled the ejection.
            self.ejection.get_or_insert((now + FIRST_EJECTION, FIRST_EJECTION));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dead_endpoint_is_probed_ever_more_rarely_until_it_answers() {
        let (mut health, start) = (Health::default(), Instant::now());
        let mut probed_at = Vec::new();
        for second in 0..40 {
            let now = start + Duration::from_secs(second);
            for _ in 0..5 {
                if !health.is_ejected(now) {
                    probed_at.push(second);
                    health.begin_request(now);
                    health.fail(Symptom::Dead, now);
                }
            }
        }
        assert_eq!(probed_at, [0, 1, 3, 7, 15, 25, 35]);
        health.succeed();
        health.fail(Symptom::Broken, start);
        assert!(!health.is_ejected(start));
    }
}
