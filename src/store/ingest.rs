//! Writes a tunnel's telemetry: its latest snapshot, its points over time, and its request log.

use chrono::{DateTime, SubsecRound, Utc};
use sqlx::{AnyConnection, AssertSqlSafe};

use super::{
    Result, Store,
    columns::{text, to_json},
};
use crate::wire::{Batch, Count, Metrics, Point, Protocol, Request};

/// Where a batch goes in its tunnel's history.
struct Position {
    /// The time of the point that the batch adds to. All times here are in microseconds.
    point_at: i64,
    /// The sequence number of the batch's last request.
    last_number: i64,
    last_ingested_at: i64,
}

/// The key of the log of requests that a namespace's routes get at other namespaces' Gateways.
/// It is used in place of a tunnel's UID.
pub fn log_of_namespace(namespace: &str) -> String {
    format!("namespace:{namespace}")
}

impl Store {
    /// Appends requests that routers have served. When the log is full, successes are evicted before errors,
    /// which may keep up to half of the rows.
    pub async fn log_requests(&self, tunnel: &str, requests: &[Request], now: DateTime<Utc>) -> Result<()> {
        if requests.is_empty() {
            return Ok(());
        }
        let max_rows = self.retention.requests_per_tunnel;
        let write = async {
            let mut transaction = self.database.pool.begin().await?;
            let mut last_number = 0;
            for chunk in requests.chunks(Batch::MAX_REQUESTS) {
                let position = reserve_log_rows(&mut transaction, tunnel, chunk.len(), now.timestamp_micros()).await?;
                insert_requests(&mut transaction, tunnel, chunk, &position).await?;
                last_number = position.last_number;
            }
            // An eviction reads the whole log, so it makes room for a tenth of the log at once.
            let eviction_size = (max_rows / 10).max(1);
            let kept = max_rows + 1 - eviction_size;
            let previous_number = last_number - requests.len() as i64;
            let is_eviction_due = last_number / eviction_size != previous_number / eviction_size;
            if last_number > kept && is_eviction_due {
                evict_successes_first(&mut transaction, tunnel, kept).await?;
            }
            transaction.commit().await
        };
        self.database.write(write).await
    }

    /// Stores a batch in one transaction.
    pub async fn ingest(&self, tunnel: &str, batch: &Batch, now: DateTime<Utc>) -> Result<()> {
        // Whole milliseconds, so that a JavaScript client can name a point exactly.
        let now = now.trunc_subsecs(3).timestamp_micros();
        let write = async {
            let mut transaction = self.database.pool.begin().await?;
            let position = replace_snapshot(&mut transaction, tunnel, batch, now).await?;
            add_to_point(&mut transaction, tunnel, &batch.metrics, position.point_at).await?;
            if !batch.requests.is_empty() {
                insert_requests(&mut transaction, tunnel, &batch.requests, &position).await?;
                let evict = sqlx::query("DELETE FROM requests WHERE tunnel = $1 AND number <= $2");
                let last_evicted = position.last_number - self.retention.requests_per_tunnel;
                evict.bind(tunnel).bind(last_evicted).execute(&mut *transaction).await?;
            }
            transaction.commit().await
        };
        self.database.write(write).await
    }
}

/// Stores the tunnel's latest figures, and reserves an `ingested_at` for each request, later than any before.
///
/// The row stays locked until the commit. Requests therefore become visible in that order whichever
/// replica takes them, and a reader that pages by time skips none.
async fn replace_snapshot(sql: &mut AnyConnection, tunnel: &str, batch: &Batch, now: i64) -> sqlx::Result<Position> {
    let query = sqlx::query_as(
        "INSERT INTO snapshots (tunnel, received_at, region, metrics, point_at, logged, logged_until)
         VALUES ($1, $2, $3, $4, $2, $5, $2 + $5)
         ON CONFLICT (tunnel) DO UPDATE SET
             received_at = $2, region = $3, metrics = $4,
             point_at = snapshots.point_at + ($2 - snapshots.point_at) / $6 * $6,
             logged = snapshots.logged + $5,
             logged_until = CASE WHEN snapshots.logged_until > $2 THEN snapshots.logged_until ELSE $2 END + $5
         RETURNING point_at, logged, logged_until",
    );
    let (point_at, last_number, last_ingested_at) = query
        .bind(tunnel)
        .bind(now)
        .bind(batch.region.as_ref().map(|region| text(&region.0)).filter(|region| !region.is_empty()))
        .bind(to_json(&batch.metrics)?)
        .bind(batch.requests.len() as i64)
        .bind(Point::SECONDS * 1_000_000)
        .fetch_one(sql)
        .await?;
    Ok(Position { point_at, last_number, last_ingested_at })
}

