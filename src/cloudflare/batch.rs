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
/// The least time between two batches. A request that comes after a quiet spell does not wait.
const SPACING: Duration = Duration::from_millis(250);

type Job<T, R> = (T, oneshot::Sender<R>);

/// One line of batches for each zone.
pub(super) struct Batcher<T, R>(Mutex<HashMap<Id, Open<T, R>>>);

struct Open<T, R> {
    jobs: mpsc::Sender<Job<T, R>>,
    leaves_at: Instant,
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
        if let Some((mut jobs, leaves_at)) = self.join(zone, (item, answer)) {
            tokio::time::sleep_until(leaves_at).await;
            jobs.close();
            let (items, answers): (Vec<T>, Vec<oneshot::Sender<R>>) =
                std::iter::from_fn(|| jobs.try_recv().ok()).unzip();
            for (result, answer) in run(items).await.into_iter().zip(answers) {
                // The asker may have been cancelled.
                answer.send(result).ok();
            }
        }
        answered.await.ok()
    }

    /// Returns the batch if this job opened it.
    fn join(&self, zone: &Id, mut job: Job<T, R>) -> Option<(mpsc::Receiver<Job<T, R>>, Instant)> {
        let mut open = self.0.lock();
        let mut leaves_at = Instant::now();
        if let Some(last) = open.get(zone) {
            job = last.jobs.try_send(job).err()?.into_inner();
            leaves_at = leaves_at.max(last.leaves_at + SPACING);
        }
        let (jobs, batch) = mpsc::channel(MAX_BATCH);
        jobs.try_send(job).ok()?;
        open.insert(zone.clone(), Open { jobs, leaves_at });
        Some((batch, leaves_at))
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
}
