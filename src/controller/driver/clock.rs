//! Reads the real clocks for code that takes time as a value.

use chrono::Utc;
use tokio::time::Instant;

use crate::controller::time::{Moment, Now};

#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Now {
        Now { at: self.moment(Instant::now()), wall: Utc::now() }
    }

    /// An instant from before the start counts as the start.
    pub fn moment(self, instant: Instant) -> Moment {
        Moment(instant.saturating_duration_since(self.0))
    }

    pub fn instant(self, moment: Moment) -> Instant {
        // At most an hour ahead: a Tunnel's time limit may be a century away, which is more than a timer accepts.
        self.0 + moment.0.min(self.0.elapsed() + std::time::Duration::from_secs(3600))
    }
}
