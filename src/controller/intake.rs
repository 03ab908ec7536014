//! Lets new Tunnels in some at a time.
//!
//! The API server sets the pace of a burst, so starting every pass at once would finish it no
//! sooner, and each pass that waits takes memory.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Enough to keep the API server busy while others wait for a batch of DNS records.
const PER_NAMESPACE: usize = 128;

/// Each namespace has its own queue, so a burst in one holds up no other.
#[derive(Default)]
pub struct Intake(Mutex<HashMap<String, Weak<Semaphore>>>);

impl Intake {
    /// First come, first served. The turn lasts until the result is dropped.
    pub async fn turn(&self, namespace: &str) -> Option<OwnedSemaphorePermit> {
        self.queue(namespace).acquire_owned().await.ok()
    }

    fn queue(&self, namespace: &str) -> Arc<Semaphore> {
        let mut queues = self.0.lock();
        queues.get(namespace).and_then(Weak::upgrade).unwrap_or_else(|| {
            let queue = Arc::new(Semaphore::new(PER_NAMESPACE));
            queues.retain(|_, queue| queue.strong_count() > 0);
            queues.insert(namespace.into(), Arc::downgrade(&queue));
            queue
        })
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, future::join_all};

    use super::*;

    #[tokio::test]
    async fn a_full_namespace_waits_and_holds_up_no_other() {
        let intake = Intake::default();
        let mut turns = join_all((0..PER_NAMESPACE).map(|_| intake.turn("busy"))).await;
        tokio::task::yield_now().await;
        assert!(intake.turn("busy").now_or_never().is_none());
        assert!(intake.turn("quiet").now_or_never().is_some());
        turns.pop();
        assert!(intake.turn("busy").now_or_never().is_some());
    }
}
