//! Queues audit rows in memory until the database takes them, so that an outage does not block the controller.

use std::{collections::VecDeque, time::Duration};

use prometheus_client::{
    metrics::{counter::Counter, gauge::Gauge},
    registry::Registry,
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{Store, audit, stopped};
use crate::wire::{AuditEntry, Summary};

pub(super) const CAPACITY: usize = 10_000;
const ROWS_PER_TRANSACTION: usize = 100;
/// The longest that [`Store::record`] waits for its row to be written.
const WRITE_WAIT: Duration = Duration::from_millis(250);
const FLUSH_WAIT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Journal {
    queue: watch::Sender<Queue>,
    waiting: Gauge,
    lost: Counter,
}

#[derive(Default)]
struct Queue {
    rows: VecDeque<QueuedRow>,
    /// How many rows have been written and removed, ever.
    written: usize,
}

#[derive(Clone)]
struct QueuedRow {
    entry: AuditEntry,
    /// The tunnel's summary, if the entry says that the tunnel has stopped.
    stopped_tunnel: Option<Summary>,
}

impl Journal {
    pub fn new(registry: &mut Registry) -> Self {
        let journal = Self { queue: watch::Sender::default(), waiting: Gauge::default(), lost: Counter::default() };
        registry.register("audit_rows_waiting", "Audit rows that are not yet written", journal.waiting.clone());
        registry.register("audit_rows_lost", "Audit rows that found the queue full", journal.lost.clone());
        journal
    }

    /// Waits for the rows that are queued now.
    async fn wait_until_written(&self, limit: Duration) {
        let mut queue = self.queue.subscribe();
        let goal = {
            let queue = queue.borrow();
            queue.written + queue.rows.len()
        };
        timeout(limit, queue.wait_for(|queue| queue.written >= goal)).await.ok();
    }
}

impl Store {
    /// Queues a row, and with it the history of a tunnel that has stopped.
    ///
    /// If the database is up, waits briefly for the write, so that a crash just afterwards loses nothing.
    pub async fn record(&self, entry: AuditEntry, stopped: Option<Summary>) {
        if self.enqueue(entry, stopped) && self.database.is_up() {
            self.journal.wait_until_written(WRITE_WAIT).await;
        }
    }

    /// Like [`Store::record`], but never waits. Returns whether the queue had room.
    pub fn enqueue(&self, entry: AuditEntry, stopped: Option<Summary>) -> bool {
        let journal = &self.journal;
        let is_queued = journal.queue.send_if_modified(|queue| {
            let has_room = queue.rows.len() < CAPACITY;
            if has_room {
                queue.rows.push_back(QueuedRow { entry, stopped_tunnel: stopped });
            }
            journal.waiting.set(queue.rows.len() as i64);
            has_room
        });
        if !is_queued {
            journal.lost.inc();
        }
        is_queued
    }

    /// Waits briefly for the queued rows to be written. Called before the process ends.
    pub async fn flush(&self) {
        if self.database.is_up() {
            self.journal.wait_until_written(FLUSH_WAIT).await;
        }
        let rows = self.journal.queue.borrow().rows.len();
        if rows > 0 {
            tracing::error!(rows, "audit rows were not written; their lines in this log are all that is left");
        }
    }

    pub(super) async fn write_journal(&self) {
        let Journal { queue, waiting, .. } = &self.journal;
        loop {
            queue.subscribe().wait_for(|queue| !queue.rows.is_empty()).await.ok();
            self.database.until_up().await;
            let rows: Vec<_> = queue.borrow().rows.iter().take(ROWS_PER_TRANSACTION).cloned().collect();
            if self.database.write(self.insert_rows(&rows)).await.is_err() {
                sleep(RETRY_INTERVAL).await;
                continue;
            }
            queue.send_modify(|queue| {
                queue.rows.drain(..rows.len());
                queue.written += rows.len();
                waiting.set(queue.rows.len() as i64);
            });
        }
    }

    async fn insert_rows(&self, rows: &[QueuedRow]) -> sqlx::Result<()> {
        let mut transaction = self.database.pool.begin().await?;
        if transaction.backend_name() != "SQLite" {
            // One writer at a time, so that ids become visible in order and paging skips none.
            sqlx::query("LOCK TABLE audit IN EXCLUSIVE MODE").execute(&mut *transaction).await?;
        }
        for QueuedRow { entry, stopped_tunnel } in rows {
            audit::insert(&mut transaction, entry).await?;
            if let Some(tunnel) = stopped_tunnel {
                stopped::insert(&mut transaction, tunnel).await?;
            }
        }
        transaction.commit().await
    }
}
