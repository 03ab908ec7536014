//! Reads a tunnel's snapshot, points and request log.
//!
//! Every query is a range of a primary key, and leaves out what has expired but is not yet pruned.

use chrono::{DateTime, TimeDelta, Utc};
use sqlx::{Row, any::AnyRow};

use super::{
    Result, Store,
    columns::{from_json, time},
};
use crate::wire::{Count, LoggedRequest, Point, Protocol, Snapshot};

/// Which of a tunnel's requests to read.
#[derive(Clone, Copy)]
pub struct Page<'a> {
    /// Only requests that were stored later than this.
    pub after: Option<DateTime<Utc>>,
    pub limit: usize,
    /// Whether to read the last `limit` requests that match, and not the first.
    pub newest: bool,
    /// Selects one hostname, since a router logs each path as `//HOSTNAME/PATH`.
    pub path_prefix: &'a str,
}

impl Store {
    pub async fn snapshot(&self, tunnel: &str) -> Result<Option<Snapshot>> {
        let query = sqlx::query("SELECT received_at, region, metrics FROM snapshots WHERE tunnel = $1").bind(tunnel);
        let query = query.try_map(|row: AnyRow| {
            Ok(Snapshot {
                tunnel_id: tunnel.into(),
                received_at: time(row.try_get("received_at")?),
                region: row.try_get("region")?,
                metrics: from_json(&row.try_get::<String, _>("metrics")?)?,
            })
        });
        self.database.call(query.fetch_optional(&self.database.pool)).await
    }

    /// The snapshot, with its counters summed over the points of the last minute.
    pub async fn last_minute(&self, tunnel: &str, now: DateTime<Utc>) -> Result<Option<Snapshot>> {
        let Some(mut snapshot) = self.snapshot(tunnel).await? else { return Ok(None) };
        let points = self.points(tunnel, now - TimeDelta::minutes(1), now, now).await?;
        let sum = |part: fn(&Point) -> i64| Count(points.iter().map(part).sum::<i64>().min(Count::MAX));
        let metrics = &mut snapshot.metrics;
        (metrics.requests, metrics.errors) = (sum(|point| point.requests), sum(|point| point.errors));
        metrics.bytes = metrics.bytes.map(|_| sum(|point| point.bytes.unwrap_or(0)));
        Ok(Some(snapshot))
    }

    /// The first page of points from `from` to `to`, both included.
    pub async fn points(
        &self,
        tunnel: &str,
        from: DateTime<Utc>,
        to: DateTime<Utc>,
        now: DateTime<Utc>,
    ) -> Result<Vec<Point>> {
        let query = sqlx::query(
            "SELECT * FROM points WHERE tunnel = $1 AND captured_at BETWEEN $2 AND $3 ORDER BY captured_at LIMIT $4",
        );
        let from = from.timestamp_micros().max(self.retention.oldest_point(now));
        let query = query.bind(tunnel).bind(from).bind(to.timestamp_micros()).bind(Point::MAX_PAGE as i64);
        self.database.call(query.try_map(point).fetch_all(&self.database.pool)).await
    }

    /// Oldest first.
    pub async fn requests(&self, tunnel: &str, page: Page<'_>, now: DateTime<Utc>) -> Result<Vec<LoggedRequest>> {
        let query = sqlx::query(if page.newest {
            "SELECT * FROM requests WHERE tunnel = $1 AND ingested_at >= $2 AND substr(path, 1, length($4)) = $4
             ORDER BY ingested_at DESC LIMIT $3"
        } else {
            "SELECT * FROM requests WHERE tunnel = $1 AND ingested_at >= $2 AND substr(path, 1, length($4)) = $4
             ORDER BY ingested_at LIMIT $3"
        });
        let from = page.after.map_or(0, |after| after.timestamp_micros() + 1).max(self.retention.oldest_request(now));
        let query = query.bind(tunnel).bind(from).bind(page.limit as i64).bind(page.path_prefix);
        let mut requests = self.database.call(query.try_map(request).fetch_all(&self.database.pool)).await?;
        requests.sort_by_key(|request| request.ingested_at);
        Ok(requests)
    }
}

fn point(row: AnyRow) -> sqlx::Result<Point> {
    Ok(Point {
        captured_at: time(row.try_get("captured_at")?),
        ttl: row.try_get("ttl")?,
        opn: row.try_get("opn")?,
        rt1_ms: row.try_get("rt1_ms")?,
        p90_ms: row.try_get("p90_ms")?,
        requests: row.try_get("requests")?,
        errors: row.try_get("errors")?,
        bytes: row.try_get("bytes")?,
    })
}

fn request(row: AnyRow) -> sqlx::Result<LoggedRequest> {
    let flag = |column| row.try_get(column).map(|flag: i64| flag != 0);
    Ok(LoggedRequest {
        ingested_at: time(row.try_get("ingested_at")?),
        started_at: time(row.try_get("started_at")?),
        method: row.try_get("method")?,
        path: row.try_get("path")?,
        status_code: row.try_get("status_code")?,
        duration_ms: row.try_get("duration_ms")?,
        response_bytes: row.try_get("response_bytes")?,
        error: flag("is_error")?,
        protocol: if flag("is_websocket")? { Protocol::Ws } else { Protocol::Http },
    })
}
