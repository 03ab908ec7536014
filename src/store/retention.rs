//! Deletes rows that are too old (pruning), and shortens request logs that are too long in all (trimming).

use std::time::Duration;

use chrono::{DateTime, Utc};
use sqlx::{Row, any::AnyRow};

use super::{Result, Store};

const PRUNE_INTERVAL: Duration = Duration::from_secs(600);
const TRIM_INTERVAL: Duration = Duration::from_secs(30);
/// Small, so that other queries do not wait long for SQLite's one connection.
const ROWS_PER_DELETE: i64 = 5000;

/// How long each kind of row is kept, where None is for ever, and how many requests are kept.
pub struct Retention {
    pub points: Option<Duration>,
    pub requests: Option<Duration>,
    pub audit: Option<Duration>,
    pub requests_per_tunnel: i64,
    pub requests_in_all: i64,
}

impl Retention {
    pub fn oldest_point(&self, now: DateTime<Utc>) -> i64 {
        oldest(self.points, now)
    }

    pub fn oldest_request(&self, now: DateTime<Utc>) -> i64 {
        oldest(self.requests, now)
    }
}

/// The earliest time that is still kept, in microseconds since the epoch.
fn oldest(kept_for: Option<Duration>, now: DateTime<Utc>) -> i64 {
    let micros = kept_for.and_then(|time| i64::try_from(time.as_micros()).ok());
    micros.map_or(0, |micros| now.timestamp_micros().saturating_sub(micros))
}

/// The extent of one tunnel's request log.
struct RequestLog {
    tunnel: String,
    length: i64,
}

impl Store {
    pub(super) async fn prune_regularly(&self) {
        loop {
            self.database.until_up().await;
            if let Ok(rows @ 1..) = self.prune(Utc::now()).await {
                tracing::info!(rows, "pruned the database");
            }
            tokio::time::sleep(PRUNE_INTERVAL).await;
        }
    }

    /// Enforces the overall cap. The cap for each tunnel does not stop someone who keeps making new tunnels.
    pub(super) async fn trim_regularly(&self) {
        loop {
            tokio::time::sleep(TRIM_INTERVAL).await;
            if let Ok(rows @ 1..) = self.trim(self.retention.requests_in_all).await {
                tracing::info!(rows, "cut the longest request logs, to stay within MAX_LOGGED_REQUESTS");
            }
        }
    }

    /// Cuts the longest request logs to one length, so that all logs fit in `max_rows`.
    /// Returns how many rows were deleted.
    pub(super) async fn trim(&self, max_rows: i64) -> Result<u64> {
        // The rows are counted, since a log that keeps its errors has gaps in its numbers.
        const LOGS: &str = "SELECT tunnel, COUNT(*) AS length FROM requests GROUP BY tunnel ORDER BY length";
        const LAST_TO_GO: &str = "SELECT number FROM requests WHERE tunnel = $1 ORDER BY number DESC LIMIT 1 OFFSET $2";
        const OLDEST: &str = "DELETE FROM requests WHERE tunnel = $3 AND number IN
            (SELECT number FROM requests WHERE tunnel = $3 AND number < $1 ORDER BY number LIMIT $2)";

        let query = sqlx::query(LOGS)
            .try_map(|row: AnyRow| Ok(RequestLog { tunnel: row.try_get(0)?, length: row.try_get(1)? }));
        let logs = self.database.call(query.fetch_all(&self.database.pool)).await?;
        let mut rows_left = max_rows;
        let mut rows = 0;
        // Shortest first, so that what a short log leaves of its equal share goes to the longer ones.
        for (index, log) in logs.iter().enumerate() {
            let logs_left = (logs.len() - index) as i64;
            let kept = (rows_left / logs_left).min(log.length);
            rows_left -= kept;
            if kept == log.length {
                continue;
            }
            let query = sqlx::query_scalar(LAST_TO_GO).bind(&log.tunnel).bind(kept);
            let last_to_go: Option<i64> = self.database.call(query.fetch_optional(&self.database.pool)).await?;
            if let Some(number) = last_to_go {
                rows += self.delete_before(OLDEST, number + 1, Some(&log.tunnel)).await?;
            }
        }
        Ok(rows)
    }

    /// Deletes expired rows, and returns how many.
    pub(super) async fn prune(&self, now: DateTime<Utc>) -> Result<u64> {
        const POINTS: &str = "DELETE FROM points WHERE tunnel = $3 AND captured_at IN
            (SELECT captured_at FROM points WHERE tunnel = $3 AND captured_at < $1 LIMIT $2)";
        const REQUESTS: &str = "DELETE FROM requests WHERE tunnel = $3 AND ingested_at IN
            (SELECT ingested_at FROM requests WHERE tunnel = $3 AND ingested_at < $1 LIMIT $2)";
        // Last, since the snapshots are how a tunnel's other rows are found.
        const SNAPSHOTS: &str = "DELETE FROM snapshots WHERE received_at < $1 AND tunnel IN
            (SELECT tunnel FROM snapshots WHERE received_at < $1
                AND NOT EXISTS (SELECT 1 FROM points WHERE points.tunnel = snapshots.tunnel)
                AND NOT EXISTS (SELECT 1 FROM requests WHERE requests.tunnel = snapshots.tunnel) LIMIT $2)";
        const AUDIT: &str = "DELETE FROM audit WHERE id IN (SELECT id FROM audit WHERE happened_at < $1 LIMIT $2)";
        const STOPPED: &str = "DELETE FROM stopped_tunnels WHERE tunnel IN
            (SELECT tunnel FROM stopped_tunnels WHERE stopped_at < $1 LIMIT $2)";

        let Self { database, retention, .. } = self;
        let tunnels = sqlx::query_scalar("SELECT tunnel FROM snapshots").fetch_all(&database.pool);
        let tunnels: Vec<String> = database.call(tunnels).await?;
        let mut rows = 0;
        for tunnel in &tunnels {
            rows += self.delete_before(POINTS, retention.oldest_point(now), Some(tunnel)).await?;
            rows += self.delete_before(REQUESTS, retention.oldest_request(now), Some(tunnel)).await?;
        }
        rows += self.delete_before(SNAPSHOTS, retention.oldest_point(now), None).await?;
        for statement in [AUDIT, STOPPED] {
            rows += self.delete_before(statement, oldest(retention.audit, now), None).await?;
        }
        Ok(rows)
    }

    /// Repeats a DELETE until nothing is left to delete. `$1` is `bound`, `$2` the batch size and `$3` the tunnel.
    async fn delete_before(&self, statement: &'static str, bound: i64, tunnel: Option<&str>) -> Result<u64> {
        let mut total = 0;
        loop {
            let mut query = sqlx::query(statement).bind(bound).bind(ROWS_PER_DELETE);
            if let Some(tunnel) = tunnel {
                query = query.bind(tunnel);
            }
            let rows = self.database.call(query.execute(&self.database.pool)).await?.rows_affected();
            total += rows;
            if rows < ROWS_PER_DELETE as u64 {
                return Ok(total);
            }
        }
    }
}