/// Reserves as [`replace_snapshot`] does, but leaves the stored figures as they are.
async fn reserve_log_rows(sql: &mut AnyConnection, tunnel: &str, requests: usize, now: i64) -> sqlx::Result<Position> {
    let query = sqlx::query_as(
        "INSERT INTO snapshots (tunnel, received_at, metrics, point_at, logged, logged_until)
         VALUES ($1, $2, $3, $2, $4, $2 + $4)
         ON CONFLICT (tunnel) DO UPDATE SET
             logged = snapshots.logged + $4,
             logged_until = CASE WHEN snapshots.logged_until > $2 THEN snapshots.logged_until ELSE $2 END + $4
         RETURNING point_at, logged, logged_until",
    );
    let query = query.bind(tunnel).bind(now / 1000 * 1000).bind(to_json(&Metrics::default())?).bind(requests as i64);
    let (point_at, last_number, last_ingested_at) = query.fetch_one(sql).await?;
    Ok(Position { point_at, last_number, last_ingested_at })
}

async fn evict_successes_first(sql: &mut AnyConnection, tunnel: &str, kept: i64) -> sqlx::Result<()> {
    let query = sqlx::query(
        "DELETE FROM requests WHERE tunnel = $1 AND number IN (
             SELECT number FROM requests WHERE tunnel = $1
             ORDER BY number IN (
                 SELECT number FROM requests WHERE tunnel = $1 AND is_error = 1 ORDER BY number DESC LIMIT $2
             ) DESC, number DESC
             LIMIT $3 OFFSET $4)",
    );
    query.bind(tunnel).bind(kept / 2).bind(i64::from(i32::MAX)).bind(kept).execute(sql).await.map(drop)
}

async fn add_to_point(sql: &mut AnyConnection, tunnel: &str, metrics: &Metrics, at: i64) -> sqlx::Result<()> {
    let query = sqlx::query(
        "INSERT INTO points (tunnel, captured_at, ttl, opn, rt1_ms, p90_ms, requests, errors, bytes)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
         ON CONFLICT (tunnel, captured_at) DO UPDATE SET
             ttl = $3, opn = $4, rt1_ms = $5, p90_ms = $6,
             requests = CASE WHEN points.requests + $7 > $10 THEN $10 ELSE points.requests + $7 END,
             errors = CASE WHEN points.errors + $8 > $10 THEN $10 ELSE points.errors + $8 END,
             bytes = CASE WHEN points.bytes + $9 > $10 THEN $10 ELSE COALESCE(points.bytes + $9, points.bytes, $9) END",
    );
    query
        .bind(tunnel)
        .bind(at)
        .bind(metrics.ttl.map(|count| count.0))
        .bind(metrics.opn.0)
        .bind(metrics.rt1_ms.map(|time| time.0))
        .bind(metrics.p90_ms.map(|time| time.0))
        .bind(metrics.requests.0)
        .bind(metrics.errors.0)
        .bind(metrics.bytes.map(|count| count.0))
        .bind(Count::MAX)
        .execute(sql)
        .await
        .map(drop)
}

async fn insert_requests(
    sql: &mut AnyConnection,
    tunnel: &str,
    requests: &[Request],
    position: &Position,
) -> sqlx::Result<()> {
    let statement = format!(
        "INSERT INTO requests (tunnel, ingested_at, number, started_at, method, path, status_code, duration_ms,
                               response_bytes, is_error, is_websocket) VALUES {}",
        placeholders(sql.backend_name(), requests.len(), 11)
    );
    // Not kept prepared: there is one statement for each size of batch.
    let mut query = sqlx::query(AssertSqlSafe(statement)).persistent(false);
    for (request, from_last) in requests.iter().rev().zip(0_i64..) {
        query = query
            .bind(tunnel)
            .bind(position.last_ingested_at - from_last)
            .bind(position.last_number - from_last)
            .bind(request.started_at_epoch_ms.0 * 1000)
            .bind(text(&request.method.0))
            .bind(text(&request.path.0))
            .bind(request.status_code.0)
            .bind(request.duration_ms.0)
            .bind(request.response_bytes.map(|count| count.0))
            .bind(i64::from(request.error))
            .bind(i64::from(request.protocol == Protocol::Ws));
    }
    query.execute(sql).await.map(drop)
}

/// `($1, $2), ($3, $4)` and so on. SQLite gets `?`, because it finds each numbered parameter by a linear search.
fn placeholders(backend: &str, rows: usize, columns: usize) -> String {
    let placeholder = |number: usize| if backend == "SQLite" { "?".into() } else { format!("${number}") };
    let row = |row| (1..=columns).map(|column| placeholder(row * columns + column)).collect::<Vec<String>>().join(", ");
    (0..rows).map(|index| format!("({})", row(index))).collect::<Vec<_>>().join(", ")
}
