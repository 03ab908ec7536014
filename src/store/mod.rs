//! Telemetry, stopped tunnels and the audit trail, in SQLite or PostgreSQL.
//!
//! Nothing that a tunnel needs is kept here. While the database is down, audit rows wait in the
//! [`journal`] and every other call fails at once.

mod audit;
mod columns;
mod database;
mod ingest;
mod journal;
mod retention;
mod settings;
mod stopped;
mod telemetry;
#[cfg(test)]
mod tests;

use prometheus_client::registry::Registry;

pub use self::{
    audit::AuditFilter, database::Unavailable, ingest::log_of_namespace, settings::Settings, telemetry::Page,
};
use self::{database::Database, journal::Journal, retention::Retention};

type Result<T> = std::result::Result<T, Unavailable>;

pub struct Store {
    database: Database,
    journal: Journal,
    retention: Retention,
}

impl Store {
    /// Fails only on a bad setting: [`Store::maintain`] does the connecting.
    pub fn new(settings: &Settings, registry: &mut Registry) -> anyhow::Result<Self> {
        Ok(Self {
            database: Database::new(settings.connect_options()?, registry),
            journal: Journal::new(registry),
            retention: settings.retention(),
        })
    }

    /// Connects, migrates, writes the journal and prunes, for ever.
    pub async fn maintain(&self) {
        tokio::join!(self.database.monitor(), self.write_journal(), self.prune_regularly(), self.trim_regularly());
    }
}
