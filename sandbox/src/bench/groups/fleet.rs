//! As many tunnels as an account may have: making them, keeping them, and restarting under them.

use std::{env, fs, time::Duration};

use anyhow::{Result, ensure};
use chrono::Utc;
use futures::future::join_all;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use serde::de::IgnoredAny;
use serde_json::json;

use crate::{
    bench::{
        Rig, Row,
        figure::{Figure, count, memory},
        rig::{DEVELOPER, Holder, burst, fetch, names},
        samples::{Samples, race},
    },
    fixed, net,
};

const FLEET: usize = 1000;
const FEW: usize = 100;
const LEASE: Duration = Duration::from_secs(60);
const INTERVAL: Duration = Duration::from_secs(20);
/// Five minutes' worth.
const BEATS_EACH: u32 = 15;
/// A start makes a handful of calls for the whole install. One for each Tunnel would be a thousand.
const CALLS_AT_START: usize = 10;

pub async fn measure(rig: &Rig) -> Result<Vec<Row>> {
    let mut rows = vec![creation(rig).await?];
    let peak = rig.operator.process()?.peak()?;
    rows.push(Row::new("Operator's peak memory while 1,000 are created", memory(peak)));

    let holders = rig.tunnels.holders().await?;
    ensure!(holders.len() == FLEET, "only {} Tunnels have a run token", holders.len());
    rows.extend(heartbeats(rig, &holders).await?);
    rows.push(heartbeat_latency(rig, &holders).await?);
    rows.push(listing(rig).await?);
    rows.push(restart(rig).await?);
    Ok(rows)
}

async fn creation(Rig { operator, tunnels, .. }: &Rig) -> Result<Row> {
    let process = operator.process()?;
    let cpu_time_each = async |names: &[String]| {
        eprintln!("Creating {} tunnels", names.len());
        let create = async {
            tunnels.create(names).await?;
            process.until_at_rest().await
        };
        process.cpu_time_during(create).await.map(|(used, ())| used.div_f64(names.len() as f64))
    };
    let few = Samples::take(3, async |round| {
        let names = names(&format!("few-{round}"), FEW);
        let used = cpu_time_each(&names).await?;
        tunnels.delete(&names).await?;
        process.until_at_rest().await.map(|()| used)
    });
    let few = few.await?.median();
    let all = cpu_time_each(&names("fleet", FLEET)).await?;
    Ok(Row::race("CPU time for each tunnel created, of 1,000", all, ("of 100", few), 1.3))
}

/// Through the HTTP API, which costs the operator more than a client's own PATCH does.
async fn heartbeats(Rig { operator, tunnels, .. }: &Rig, holders: &[Holder]) -> Result<[Row; 4]> {
    eprintln!("Heartbeats, for 5 minutes");
    let process = operator.process()?;
    let turns = || holders.iter().zip(0..).map(|(holder, index)| (holder, INTERVAL * index / FLEET as u32));
    burst(holders, async |holder| tunnels.apply(&holder.name, LEASE).await).await?;
    process.until_at_rest().await?;
    process.forget_peak()?;

    let keep_alive = async |(holder, turn): (&Holder, Duration)| {
        let mut clock = tokio::time::interval_at(tokio::time::Instant::now() + turn, INTERVAL);
        let mut taken = 0;
        for _ in 0..BEATS_EACH {
            clock.tick().await;
            taken += usize::from(fetch(operator.post(holder, "heartbeat")).await.is_ok());
        }
        taken
    };
    let beat = async { Ok(join_all(turns().map(keep_alive)).await.into_iter().sum::<usize>()) };
    let (writes, (cpu_time, taken)) = operator.writes_during(process.cpu_time_during(beat)).await?;

    let (expired, peak) = (FLEET - tunnels.count_active(), process.peak()?);
    let load = 100.0 * cpu_time.div_duration_f64(INTERVAL * BEATS_EACH);
    let sent = FLEET * BEATS_EACH as usize;
    Ok([
        Row::new("1,000 tunnels heartbeating for 5 min: false expiries", count(expired)).target(0, expired == 0),
        Row::new("… Kubernetes writes", count(writes))
            .and(format!(" for {taken} heartbeats"))
            .target("1 each", writes == sent && taken == sent),
        Row::peak("… operator's peak memory", peak, 60.0),
        Row::new("… operator's CPU", Figure::new(load, 1, "%")).and(" of a core").target("< 5%", load < 5.0),
    ])
}

/// The baseline is the operator's own request: the same account, gateway, body and form of reply.
async fn heartbeat_latency(Rig { world, operator, tunnels, .. }: &Rig, holders: &[Holder]) -> Result<Row> {
    eprintln!("The heartbeat endpoint");
    let token = world.kubectl(&["create", "token", fixed::RELEASE, "--namespace", fixed::RELEASE_NAMESPACE]).await?;
    let (http, token) = (kubernetes_client()?, token.ok()?);
    let patch = async |round: usize| {
        let Holder { name, uid, .. } = &holders[round];
        let body = json!({"metadata": {"uid": uid, "annotations": {"tunnel-operator.dev/heartbeat": Utc::now()}}});
        let request = http
            .patch(format!("https://{}{}/{name}", fixed::GATEWAY, tunnels.path()))
            .header(CONTENT_TYPE, "application/merge-patch+json")
            .header(ACCEPT, "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1");
        fetch(request.bearer_auth(token.trim()).body(body.to_string())).await
    };
    let endpoint = async |round: usize| fetch(operator.post(&holders[FLEET / 2 + round], "heartbeat")).await;
    let (ours, theirs) = race(FLEET / 2, endpoint, patch).await?;
    Ok(Row::race("Heartbeat endpoint, p50", ours, ("the same PATCH", theirs), 1.3))
}

/// Neither side passes the gateway.
async fn listing(Rig { world, operator, tunnels, .. }: &Rig) -> Result<Row> {
    eprintln!("Listing");
    let listed: Vec<IgnoredAny> = serde_json::from_slice(&fetch(operator.get("/v1/tunnels")).await?)?;
    ensure!(listed.len() == tunnels.count_active(), "the API lists {} tunnels", listed.len());

    let (http, token) = (kubernetes_client()?, world.token_of(DEVELOPER)?);
    let url = format!("https://{}{}", fixed::API_SERVER, tunnels.path());
    let direct = async |_| fetch(http.get(&url).bearer_auth(&token)).await;
    let (ours, theirs) = race(21, async |_| fetch(operator.get("/v1/tunnels")).await, direct).await?;
    Ok(Row::race("`GET /v1/tunnels` with 1,000, p50", ours, ("the API server's list", theirs), 0.5))
}

async fn restart(Rig { account, operator, .. }: &Rig) -> Result<Row> {
    eprintln!("A restart");
    let (writes, (calls, _)) = operator.writes_during(account.calls_during(operator.restart())).await?;
    let row = Row::new("Restart with 1,000", count(calls.len())).and(format!(" Cloudflare calls, {writes} writes"));
    Ok(row.target("none for each tunnel", calls.len().max(writes) <= CALLS_AT_START))
}

fn kubernetes_client() -> Result<reqwest::Client> {
    let authority = reqwest::Certificate::from_pem(&fs::read(env::var("TUNNEL_CACERT")?)?)?;
    Ok(net::client().tls_certs_only([authority]).timeout(LEASE).build()?)
}
