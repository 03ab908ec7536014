//! Whether queries slow down as the database grows.

use std::time::Duration;

use anyhow::{Context, Result};
use chrono::{SecondsFormat, TimeDelta, Utc};
use serde_json::{Value, json};

use crate::bench::{
    Rig, Row,
    rig::{Holder, fetch, names},
    samples::{Samples, timed},
};

const TUNNELS: usize = 4;
const BATCH: usize = 200;
/// For each tunnel. Ten times this is the 50,000 requests that one may keep.
const BATCHES: usize = 25;
const ROUNDS: usize = 61;

pub async fn measure(rig: &Rig) -> Result<Vec<Row>> {
    rig.tunnels.create(&names("busy", TUNNELS)).await?;
    let holders = rig.tunnels.holders().await?;
    let tunnel = format!("/v1/tunnels/{}", holders.first().context("no tunnel started")?.uid);
    let [from, to] =
        [-1, 1].map(|hours| (Utc::now() + TimeDelta::hours(hours)).to_rfc3339_opts(SecondsFormat::Secs, true));
    let queries = [
        ("first 200 requests", format!("{tunnel}/requests")),
        ("last 200 requests", format!("{tunnel}/requests?newest=true")),
        ("metrics", format!("{tunnel}/metrics?from={from}&to={to}")),
        ("live reports", "/v1/tunnels/telemetry".into()),
    ];

    upload(rig, &holders, BATCHES).await?;
    let mut before = Vec::new();
    for (_, path) in &queries {
        before.push(median_time(rig, path).await?);
    }
    upload(rig, &holders, 9 * BATCHES).await?;
    let mut rows = Vec::new();
    for ((what, path), before) in queries.iter().zip(before) {
        let after = median_time(rig, path).await?;
        rows.push(Row::race(format!("Telemetry, 200,000 rows: {what}"), after, ("20,000 rows", before), 1.5));
    }
    Ok(rows)
}

async fn median_time(rig: &Rig, path: &str) -> Result<Duration> {
    let times = Samples::take(ROUNDS, async |_| timed(fetch(rig.operator.get(path))).await).await?;
    Ok(times.median_of(|(time, _)| *time))
}

/// The tunnels take turns, so their rows lie mixed as they would in use.
async fn upload(Rig { operator, .. }: &Rig, holders: &[Holder], batches: usize) -> Result<()> {
    eprintln!("Uploading {} requests", holders.len() * batches * BATCH);
    let batch = batch();
    for holder in std::iter::repeat_n(holders, batches).flatten() {
        fetch(operator.post(holder, "telemetry").json(&batch)).await?;
    }
    operator.process()?.until_at_rest().await
}

fn batch() -> Value {
    let request = |index| {
        json!({
            "startedAtEpochMs": Utc::now().timestamp_millis(), "method": "GET", "path": format!("/items/{index}"),
            "statusCode": 200, "durationMs": 12, "responseBytes": 1024, "error": false, "protocol": "http",
        })
    };
    json!({
        "metrics": {
            "ttl": 8, "opn": 2, "rt1Ms": 12, "rt5Ms": 12, "p50Ms": 12, "p90Ms": 12,
            "requests": BATCH, "errors": 0, "bytes": BATCH * 1024,
        },
        "requests": (0..BATCH).map(request).collect::<Value>(),
    })
}
