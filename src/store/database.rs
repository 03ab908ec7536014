//! The connection pool: it migrates the schema, puts a deadline on each call, and tracks whether the database is up.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::{
    metrics::{counter::Counter, gauge::Gauge},
    registry::Registry,
};
use sqlx::{
    AnyPool, Connection, Executor, SqlStr,
    any::{AnyConnectOptions, AnyPoolOptions},
    migrate::{Migration, MigrationType, Migrator},
};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

use super::Result;

/// A released migration is never edited: its checksum is in users' databases.
const MIGRATIONS: [MigrationFile; 1] =
    [MigrationFile { version: 1, name: "create", sql: include_str!("migrations/0001_create.sql") }];
/// The pod's root is read-only, so there is nowhere for temporary files.
const SQLITE_SETUP: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY";
/// Without these timeouts, a replica whose node died would keep its locks until TCP noticed, hours later.
const POSTGRES_SETUP: &str = "SET statement_timeout = '9s'; SET idle_in_transaction_session_timeout = '15s'";

const POSTGRES_CONNECTIONS: u32 = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MIGRATION_TIMEOUT: Duration = Duration::from_secs(120);
const PROBE_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How long a failed write keeps `database_up` at 0, if no other write follows. An idle tunnel is
/// recorded once a minute, so the gauge of a full disk does not rise between two attempts.
const FAILED_WRITE_COUNTS_FOR: Duration = Duration::from_secs(120);

struct MigrationFile {
    version: i64,
    name: &'static str,
    sql: &'static str,
}

/// The error of every failed call. Its cause goes only to the operator's log, so that users do not see it.
#[derive(Debug, thiserror::Error)]
#[error("the operator's database is unavailable; tunnels are not affected")]
pub struct Unavailable;

pub struct Database {
    pub pool: AnyPool,
    /// None until the first attempt to connect has ended.
    is_up: watch::Sender<Option<bool>>,
    call_failed: Notify,
    /// When the last write failed, if it did. A full or read-only database still answers reads.
    write_failed_at: Mutex<Option<Instant>>,
    up_gauge: Gauge,
    errors: Counter,
}

impl Database {
    pub fn new(options: AnyConnectOptions, registry: &mut Registry) -> Self {
        sqlx::any::install_default_drivers();
        let pool = AnyPoolOptions::new().acquire_timeout(CONNECT_TIMEOUT);
        let pool = if options.database_url.scheme() == "sqlite" {
            // SQLite has one writer anyway, and a database in memory ends with its connection.
            let single = pool.max_connections(1).idle_timeout(None).max_lifetime(None).test_before_acquire(false);
            single.after_connect(|connection, _| Box::pin(async { connection.execute(SQLITE_SETUP).await.map(drop) }))
        } else {
            pool.max_connections(POSTGRES_CONNECTIONS)
                .after_connect(|connection, _| Box::pin(async { connection.execute(POSTGRES_SETUP).await.map(drop) }))
                // The pool's own check has no deadline, so a server that vanished would keep every slot.
                .after_release(|connection, _| {
                    Box::pin(async {
                        let answer = timeout(CALL_TIMEOUT, connection.ping()).await;
                        answer.unwrap_or(Err(sqlx::Error::PoolTimedOut)).map(|()| true)
                    })
                })
        };
        let up_gauge = Gauge::default();
        let errors = Counter::default();
        registry.register("database_up", "1 if this replica can read and write the database", up_gauge.clone());
        registry.register("database_errors", "Calls to the database that failed", errors.clone());
        Self {
            pool: pool.connect_lazy_with(options),
            is_up: watch::Sender::new(None),
            call_failed: Notify::new(),
            write_failed_at: Mutex::default(),
            up_gauge,
            errors,
        }
    }

    pub fn is_up(&self) -> bool {
        *self.is_up.borrow() == Some(true)
    }

    pub async fn until_up(&self) {
        // The sender is in `self`, so the wait cannot fail.
        self.is_up.subscribe().wait_for(|is_up| *is_up == Some(true)).await.ok();
    }

    /// Does `work` under a deadline, unless the database is known to be down.
    pub async fn call<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
        // Just after the start, wait for the first attempt to connect.
        timeout(CONNECT_TIMEOUT, self.is_up.subscribe().wait_for(Option::is_some)).await.ok();
        if !self.is_up() {
            return Err(Unavailable);
        }
        with_deadline(CALL_TIMEOUT, work).await.map_err(|error| {
            tracing::warn!(error, "a call to the database failed");
            self.errors.inc();
            self.call_failed.notify_one();
            Unavailable
        })
    }

    /// A [`call`](Self::call) that adds rows. Its outcome shows in `database_up`.
    pub async fn write(&self, work: impl Future<Output = sqlx::Result<()>>) -> Result<()> {
        let outcome = self.call(work).await;
        *self.write_failed_at.lock() = (outcome.is_err() && self.is_up()).then(Instant::now);
        self.update_gauge();
        outcome
    }

    fn update_gauge(&self) {
        let refuses_writes = self.write_failed_at.lock().is_some_and(|at| at.elapsed() < FAILED_WRITE_COUNTS_FOR);
        self.up_gauge.set((self.is_up() && !refuses_writes).into());
    }

    /// Migrates, and then probes the database until a call fails. Repeats for ever.
    pub async fn monitor(&self) {
        loop {
            // Migrations run again after any failure, since the database may come back empty.
            let outcome = with_deadline(MIGRATION_TIMEOUT, self.migrate()).await;
            let was_up = self.is_up.send_replace(Some(outcome.is_ok()));
            if was_up != Some(outcome.is_ok()) {
                match &outcome {
                    Ok(()) => tracing::info!("the database is up"),
                    Err(error) => tracing::error!(error, "the database is down; tunnels work without it"),
                }
            }
            self.update_gauge();
            sleep(RETRY_INTERVAL).await;
            while outcome.is_ok() && timeout(PROBE_INTERVAL, self.call_failed.notified()).await.is_err() {
                self.call(self.pool.execute("SELECT 1")).await.ok();
                self.update_gauge();
            }
        }
    }

    async fn migrate(&self) -> sqlx::Result<()> {
        let migrations = MIGRATIONS.map(|MigrationFile { version, name, sql }| {
            Migration::new(version, name.into(), MigrationType::Simple, SqlStr::from_static(sql), false)
        });
        let mut migrator = Migrator::with_migrations(migrations.into());
        // Migrations only add, so an earlier release can use what a later one has migrated.
        migrator.set_ignore_missing(true);
        let mut connection = self.pool.acquire().await?;
        if connection.backend_name() != "SQLite" {
            // A migration that fails keeps its lock for as long as its connection lives.
            connection.close_on_drop();
            connection.execute("SET statement_timeout = 0").await?;
        }
        Ok(migrator.run_direct(None, &mut *connection, false).await?)
    }
}

async fn with_deadline<T>(
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> std::result::Result<T, String> {
    match timeout(limit, work).await {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sqlx::Error::PoolTimedOut)) => Err(format!("no connection within {CONNECT_TIMEOUT:?}")),
        Ok(Err(error)) => Err(error.to_string()),
        Err(_) => Err(format!("no answer within {limit:?}")),
    }
}
