//! Gathers like requests that arrive together, so that one call can serve them all.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use super::Id;

/// The most that Cloudflare's free plan takes in one call.
const MAX_BATCH: usize = 200;
/// Each request in a batch holds the next batch back this long, so a trickle stays quick and a burst
/// soon shares each call among many. A request that comes after a quiet spell does not wait.
const PAUSE_PER_REQUEST: Duration = Duration::from_millis(100);
const MIN_PAUSE: Duration = Duration::from_millis(150);
const MAX_PAUSE: Duration = Duration::from_secs(1);

type Job<T, R> = (T, oneshot::Sender<R>);

/// One line of batches for each zone.
pub(super) struct Batcher<T, R>(Mutex<HashMap<Id, Line<T, R>>>);

struct Line<T, R> {
    /// The way into the newest batch, until that is full or has left.
    newest: mpsc::Sender<Job<T, R>>,
    next_departure: Instant,
}

impl<T, R> Default for Batcher<T, R> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T, R> Batcher<T, R> {
    /// Joins the open batch, or opens one and runs it. `run` answers each item, in order.
    ///
    /// None if the task that had the batch was cancelled.
    pub async fn submit<F: Future<Output = Vec<R>>>(
        &self,
        zone: &Id,
        item: T,
        run: impl FnOnce(Vec<T>) -> F,
    ) -> Option<R> {
        let (answer, answered) = oneshot::channel();
        if let Some((batch, departure)) = self.join(zone, (item, answer)) {
            tokio::time::sleep_until(departure).await;
            let (items, answers): (Vec<T>, Vec<_>) = self.close(zone, batch).into_iter().unzip();
            for (result, answer) in run(items).await.into_iter().zip(answers) {
                // The asker may have been cancelled.
                answer.send(result).ok();
            }
        }
        answered.await.ok()
    }

    /// Returns the batch, and when it may leave, if this job opened it.
    fn join(&self, zone: &Id, mut job: Job<T, R>) -> Option<(mpsc::Receiver<Job<T, R>>, Instant)> {
        let mut lines = self.0.lock();
        let mut next_departure = Instant::now();
        if let Some(line) = lines.get(zone) {
            job = line.newest.try_send(job).err()?.into_inner();
            next_departure = line.next_departure;
        }
        let (newest, batch) = mpsc::channel(MAX_BATCH);
        newest.try_send(job).ok()?;
        lines.insert(zone.clone(), Line { newest, next_departure });
        Some((batch, next_departure))
    }

    /// Under the lock, so that whoever finds the batch closed also finds the next departure.
    fn close(&self, zone: &Id, mut batch: mpsc::Receiver<Job<T, R>>) -> Vec<Job<T, R>> {
        let mut lines = self.0.lock();
        batch.close();
        let jobs: Vec<_> = std::iter::from_fn(|| batch.try_recv().ok()).collect();
        if let Some(line) = lines.get_mut(zone) {
            line.next_departure = Instant::now() + (PAUSE_PER_REQUEST * jobs.len() as u32).clamp(MIN_PAUSE, MAX_PAUSE);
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
