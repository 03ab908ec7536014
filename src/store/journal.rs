//! The queue in which audit rows wait for the database.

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
/// The longest that a tunnel waits for its row.
const WRITE_PATIENCE: Duration = Duration::from_millis(250);
const FLUSH_PATIENCE: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Journal {
    queue: watch::Sender<Queue>,
    waiting: Gauge,
    lost: Counter,
}

#[derive(Default)]
struct Queue {
    rows: VecDeque<(AuditEntry, Option<Summary>)>,
    /// How many have left it.
    written: usize,
}

impl Journal {
    pub fn new(registry: &mut Registry) -> Self {
        let journal = Self { queue: watch::Sender::default(), waiting: Gauge::default(), lost: Counter::default() };
        registry.register("audit_rows_waiting", "Audit rows that are not yet written", journal.waiting.clone());
        registry.register("audit_rows_lost", "Audit rows that found the queue full", journal.lost.clone());
        journal
    }

    /// Waits for the rows that are queued now.
    async fn written_within(&self, patience: Duration) {
        let mut queue = self.queue.subscribe();
        let goal = {
            let queue = queue.borrow();
            queue.written + queue.rows.len()
        };
        timeout(patience, queue.wait_for(|queue| queue.written >= goal)).await.ok();
    }
}

impl Store {
    /// Queues a row, and with it the history of a tunnel that has stopped.
    ///
    /// A database that is up gets a moment to take it, so that a crash just after loses nothing.
    pub async fn record(&self, entry: AuditEntry, stopped: Option<Summary>) {
        if self.enqueue(entry, stopped) && self.database.is_up() {
            self.journal.written_within(WRITE_PATIENCE).await;
        }
    }

    /// The same with no wait. Says whether the queue had room.
    pub fn enqueue(&self, entry: AuditEntry, stopped: Option<Summary>) -> bool {
        let journal = &self.journal;
        let is_queued = journal.queue.send_if_modified(|queue| {
            let has_room = queue.rows.len() < CAPACITY;
            queue.rows.extend(has_room.then_some((entry, stopped)));
            journal.waiting.set(queue.rows.len() as i64);
            has_room
        });
        if !is_queued {
            journal.lost.inc();
        }
        is_queued
    }

    /// A last chance for the queue, before the process ends.
    pub async fn flush(&self) {
        if self.database.is_up() {
            self.journal.written_within(FLUSH_PATIENCE).await;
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
            if self.database.write(self.write(&rows)).await.is_err() {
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

    async fn write(&self, rows: &[(AuditEntry, Option<Summary>)]) -> sqlx::Result<()> {
        let mut transaction = self.database.pool.begin().await?;
        if transaction.backend_name() != "SQLite" {
            // One writer at a time, so that ids become visible in order and paging skips none.
            sqlx::query("LOCK TABLE audit IN EXCLUSIVE MODE").execute(&mut *transaction).await?;
        }
        for (entry, tunnel) in rows {
            audit::insert(&mut transaction, entry).await?;
            if let Some(tunnel) = tunnel {
                stopped::insert(&mut transaction, tunnel).await?;
            }
        }
        transaction.commit().await
    }
}
