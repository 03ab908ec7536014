//! The rate limit: a sliding window, and a block for whoever passes it.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::RateLimit;

#[derive(Default)]
pub struct Limiter {
    /// When each call of the current window stops counting.
    expiries: VecDeque<Instant>,
    blocked_until: Option<Instant>,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Allowed { left: usize, reset: u64 },
    Blocked { seconds: u64 },
}

impl Limiter {
    pub fn count(&mut self, limit: RateLimit, now: Instant) -> Verdict {
        let window_end = now + Duration::from_secs(limit.window_seconds.into());
        let seconds_until = |then: Instant| (then - now).as_secs_f64().ceil() as u64;
        self.expiries.retain(|expiry| *expiry > now);
        self.blocked_until.take_if(|until| *until <= now);
        if self.expiries.len() >= limit.quota {
            self.blocked_until.get_or_insert(window_end);
        }
        if let Some(until) = self.blocked_until {
            return Verdict::Blocked { seconds: seconds_until(until) };
        }
        self.expiries.push_back(window_end);
        Verdict::Allowed { left: limit.quota - self.expiries.len(), reset: seconds_until(self.expiries[0]) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_call_too_many_blocks_for_a_whole_window() {
        let (mut limiter, start) = (Limiter::default(), Instant::now());
        let mut call_at =
            |second| limiter.count(RateLimit { quota: 2, window_seconds: 10 }, start + Duration::from_secs(second));
        assert_eq!(call_at(0), Verdict::Allowed { left: 1, reset: 10 });
        assert_eq!(call_at(1), Verdict::Allowed { left: 0, reset: 9 });
        assert_eq!(call_at(9), Verdict::Blocked { seconds: 10 });
        assert_eq!(call_at(15), Verdict::Blocked { seconds: 4 });
        assert_eq!(call_at(19), Verdict::Allowed { left: 1, reset: 10 });
    }
}
