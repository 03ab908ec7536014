//! Rate limits, on each replica. They count only callers who have proved who they are, so no one
//! can spend another's share.

use std::{hash::Hash, num::NonZeroU32};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter, clock::Clock};

use super::error::{Code, Result};
use crate::{resource::Uid, wire::Scope};

/// Above this many keys, those that are back at a full allowance are dropped.
const TIDY_ABOVE: usize = 4096;

pub struct Limits {
    pub creations: Limit<Scope>,
    pub uploads: Limit<Scope>,
    pub polls: Limit<Scope>,
    pub other: Limit<Scope>,
    pub heartbeats: Limit<Uid>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            creations: Limit::per_minute(20, "new tunnels"),
            uploads: Limit::per_minute(1200, "uploads of telemetry"),
            polls: Limit::per_minute(600, "reads of live telemetry"),
            other: Limit::per_minute(600, "requests"),
            // Ten times what the shortest lease asks for.
            heartbeats: Limit::per_minute(600, "heartbeats for one tunnel"),
        }
    }
}

pub struct Limit<K: Clone + Eq + Hash> {
    limiter: DefaultKeyedRateLimiter<K>,
    refusal: String,
}

impl<K: Clone + Eq + Hash> Limit<K> {
    fn per_minute(count: u32, what: &str) -> Self {
        let quota = Quota::per_minute(NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN));
        Self { limiter: RateLimiter::keyed(quota), refusal: format!("the limit is {count} {what} a minute") }
    }

    pub fn spend(&self, key: &K) -> Result<()> {
        if self.limiter.len() > TIDY_ABOVE {
            self.limiter.retain_recent();
        }
        self.limiter.check_key(key).map_err(|until| {
            Code::RateLimited.because(&self.refusal).retry_after(until.wait_time_from(self.limiter.clock().now()))
        })
    }
}
