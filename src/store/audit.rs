//! The audit trail's rows.

use sqlx::{AnyConnection, AssertSqlSafe, Row, any::AnyRow};

use super::{
    Result, Store,
    columns::{from_json, text, to_json},
};
use crate::wire::{AuditEntry, AuditEvent, AuditRow};

#[derive(Default)]
pub struct AuditFilter {
    /// A row's id, exclusive.
    pub after: i64,
    pub limit: usize,
    pub owner: Option<String>,
    pub tunnel: Option<String>,
}

impl Store {
    /// In the order that they were written.
    pub async fn audit_rows(&self, filter: &AuditFilter) -> Result<Vec<AuditRow>> {
        // A condition such as `$3 IS NULL OR owner = $3` would keep the planners from the index.
        let narrowed = [("owner", &filter.owner), ("tunnel", &filter.tunnel)];
        let narrowed = narrowed.iter().filter_map(|(column, value)| Some((column, text(value.as_ref()?))));
        let (conditions, values): (String, Vec<_>) =
            narrowed.zip(3..).map(|((column, value), index)| (format!(" AND {column} = ${index}"), value)).unzip();
        let statement = format!("SELECT id, entry FROM audit WHERE id > $1{conditions} ORDER BY id LIMIT $2");
        let query = sqlx::query(AssertSqlSafe(statement)).bind(filter.after).bind(filter.limit as i64);
        let query = values.into_iter().fold(query, |query, value| query.bind(value)).try_map(|row: AnyRow| {
            Ok(AuditRow { id: row.try_get("id")?, entry: from_json(&row.try_get::<String, _>("entry")?)? })
        });
        self.database.call(query.fetch_all(&self.database.pool)).await
    }
}

/// An id is above every earlier one, even once those are pruned, since it is at least the time.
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
