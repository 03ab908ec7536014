//! What visitors get while a Service's pods change or fail.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use anyhow::Result;
use futures::future::join_all;
use reqwest::Method;

use crate::{
    World,
    bench::{
        Rig, Row,
        figure::{count, time},
        rig::{Gateway, first_page},
        samples::timed,
    },
    test::{Condition, Fleet, Visit},
    wait,
};

/// A visitor gives up after this long.
const PATIENCE: Duration = Duration::from_secs(5);
const SWITCH_LIMIT: Duration = Duration::from_secs(2);
const VISITORS: usize = 8;
/// For as long as a pod is bad. It is probed several times meanwhile.
const OUTAGE: Duration = Duration::from_secs(20);

pub async fn measure(Rig { world, .. }: &Rig) -> Result<Vec<Row>> {
    world.kubectl(&["run", "web", "--image=traefik/whoami", "--port=80", "--expose"]).await?.ok()?;
    world.kubectl(&["run", "green", "--image=traefik/whoami", "--port=80"]).await?.ok()?;
    let gateway = Gateway::open(world).await?;
    let start = async |service: &str, pods: usize| {
        let fleet = Fleet::start(world, service, pods).await?;
        gateway.apply_to(service, 0, service).await?;
        first_page(world, &Gateway::hostname(service)).await.map(|()| fleet)
    };
    let (_ten, two, three) = (start("ten", 10).await?, start("two", 2).await?, start("three", 3).await?);
    let mut rows = vec![blue_to_green(world).await?];

    let mut used = BTreeSet::new();
    for _ in 0..100 {
        used.extend(answerer(world, "ten").await);
    }
    rows.push(Row::new("Pods of 10 that 100 requests in a row reach", count(used.len())).target(10, used.len() == 10));

    two.set(0, Condition::Refuses).await;
    let (failed, sent) = visit_during_outage(world, "two").await;
    let row = Row::new("One pod of two refuses connections: requests that fail", count(failed));
    rows.push(row.and(format!(" of {sent}")).target(0, failed == 0));

    for (condition, verb) in [(Condition::Resets, "resets"), (Condition::Hangs, "hangs")] {
        three.set(0, condition).await;
        let tallies = join_all([(); VISITORS].map(|()| visit_during_outage(world, "three"))).await;
        let (failed, sent) = tallies.into_iter().fold((0, 0), |sum, tally| (sum.0 + tally.0, sum.1 + tally.1));
        let row = Row::new(format!("One pod of three {verb}: GETs that fail"), count(failed));
        rows.push(row.and(format!(" of {sent}")).target("< 1%", failed * 100 < sent));

        three.set(0, Condition::Well).await;
        let is_back = async || answerer(world, "three").await.filter(|pod| pod == "three-0");
        let (waited, _) = timed(wait::until(OUTAGE * 3, "the pod to be used", is_back)).await?;
        rows.push(Row::new("… from well again to its next request", time(waited)));
    }
    Ok(rows)
}

async fn blue_to_green(world: &World) -> Result<Row> {
    world.kubectl(&["wait", "pod/green", "--for=condition=Ready"]).await?.ok()?;
    world.kubectl(&["set", "selector", "service/web", "run=green"]).await?.ok()?;
    let (began, mut last_blue) = (Instant::now(), Duration::ZERO);
    while began.elapsed() < SWITCH_LIMIT * 3 {
        if answerer(world, "warm-up").await.is_none_or(|pod| pod != "green") {
            last_blue = began.elapsed();
        }
    }
    let row = Row::new("A new selector, to the last request for the old pod", time(last_blue));
    Ok(row.target("≤ 2 s", last_blue <= SWITCH_LIMIT))
}

/// How many requests failed, and how many were sent.
async fn visit_during_outage(world: &World, route: &str) -> (usize, usize) {
    let (began, mut failed, mut sent) = (Instant::now(), 0, 0);
    while began.elapsed() < OUTAGE {
        failed += usize::from(answerer(world, route).await.is_none());
        sent += 1;
    }
    (failed, sent)
}

/// The name of the pod, if the request succeeds.
async fn answerer(world: &World, route: &str) -> Option<String> {
    let request = world.edge(Method::GET, &Gateway::hostname(route), "/").timeout(PATIENCE);
    let visit = Visit::of(request).await.ok().filter(|visit| visit.status == 200)?;
    visit.body.trim_start_matches("Hostname: ").split_whitespace().next().map(Into::into)
}
