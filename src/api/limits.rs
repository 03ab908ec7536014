//! Rate limits, on each replica. A caller who has proved who they are is counted by that
//! name, so no one can spend another's share. Only the routes for logging in count by address.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    num::NonZeroU32,
};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter, clock::Clock};
use http::HeaderMap;

use super::error::{Code, Result};
use crate::{net::visitor, resource::Uid, wire::Scope};

/// Above this many keys, those that are back at a full allowance are dropped.
const TIDY_ABOVE: usize = 4096;

pub struct Limits {
    pub creations: Limit<Scope>,
    pub uploads: Limit<Scope>,
    pub polls: Limit<Scope>,
    pub other: Limit<Scope>,
    pub heartbeats: Limit<Uid>,
    /// The plugin reads a tunnel's token again after each heartbeat, and both count.
    pub heartbeats_of_person: Limit<Scope>,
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
            heartbeats_of_person: Limit::per_minute(1200, "heartbeats and reads of tokens"),
        }
    }
}

/// Addresses share a fixed number of counters, so that no number of addresses takes more memory.
pub struct AddressLimit {
    counters: Limit<u64>,
    /// Secret, so that no one can choose whose counter they share.
    hasher: RandomState,
}

impl AddressLimit {
    pub fn per_minute(count: u32, what: &str) -> Self {
        Self { counters: Limit::per_minute(count, what), hasher: RandomState::new() }
    }

    pub fn spend(&self, headers: &HeaderMap) -> Result<()> {
        let subscriber = visitor::address(headers).map(visitor::subscriber);
        self.counters.spend(&(self.hasher.hash_one(subscriber) % TIDY_ABOVE as u64))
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
