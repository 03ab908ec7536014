//! Counts each visitor's requests against a route's limits.

use std::{net::IpAddr, num::NonZeroU32, sync::Arc, time::Duration};

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::refusal::Refusal;
use crate::{net::visitor, table::RateLimit};

/// Beyond this many in one namespace, the visitor who was seen longest ago is forgotten.
pub const MAX_VISITORS: usize = 4096;
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

/// A route's name, and a visitor's address.
type Key = (Arc<str>, Option<IpAddr>);

/// The counts for the routes of one namespace.
pub struct RateLimiter(Mutex<LruCache<Key, Account>>);

/// A request counts as in progress until this is dropped.
#[derive(Clone, Default)]
pub struct InProgress(Arc<()>);

struct Account {
    /// For each of the two rates: when the visitor's requests so far would have been sent at that rate.
    paid_until: [Instant; 2],
    in_progress: InProgress,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self(LruCache::new(MAX_VISITORS).into())
    }
}

impl RateLimiter {
    /// A request that is refused does not count.
    pub fn admit(&self, route: &Arc<str>, limit: &RateLimit, address: Option<IpAddr>) -> Result<InProgress, Refusal> {
        if !limit.exempt.is_empty() && visitor::is_admitted(address, &limit.exempt, &[]) {
            return Ok(InProgress::default());
        }
        let now = Instant::now();
        let key = (route.clone(), address.map(visitor::subscriber));
        let mut accounts = self.0.lock();
        let mut account = accounts
            .remove(&key)
            .unwrap_or_else(|| Account { paid_until: [now; 2], in_progress: InProgress::default() });
        let outcome = account.charge(limit, now);
        accounts.insert(key, account);
        outcome
    }
}

impl Account {
    fn charge(&mut self, limit: &RateLimit, now: Instant) -> Result<InProgress, Refusal> {
        let in_progress = Arc::strong_count(&self.in_progress.0) - 1;
        if limit.concurrent.is_some_and(|most| in_progress >= most.get() as usize) {
            return Err(Refusal::TooManyRequests);
        }
        let charge = |paid_until: Instant, rate: Option<NonZeroU32>, period: Duration| {
            let Some(rate) = rate else { return Ok(now) };
            if paid_until.saturating_duration_since(now) > period * limit.burst_multiplier {
                return Err(Refusal::TooManyRequests);
            }
            Ok(paid_until.max(now) + period / rate.get())
        };
        let [of_seconds, of_minutes] = self.paid_until;
        self.paid_until =
            [charge(of_seconds, limit.per_second, SECOND)?, charge(of_minutes, limit.per_minute, MINUTE)?];
        Ok(self.in_progress.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admitted(limiter: &RateLimiter, route: &str, limit: &RateLimit, address: &str) -> usize {
        (0..100).filter(|_| limiter.admit(&route.into(), limit, address.parse().ok()).is_ok()).count()
    }

    #[tokio::test(start_paused = true)]
    async fn a_visitor_gets_the_burst_and_then_the_rate() {
        let limiter = RateLimiter::default();
        let exempt = vec!["198.51.100.0/24".parse().unwrap()];
        let limit = RateLimit { per_second: NonZeroU32::new(2), burst_multiplier: 5, exempt, ..RateLimit::default() };
        assert_eq!(admitted(&limiter, "web", &limit, "2001:db8::1"), 11);
        assert_eq!(admitted(&limiter, "web", &limit, "2001:db8::2"), 0);
        assert_eq!(admitted(&limiter, "api", &limit, "2001:db8::1"), 11);
        assert_eq!(admitted(&limiter, "web", &limit, "192.0.2.1"), 11);
        assert_eq!(admitted(&limiter, "web", &limit, "198.51.100.1"), 100);
        tokio::time::advance(3 * SECOND).await;
        assert_eq!(admitted(&limiter, "web", &limit, "2001:db8::1"), 6);
    }

    #[tokio::test(start_paused = true)]
    async fn the_stricter_of_two_rates_decides() {
        let limiter = RateLimiter::default();
        let [per_second, per_minute] = [10, 15].map(NonZeroU32::new);
        let limit = RateLimit { per_second, per_minute, burst_multiplier: 1, ..RateLimit::default() };
        assert_eq!(admitted(&limiter, "web", &limit, "192.0.2.1"), 11);
        tokio::time::advance(2 * SECOND).await;
        assert_eq!(admitted(&limiter, "web", &limit, "192.0.2.1"), 5);
    }

    #[test]
    fn a_request_counts_until_it_ends() {
        let limiter = RateLimiter::default();
        let limit = RateLimit { concurrent: NonZeroU32::new(2), ..RateLimit::default() };
        let admit = || limiter.admit(&"web".into(), &limit, "192.0.2.1".parse().ok());
        let (first, _second) = (admit().unwrap(), admit().unwrap());
        assert!(admit().is_err());
        drop(first);
        assert!(admit().is_ok());
    }
}
