//! Which steps are running, and when those that failed may be tried again.

use std::{collections::BTreeMap, time::Duration};

use super::{
    step::{Failure, Key, Step},
    time::{Moment, seconds},
};
use crate::{
    backoff::doubling,
    cloudflare::{Priority, Recovery},
};

/// The running and failed steps of one Tunnel, of the resync, or of the reads that all Tunnels share.
#[derive(Default)]
pub struct Attempts {
    running: BTreeMap<Key, Priority>,
    failed: BTreeMap<Key, Failed>,
}

/// A step's last failure. It is kept during retries, until one succeeds.
pub struct Failed {
    pub failure: Failure,
    pub at: Moment,
    step: Step,
    count: u32,
    pub retry_at: Moment,
}

impl Attempts {
    pub fn is_running(&self, key: &Key) -> bool {
        self.running.contains_key(key)
    }

    pub fn running(&self) -> impl Iterator<Item = &Key> {
        self.running.keys()
    }

    /// Whether a step is running that should soon succeed. Background steps and retries do not count.
    pub fn is_busy(&self) -> bool {
        self.running.iter().any(|(key, priority)| *priority == Priority::Foreground && !self.failed.contains_key(key))
    }

    pub fn failed(&self, key: &Key) -> Option<&Failed> {
        self.failed.get(key)
    }

    /// When a step that failed may start again. A different step with the same key need not wait,
    /// unless it is a write to the Tunnel object, whose timestamps differ each time.
    pub fn retry_at(&self, step: &Step) -> Option<Moment> {
        let key = step.key();
        self.failed.get(&key).filter(|failed| key == Key::Object || failed.step == *step).map(|failed| failed.retry_at)
    }

    pub fn start(&mut self, key: Key, priority: Priority) {
        self.running.insert(key, priority);
    }

    pub fn succeed(&mut self, key: &Key) {
        self.running.remove(key);
        self.failed.remove(key);
    }

    /// Records a failure and sets its backoff.
    /// `jitter` is from 0.75 to 1, so that Tunnels that failed together do not retry together.
    pub fn fail(&mut self, step: Step, failure: Failure, now: Moment, jitter: f64) {
        let key = step.key();
        self.running.remove(&key);
        let old_count = self.failed.get(&key).map_or(0, |failed| failed.count);
        let new_count = old_count.saturating_add(1);
        let (count, wait): (u32, Duration) = match (failure.recovery(), &failure) {
            // A rate limit does not count as a failure of the step.
            (Recovery::Wait(pause), _) => (old_count, pause),
            // A shared read is retried soon: many Tunnels may wait for it, and it costs only one call.
            _ if key.is_shared() => (new_count, doubling(1, 15, new_count)),
            (_, Failure::Kubernetes(_) | Failure::Refused(_)) => {
                (new_count, doubling(1, 15, new_count).mul_f64(jitter))
            }
            // Cloudflare would refuse the same call again, so retries are slow. A taken name may soon be free.
            (Recovery::GiveUp, Failure::Cloudflare(error)) if !error.is_name_taken() => {
                (new_count, doubling(10, 60, new_count))
            }
            _ => (new_count, doubling(1, 60, new_count).mul_f64(jitter)),
        };
        self.failed.insert(key, Failed { failure, at: now, step, count, retry_at: now + wait });
    }

    /// Cuts every backoff to a second from its failure, except the waits that Cloudflare asked for.
    pub fn hasten(&mut self) {
        for failed in self.failed.values_mut().filter(|failed| !failed.failure.is_rate_limit()) {
            failed.retry_at = failed.retry_at.min(failed.at + seconds(1));
        }
    }

    /// Forgets the failures for which `keep` is false.
    pub fn retain_failures(&mut self, keep: impl Fn(&Key, &Failed) -> bool) {
        self.failed.retain(|key, failed| keep(key, failed));
    }
}
