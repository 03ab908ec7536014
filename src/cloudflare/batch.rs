//! Groups concurrent requests for one zone into batches, so that one API call serves many requests.
//!
//! There is no background task: the request that opens a batch also sends it.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use super::Id;

/// The most changes that Cloudflare's free plan accepts in one call.
const MAX_BATCH: usize = 200;
/// Each request in a batch delays the next batch by this long. Occasional requests therefore do not wait, and a burst
/// soon fills large batches.
const PAUSE_PER_REQUEST: Duration = Duration::from_millis(100);
const MIN_PAUSE: Duration = Duration::from_millis(150);
const MAX_PAUSE: Duration = Duration::from_secs(1);

struct Job<T, R> {
    item: T,
    reply: oneshot::Sender<R>,
}

/// A new batch, which the request that opened it must send.
struct OpenedBatch<T, R> {
    jobs: mpsc::Receiver<Job<T, R>>,
    send_at: Instant,
}

/// Batches items of type `T`, separately for each zone. Each item gets a result of type `R`.
pub(super) struct Batcher<T, R>(Mutex<HashMap<Id, ZoneQueue<T, R>>>);

struct ZoneQueue<T, R> {
    /// Adds a job to the newest batch. Sending fails once that batch is full or closed.
    open_batch: mpsc::Sender<Job<T, R>>,
    next_send_at: Instant,
}

impl<T, R> Default for Batcher<T, R> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T, R> Batcher<T, R> {
    /// Adds `item` to the open batch, or opens a batch and runs it. `run` returns one result per item, in order.
    ///
    /// Returns None if the task that opened the batch was cancelled, which happens only when leadership ends.
    pub async fn submit<F: Future<Output = Vec<R>>>(
        &self,
        zone: &Id,
        item: T,
        run: impl FnOnce(Vec<T>) -> F,
    ) -> Option<R> {
        let (reply, own_result) = oneshot::channel();
        if let Some(batch) = self.join(zone, Job { item, reply }) {
            tokio::time::sleep_until(batch.send_at).await;
            let jobs = self.close(zone, batch.jobs);
            let (items, replies): (Vec<T>, Vec<_>) = jobs.into_iter().map(|job| (job.item, job.reply)).unzip();
            for (result, reply) in run(items).await.into_iter().zip(replies) {
                // The task that submitted the item may have been cancelled.
                reply.send(result).ok();
            }
        }
        own_result.await.ok()
    }

    /// Adds the job to the zone's open batch, or else opens a batch for the job and returns that batch.
    fn join(&self, zone: &Id, mut job: Job<T, R>) -> Option<OpenedBatch<T, R>> {
        let mut queues = self.0.lock();
        let mut next_send_at = Instant::now();
        if let Some(queue) = queues.get(zone) {
            match queue.open_batch.try_send(job) {
                Ok(()) => return None,
                Err(full_or_closed) => job = full_or_closed.into_inner(),
            }
            next_send_at = queue.next_send_at;
        }
        let (open_batch, jobs) = mpsc::channel(MAX_BATCH);
        open_batch.try_send(job).ok()?;
        queues.insert(zone.clone(), ZoneQueue { open_batch, next_send_at });
        Some(OpenedBatch { jobs, send_at: next_send_at })
    }

    /// Closes a batch and takes its jobs. The lock is held throughout, so that a request that finds the batch closed
    /// also sees the new `next_send_at`.
    fn close(&self, zone: &Id, mut batch: mpsc::Receiver<Job<T, R>>) -> Vec<Job<T, R>> {
        let mut queues = self.0.lock();
        batch.close();
        let jobs: Vec<_> = std::iter::from_fn(|| batch.try_recv().ok()).collect();
        if let Some(queue) = queues.get_mut(zone) {
            queue.next_send_at = Instant::now() + (PAUSE_PER_REQUEST * jobs.len() as u32).clamp(MIN_PAUSE, MAX_PAUSE);
        }
        jobs
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_shares_calls_and_each_gets_its_own_answer() {
        let (batcher, sizes) = (Batcher::default(), Mutex::new(Vec::new()));
        let zone: Id = "0".repeat(32).parse().unwrap();
        let double = async |items: Vec<usize>| {
            sizes.lock().push(items.len());
            items.iter().map(|item| item * 2).collect()
        };
        let answers = join_all((0..450).map(|item| batcher.submit(&zone, item, double))).await;
        assert_eq!(answers, (0..450).map(|item| Some(item * 2)).collect::<Vec<_>>());
        assert!(sizes.lock().len() <= 4 && sizes.lock().iter().all(|&size| size <= MAX_BATCH), "{sizes:?}");
    }

    /// How many calls 200 requests take when they come `gap` apart, and the longest that one waits.
    async fn stream(gap: Duration) -> (usize, Duration) {
        let (batcher, calls) = (Batcher::default(), Mutex::new(0));
        let zone: Id = "0".repeat(32).parse().unwrap();
        let echo = async |items: Vec<()>| {
            *calls.lock() += 1;
            items
        };
        let waits = join_all((0..200).map(async |turn| {
            tokio::time::sleep(gap * turn).await;
            let began = Instant::now();
            batcher.submit(&zone, (), echo).await.unwrap();
            began.elapsed()
        }));
        let longest = waits.await.into_iter().max().unwrap();
        (calls.into_inner(), longest)
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_burst_grows_its_batches_and_a_trickle_never_waits() {
        let (calls, longest) = stream(Duration::from_millis(40)).await;
        assert!(calls <= 12 && longest <= MAX_PAUSE, "{calls} calls, {longest:?}");
        assert_eq!(stream(Duration::from_millis(200)).await, (200, Duration::ZERO));
    }
}
