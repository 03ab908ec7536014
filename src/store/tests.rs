//! The store's tests, as one suite that runs on SQLite and PostgreSQL. The tests pass in the time, so
//! boundaries are exact.

use std::{sync::Arc, time::Duration};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use clap::{Args, Command, FromArgMatches};
use prometheus_client::{encoding::text::encode, registry::Registry};
use sandbox::{Postgres, test::eventually};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::{AuditFilter, Page, Settings, Store, journal};
use crate::wire::{AuditEntry, AuditEvent, Batch, Count, Scope, Status, Summary};

const CAP: usize = 1000;
const MICROSECOND: TimeDelta = TimeDelta::microseconds(1);
const FIRST_PAGE: Page = Page { after: None, limit: 500, newest: false, path_prefix: "" };

#[tokio::test]
async fn sqlite() {
    let folder = tempfile::tempdir().unwrap();
    suite(&format!("sqlite://{}/history.db", folder.path().display())).await;
}

#[tokio::test]
async fn sqlite_in_memory() {
    suite("sqlite::memory:").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres() {
    let postgres = Postgres::on_a_free_port().await.unwrap();
    suite(&postgres.url()).await;
}

async fn suite(url: &str) {
    let store = Arc::new(store(url, &mut Registry::default()));
    let cases = async {
        store.database.until_up().await;
        // First, since it counts every log.
        the_longest_logs_are_cut_to_fit(&store).await;
        counters_are_summed_into_points(&store).await;
        a_reply_has_at_most_5000_points(&store).await;
        paging_skips_no_row_of_racing_writers(&store).await;
        a_busy_tunnel_evicts_only_its_own_requests(&store).await;
        a_routers_log_keeps_its_errors_and_is_read_by_hostname(&store).await;
        odd_values_come_back(&store).await;
        an_audit_row_is_never_doubled(&store).await;
        rows_of_the_first_release_are_read(&store).await;
        // Last, since it prunes everything.
        retention_is_exact(&store).await;
    };
    tokio::select! {
        () = cases => {}
        _ = async { tokio::join!(store.database.monitor(), store.write_journal()) } => {}
    }
}

fn store(url: &str, registry: &mut Registry) -> Store {
    let flags = ["--database-url", url, "--audit-retention=30d", "--max-requests-per-tunnel", &CAP.to_string()];
    let command = Settings::augment_args(Command::new("test").no_binary_name(true)).mut_args(|arg| arg.env(None));
    Store::new(&Settings::from_arg_matches(&command.get_matches_from(flags)).unwrap(), registry).unwrap()
}

fn at(seconds: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(1_800_000_000 + seconds, 0).unwrap()
}

fn batch(count: i64, paths: impl IntoIterator<Item = impl ToString>) -> Batch {
    let request = |path: String| {
        json!({
            "startedAtEpochMs": 1, "method": "GET", "path": path, "statusCode": 200, "durationMs": 1,
            "responseBytes": null, "error": false, "protocol": "http",
        })
    };
    let requests: Value = paths.into_iter().map(|path| request(path.to_string())).collect();
    let metrics = json!({
        "ttl": count, "opn": count, "requests": count, "errors": 1, "bytes": count,
        "rt1Ms": count, "rt5Ms": null, "p50Ms": null, "p90Ms": null,
    });
    serde_json::from_value(json!({"region": "ams", "metrics": metrics, "requests": requests})).unwrap()
}

fn entry(tunnel: &str, event: AuditEvent, at: DateTime<Utc>) -> AuditEntry {
    let (namespace, name, owner) = ("dev".into(), "app".into(), Some(format!("owner\0of {tunnel}")));
    let (cloudflare_tunnel_id, slug, hostname) = (None, None, None);
    AuditEntry { at, event, tunnel_id: tunnel.into(), cloudflare_tunnel_id, namespace, name, owner, slug, hostname }
}

async fn paths(store: &Store, tunnel: &str, mut page: Page<'_>) -> Vec<String> {
    let mut paths = Vec::new();
    loop {
        let requests = store.requests(tunnel, page, at(0)).await.unwrap();
        let Some(last) = requests.last() else { return paths };
        page.after = Some(last.ingested_at);
        paths.extend(requests.into_iter().map(|request| request.path));
    }
}

async fn audit(store: &Store, tunnel: &str) -> Vec<AuditEntry> {
    let filter = AuditFilter { limit: 100, tunnel: Some(tunnel.into()), ..AuditFilter::default() };
    store.audit_rows(&filter).await.unwrap().into_iter().map(|row| row.entry).collect()
}

async fn the_longest_logs_are_cut_to_fit(store: &Store) {
    for (tunnel, length) in [("idle", 0), ("short", 2), ("big", 20), ("bigger", 50)] {
        store.ingest(tunnel, &batch(1, (0..length).map(|index| format!("/{index}"))), at(0)).await.unwrap();
    }
    assert_eq!(store.trim(72).await.unwrap(), 0);
    assert_eq!(store.trim(8).await.unwrap(), 64);
    assert_eq!(paths(store, "short", FIRST_PAGE).await, ["/0", "/1"]);
    assert_eq!(paths(store, "big", FIRST_PAGE).await, ["/17", "/18", "/19"]);
    assert_eq!(paths(store, "bigger", FIRST_PAGE).await, ["/47", "/48", "/49"]);
    assert_eq!(store.trim(0).await.unwrap(), 8);
}

async fn counters_are_summed_into_points(store: &Store) {
    for (second, count) in [(0, 1), (2, 2), (9, 4), (10, 8), (65, 16)] {
        store.ingest("sum", &batch(count, [""; 0]), at(second)).await.unwrap();
    }
    let points = store.points("sum", at(0), at(60), at(65)).await.unwrap();
    let seen: Vec<_> =
        points.iter().map(|point| (point.captured_at, point.requests, point.errors, point.opn)).collect();
    assert_eq!(seen, [(at(0), 7, 3, 4), (at(10), 8, 1, 8), (at(60), 16, 1, 16)]);
    assert_eq!(store.points("sum", at(0) + MICROSECOND, at(60) - MICROSECOND, at(65)).await.unwrap().len(), 1);

    let snapshot = store.snapshot("sum").await.unwrap().unwrap();
    assert_eq!((snapshot.received_at, snapshot.metrics.requests), (at(65), Count(16)));
    assert_eq!(store.last_minute("sum", at(65)).await.unwrap().unwrap().metrics.bytes, Some(Count(24)));
    assert_eq!(store.snapshot("another").await.unwrap(), None);
}

async fn a_reply_has_at_most_5000_points(store: &Store) {
    store.ingest("long", &Batch::default(), at(0)).await.unwrap();
    let fill = "WITH RECURSIVE steps (step) AS (SELECT CAST(1 AS BIGINT) UNION ALL SELECT step + 1 FROM steps WHERE step < 5500)
                INSERT INTO points (tunnel, captured_at, opn, requests, errors)
                SELECT 'long', $1 + step * 10000000, 0, 0, 0 FROM steps";
    sqlx::query(fill).bind(at(0).timestamp_micros()).execute(&store.database.pool).await.unwrap();
    let points = store.points("long", at(0), at(99_999), at(0)).await.unwrap();
    assert_eq!((points.len(), points[4999].captured_at, points[0].bytes), (5000, at(49_990), None));
}

async fn paging_skips_no_row_of_racing_writers(store: &Arc<Store>) {
    let mut writers = JoinSet::new();
    for writer in 0..4 {
        let store = store.clone();
        writers.spawn(async move {
            for round in 0..5 {
                let paths = (0..30).map(|row| format!("/{writer}/{round}/{row:02}"));
                // Each writer has its own clock, and all of them stand still.
                store.ingest("race", &batch(0, paths), at(writer)).await.unwrap();
            }
        });
    }
    let (mut seen, mut page) = (Vec::new(), Page { limit: 7, ..FIRST_PAGE });
    loop {
        while let Some(ended) = writers.try_join_next() {
            ended.unwrap();
        }
        let requests = store.requests("race", page, at(0)).await.unwrap();
        match requests.last() {
            Some(last) => page.after = Some(last.ingested_at),
            None if writers.is_empty() => break,
            None => {}
        }
        seen.extend(requests.into_iter().map(|request| request.path));
    }
    assert_eq!(seen.len(), 600);
    assert!(seen.iter().filter(|path| path.starts_with("/0/")).is_sorted_by(|one, next| one < next));
    let newest = store.requests("race", Page { limit: 2, newest: true, ..FIRST_PAGE }, at(0)).await.unwrap();
    assert_eq!([&*newest[0].path, &*newest[1].path], seen[598..]);
}

async fn a_busy_tunnel_evicts_only_its_own_requests(store: &Store) {
    store.ingest("calm", &batch(0, ["/kept"]), at(0)).await.unwrap();
    for start in (0..CAP + 200).step_by(200) {
        store.ingest("busy", &batch(200, start..start + 200), at(1)).await.unwrap();
    }
    let expected: Vec<_> = (200..CAP + 200).map(|number| format!("/{number}")).collect();
    assert_eq!(paths(store, "busy", FIRST_PAGE).await, expected);
    assert_eq!(paths(store, "calm", FIRST_PAGE).await, ["/kept"]);
}

async fn a_routers_log_keeps_its_errors_and_is_read_by_hostname(store: &Store) {
    let log = async |host: &str, count: usize, error: bool| {
        let mut requests = batch(1, (0..count).map(|index| format!("//{host}/{index}"))).requests;
        requests.iter_mut().for_each(|request| request.error = error);
        store.log_requests("router", &requests, at(0)).await.unwrap();
    };
    let kept = async |path_prefix: &str| paths(store, "router", Page { path_prefix, ..FIRST_PAGE }).await.len();
    store.ingest("router", &batch(7, [""; 0]), at(0)).await.unwrap();
    log("a.io", 20, true).await;
    log("a.io.net", 2 * CAP, false).await;
    assert_eq!([kept("//a.io/").await, kept("").await, kept("//%").await], [20, 901, 0]);
    let rows: i64 = sqlx::query_scalar("SELECT COUNT(*) FROM requests").fetch_one(&store.database.pool).await.unwrap();
    assert_eq!(store.trim(rows).await.unwrap(), 0, "the gap after the errors does not count as rows");

    log("down.io", CAP, true).await;
    log("mended.io", CAP, false).await;
    assert_eq!([kept("//down.io/").await, kept("//mended.io/").await], [450, 451]);
    assert_eq!(store.snapshot("router").await.unwrap().unwrap().metrics.requests.0, 7);
}

async fn odd_values_come_back(store: &Store) {
    for _ in 0..2 {
        store.ingest("odd", &batch(Count::MAX, ["/'; DROP TABLE points; -- $1 \0 é"]), at(0)).await.unwrap();
    }
    assert_eq!(paths(store, "odd", FIRST_PAGE).await[0], "/'; DROP TABLE points; -- $1 \u{fffd} é");
    assert_eq!(store.points("odd", at(0), at(0), at(0)).await.unwrap()[0].bytes, Some(Count::MAX));
}

async fn an_audit_row_is_never_doubled(store: &Store) {
    let failure = |attempts| AuditEvent::CleanupFailed {
        reason: "deletion_failed".into(),
        attempts,
        message: "no".into(),
        next_attempt_at: at(30),
    };
    let stop = AuditEvent::Stopped { reason: "stale_lease".into(), duration_seconds: 5 };
    let events = [AuditEvent::Created, failure(1), failure(2), stop];
    // The clock goes back, and the order holds.
    for (event, second) in events.iter().flat_map(|event| [event, event]).zip((0..8).rev()) {
        store.record(entry("twice", event.clone(), at(second)), None).await;
    }
    store.flush().await;
    let rows = audit(store, "twice").await;
    assert_eq!(rows.iter().map(|row| row.event.clone()).collect::<Vec<_>>(), events);

    let mut filter = AuditFilter { limit: 3, owner: rows[0].owner.clone(), ..AuditFilter::default() };
    filter.after = store.audit_rows(&filter).await.unwrap()[2].id;
    assert_eq!(store.audit_rows(&filter).await.unwrap().pop().unwrap().entry, rows[3]);
}

/// This JSON is in users' databases. Never change it to make the test pass.
async fn rows_of_the_first_release_are_read(store: &Store) {
    let rows = r#"
        INSERT INTO stopped_tunnels VALUES ('old', 'user:ada', 1800000000000000, '{"id":"old","namespace":"dev",
            "name":"app","owner":"ada","hostname":"app.example.com","target":"localhost:3000","port":3000,
            "status":"stopped","createdAt":"2027-01-15T07:00:00Z","stoppedAt":"2027-01-15T08:00:00Z",
            "stopReason":"stale_lease","lastError":null}');
        INSERT INTO audit VALUES (1, 1800000000000000, 'old', 'stopped', 'ada', '{"at":"2027-01-15T08:00:00Z",
            "event":"tunnel.stopped","reason":"stale_lease","durationSeconds":3600,"tunnelId":"old",
            "cloudflareTunnelId":null,"namespace":"dev","name":"app","owner":"ada","slug":"app","hostname":null}')"#;
    sqlx::raw_sql(rows).execute(&store.database.pool).await.unwrap();
    let [old]: [Summary; 1] = store.stopped_tunnels(&Scope::User("ada".into())).await.unwrap().try_into().unwrap();
    assert_eq!((old.status, old.slug(), old.stopped_at), (Status::Stopped, "app", Some(at(0))));
    assert!(!store.has_history(&Scope::Namespace("dev".into())).await.unwrap());
    let stop = AuditEvent::Stopped { reason: "stale_lease".into(), duration_seconds: 3600 };
    assert_eq!(audit(store, "old").await[0].event, stop);
}

async fn retention_is_exact(store: &Store) {
    store.ingest("aging", &batch(1, ["/"]), at(0)).await.unwrap();
    let ingested_at = store.requests("aging", FIRST_PAGE, at(0)).await.unwrap()[0].ingested_at;
    let shown = async |now| {
        let requests = store.requests("aging", FIRST_PAGE, now).await.unwrap();
        let points = store.points("aging", at(0), at(0), now).await.unwrap();
        [requests.len(), points.len()]
    };
    let (day, week) = (ingested_at + TimeDelta::hours(24), at(0) + TimeDelta::days(7));
    for (now, left) in [(day, [1, 1]), (day + MICROSECOND, [0, 1]), (week, [0, 1]), (week + MICROSECOND, [0, 0])] {
        assert_eq!(shown(now).await, left, "before pruning, at {now}");
        store.prune(now).await.unwrap();
        assert_eq!(shown(at(0)).await, left, "after pruning at {now}");
    }
    assert_eq!(store.snapshot("aging").await.unwrap(), None);

    let month = at(0) + TimeDelta::days(30);
    for (now, is_kept) in [(month, true), (month + MICROSECOND, false)] {
        store.prune(now).await.unwrap();
        assert_eq!(store.stopped_tunnel("old").await.unwrap().is_some(), is_kept);
        assert_eq!(audit(store, "old").await.len(), usize::from(is_kept));
    }
    let left = sqlx::query_scalar("SELECT (SELECT COUNT(*) FROM points) + (SELECT COUNT(*) FROM snapshots)");
    assert_eq!(left.fetch_one(&store.database.pool).await.ok(), Some(0_i64));
}

#[tokio::test]
async fn audit_rows_wait_out_an_outage_and_the_overflow_is_counted() {
    let (folder, mut registry) = (tempfile::tempdir().unwrap(), Registry::default());
    let missing = folder.path().join("volume");
    let store = store(&format!("sqlite://{}/history.db", missing.display()), &mut registry);
    let reports = |line: &str| {
        let mut page = String::new();
        encode(&mut page, &registry).unwrap();
        page.lines().any(|candidate| candidate == line)
    };
    let outage = async {
        assert!(store.snapshot("any").await.is_err());
        for number in 0..journal::CAPACITY + 3 {
            store.record(entry(&number.to_string(), AuditEvent::Created, Utc::now().trunc_subsecs(3)), None).await;
        }
        assert!(reports("database_up 0") && reports("audit_rows_lost_total 3"));

        std::fs::create_dir(&missing).unwrap();
        eventually("the queue to empty", async || reports("audit_rows_waiting 0").then_some(())).await;
        assert_eq!(audit(&store, &(journal::CAPACITY - 1).to_string()).await.len(), 1);
    };
    tokio::select! {
        () = outage => {}
        () = store.maintain() => {}
        () = tokio::time::sleep(Duration::from_secs(120)) => panic!("the store held a caller up"),
    }
}
