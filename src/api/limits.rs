//! The API's rate limits, which each replica counts separately.
//!
//! An authenticated caller is counted by name, so no caller can use up another's allowance. Only the login routes
//! count by IP address.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    num::NonZeroU32,
};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter, clock::Clock};
use http::HeaderMap;

use super::error::{Code, Result};
use crate::{net::visitor, resource::Uid, wire::Scope};

/// When a limiter tracks more keys than this, it drops the keys that are back at a full allowance.
const PRUNE_THRESHOLD: usize = 4096;

pub struct Limits {
    pub creations: Limit<Scope>,
    pub uploads: Limit<Scope>,
    pub polls: Limit<Scope>,
    pub requests: Limit<Scope>,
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
            requests: Limit::per_minute(600, "requests"),
            // Ten times what the shortest lease asks for.
            heartbeats: Limit::per_minute(600, "heartbeats for one tunnel"),
            heartbeats_of_person: Limit::per_minute(1200, "heartbeats and reads of tokens"),
        }
    }
}

/// A rate limit by IP address. Addresses are hashed onto a fixed number of counters, which bounds the memory used.
pub struct AddressLimit {
    counters: Limit<u64>,
    /// Randomly keyed, so that a caller cannot choose whose counter to share.
    hasher: RandomState,
}

impl AddressLimit {
    pub fn per_minute(count: u32, unit: &str) -> Self {
        Self { counters: Limit::per_minute(count, unit), hasher: RandomState::new() }
    }

    pub fn spend(&self, headers: &HeaderMap) -> Result<()> {
        let subscriber = visitor::address(headers).map(visitor::subscriber);
        self.counters.spend(&(self.hasher.hash_one(subscriber) % PRUNE_THRESHOLD as u64))
    }
}

pub struct Limit<K: Clone + Eq + Hash> {
    limiter: DefaultKeyedRateLimiter<K>,
    error_message: String,
}

impl<K: Clone + Eq + Hash> Limit<K> {
    fn per_minute(count: u32, unit: &str) -> Self {
        let quota = Quota::per_minute(NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN));
        Self { limiter: RateLimiter::keyed(quota), error_message: format!("the limit is {count} {unit} a minute") }
    }

    /// Counts one request, or fails with a 429 that says when to retry.
    pub fn spend(&self, key: &K) -> Result<()> {
        if self.limiter.len() > PRUNE_THRESHOLD {
            self.limiter.retain_recent();
        }
        self.limiter.check_key(key).map_err(|until| {
            Code::RateLimited.because(&self.error_message).retry_after(until.wait_time_from(self.limiter.clock().now()))
        })
    }
}
