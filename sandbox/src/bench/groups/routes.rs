//! One Gateway with 5,000 routes: how it grows, what it holds, and what a change costs its visitors.

use std::time::Duration;

use anyhow::Result;
use reqwest::Method;

use crate::{
    bench::{
        Rig, Row,
        figure::{count, time},
        rig::{Gateway, burst, names},
        samples::{Samples, timed},
    },
    test::Traffic,
};

const FEW: usize = 500;
const MANY: usize = 5000;
const CHANGES: usize = 1000;
const NEW_ROUTES: usize = 100;

pub async fn measure(rig: &Rig) -> Result<Vec<Row>> {
    rig.world.kubectl(&["run", "web", "--image=traefik/whoami", "--port=80", "--expose"]).await?.ok()?;
    let (gateway, routes) = (Gateway::open(&rig.world).await?, names("app", MANY));
    let (operator, router) = (rig.operator.process()?, gateway.router()?);
    eprintln!("{MANY} routes");
    let (few, ()) = timed(gateway.add(&routes[..FEW])).await?;
    let (rest, ()) = timed(gateway.add(&routes[FEW..])).await?;
    operator.until_at_rest().await?;

    let mut rows = vec![
        Row::race("Time for each of 5,000 routes", (few + rest) / MANY as u32, ("of 500", few / FEW as u32), 1.3),
        Row::peak("… router's peak memory", router.peak()?, 40.0),
        Row::peak("… operator's peak memory", operator.peak()?, 80.0),
    ];
    rows.extend(new_routes(rig, &gateway).await?);
    rows.push(changes(rig, &gateway, &routes[..CHANGES]).await?);
    Ok(rows)
}

async fn new_routes(Rig { operator, account, .. }: &Rig, gateway: &Gateway) -> Result<[Row; 3]> {
    eprintln!("One more at a time");
    let routes = names("new", NEW_ROUTES);
    let times = Samples::take(NEW_ROUTES, async |round| {
        operator.process()?.until_at_rest().await?;
        Ok(timed(gateway.add(&routes[round..=round])).await?.0)
    });
    let (calls, times) = account.calls_during(times).await?;
    let row = |what: &str, percent: usize, limit: u64| {
        let waited = times.percentile(percent);
        Row::new(what, time(waited)).target(format!("≤ {limit} ms"), waited <= Duration::from_millis(limit))
    };
    Ok([
        row("… one more, to its first page, p50", 50, 50),
        row("… the same, p99", 99, 200),
        Row::new("… Cloudflare calls meanwhile", count(calls.len())).target(0, calls.is_empty()),
    ])
}

async fn changes(Rig { world, operator, .. }: &Rig, gateway: &Gateway, routes: &[String]) -> Result<Row> {
    eprintln!("{CHANGES} changes, and a rollout");
    let mut traffic = Traffic::default();
    for route in routes.iter().step_by(CHANGES / 8) {
        traffic.expect(world.edge(Method::GET, &Gateway::hostname(route), "/"), 200, "X-Edition");
    }
    burst(routes, async |route| gateway.apply(route, 1).await).await?;
    operator.process()?.until_at_rest().await?;
    gateway.roll_out().await?;
    let tally = traffic.stop().await;
    eprintln!("{tally}");
    let row = Row::new("… requests that fail in 1,000 changes and a rollout", count(tally.failed));
    Ok(row.and(format!(" of {}", tally.sent)).target(0, tally.failed == 0))
}
