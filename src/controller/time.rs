//! Time as a value, so that deciding needs no clock.

use std::{
    ops::{Add, Sub},
    time::Duration,
};

use chrono::{DateTime, Utc};

/// A point in time on a monotonic clock, measured from the start of the leadership.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub Duration);

/// The present time on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Every wait is timed on this clock.
    pub at: Moment,
    /// Only for timestamps that are stored in a Tunnel.
    pub wall: DateTime<Utc>,
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, length: Duration) -> Self {
        Self(self.0.saturating_add(length))
    }
}

impl Sub for Moment {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
