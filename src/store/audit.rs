//! Reads and writes the `audit` table.

use sqlx::{AnyConnection, AssertSqlSafe, Row, any::AnyRow};

use super::{
    Result, Store,
    columns::{from_json, text, to_json},
};
use crate::wire::{AuditEntry, AuditEvent, AuditRow};

#[derive(Default)]
pub struct AuditFilter {
    /// Only rows with a greater id are read.
    pub after: i64,
    pub limit: usize,
    pub owner: Option<String>,
    pub tunnel: Option<String>,
}

impl Store {
    /// The rows that match, in the order that they were written.
    pub async fn audit_rows(&self, filter: &AuditFilter) -> Result<Vec<AuditRow>> {
        // Conditions are added only as needed: `$3 IS NULL OR owner = $3` would stop the database from using an index.
        let mut conditions = String::new();
        let mut values = Vec::new();
        for (column, value) in [("owner", &filter.owner), ("tunnel", &filter.tunnel)] {
            if let Some(value) = value {
                let index = 3 + values.len();
                conditions += &format!(" AND {column} = ${index}");
                values.push(text(value));
            }
        }
        let statement = format!("SELECT id, entry FROM audit WHERE id > $1{conditions} ORDER BY id LIMIT $2");
        let mut query = sqlx::query(AssertSqlSafe(statement)).bind(filter.after).bind(filter.limit as i64);
        for value in values {
            query = query.bind(value);
        }
        let query = query.try_map(|row: AnyRow| {
            Ok(AuditRow { id: row.try_get("id")?, entry: from_json(&row.try_get::<String, _>("entry")?)? })
        });
        self.database.call(query.fetch_all(&self.database.pool)).await
    }
}

/// Does nothing if the tunnel already has a row for the same `occasion`, so an entry is safe to repeat.
///
/// An id is at least the entry's time in microseconds, so ids keep rising even after earlier rows are pruned.
pub(super) async fn insert(sql: &mut AnyConnection, entry: &AuditEntry) -> sqlx::Result<()> {
    let occasion = match (&entry.event, entry.event.hostname_change()) {
        (_, Some((event, change))) => {
            format!("{event} {} {}", entry.hostname.as_deref().unwrap_or_default(), change.revision)
        }
        (AuditEvent::Stopped { .. }, _) => "stopped".into(),
        (AuditEvent::CleanupFailed { attempts, .. }, _) => format!("cleanup {attempts}"),
        (AuditEvent::TokenRotated { revision, .. }, _) => format!("rotated {revision}"),
        _ => "created".into(),
    };
    let query = sqlx::query(
        "INSERT INTO audit (id, happened_at, tunnel, occasion, owner, entry)
         VALUES ((SELECT COALESCE(MAX(id) + 1, $1) FROM audit WHERE id >= $1), $1, $2, $3, $4, $5)
         ON CONFLICT (tunnel, occasion) DO NOTHING",
    );
    query
        .bind(entry.at.timestamp_micros())
        .bind(&entry.tunnel_id)
        .bind(occasion)
        .bind(entry.owner.as_deref().map(text))
        .bind(to_json(entry)?)
        .execute(sql)
        .await
        .map(drop)
}
