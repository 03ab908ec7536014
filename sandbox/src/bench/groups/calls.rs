//! What a tunnel costs in calls to Cloudflare, alone and in a burst, and how soon it is usable.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::try_join_all;

use crate::bench::{
    Rig, Row,
    figure::{Figure, count},
    rig::{names, rs_tunnel},
    samples::{Samples, timed},
};

const BURST: usize = 200;

/// Of creating some tunnels together, and then stopping them.
struct Cost {
    calls_to_create: f64,
    calls_to_stop: f64,
    time_to_usable: Duration,
}

/// The operator's costs and rs-tunnel's.
type Costs = Samples<(Cost, Cost)>;

pub async fn measure(rig: &Rig) -> Result<Vec<Row>> {
    eprintln!("One tunnel at a time");
    let alone = compare(rig, 1, 7).await?;
    eprintln!("Bursts of {BURST}");
    let burst = compare(rig, BURST, 3).await?;

    let calls = |what: &str, costs: &Costs, part: fn(&Cost) -> f64, limit: f64| {
        let (ours, theirs) = (costs.median_of(|(ours, _)| part(ours)), costs.median_of(|(_, theirs)| part(theirs)));
        let row = Row::new(
            format!("Cloudflare calls to {what}"),
            Figure::new(ours, if ours.fract() == 0.0 { 0 } else { 2 }, ""),
        );
        row.baseline(format!("rs-tunnel: {theirs}")).target(format!("≤ {limit}"), ours <= limit)
    };
    Ok(vec![
        calls("create one tunnel", &alone, |cost| cost.calls_to_create, 3.0),
        calls("stop it", &alone, |cost| cost.calls_to_stop, 3.0),
        calls(&format!("create each of {BURST}"), &burst, |cost| cost.calls_to_create, 2.1),
        calls(&format!("stop each of {BURST}"), &burst, |cost| cost.calls_to_stop, 1.1),
        one_bad_record(rig).await?,
        Row::race(
            "`apply` to a usable local tunnel",
            alone.median_of(|(ours, _)| ours.time_to_usable),
            ("rs-tunnel's calls", alone.median_of(|(_, theirs)| theirs.time_to_usable)),
            0.7,
        ),
    ])
}

async fn compare(rig: &Rig, count: usize, rounds: usize) -> Result<Costs> {
    let Rig { world, tunnels, .. } = rig;
    Samples::take(rounds, async |round| {
        let names = names(&format!("round-{round}-of-{count}"), count);
        let create = async {
            tunnels.create(&names).await?;
            ensure!(tunnels.count_active() == count, "a Tunnel failed");
            Ok(())
        };
        let ours = cost(rig, count, create, async |()| tunnels.delete(&names).await).await?;

        let create = try_join_all(names.iter().map(|name| rs_tunnel::create(world, name)));
        let stop =
            async |made: Vec<_>| try_join_all(made.iter().map(|one| rs_tunnel::stop(world, one))).await.map(drop);
        Ok((ours, cost(rig, count, create, stop).await?))
    })
    .await
}

async fn cost<T>(
    Rig { account, .. }: &Rig,
    count: usize,
    create: impl Future<Output = Result<T>>,
    stop: impl AsyncFnOnce(T) -> Result<()>,
) -> Result<Cost> {
    let (creating, (time_to_usable, made)) = account.calls_during(timed(create)).await?;
    let (stopping, ()) = account.calls_during(stop(made)).await?;
    let each = |calls: usize| calls as f64 / count as f64;
    Ok(Cost { calls_to_create: each(creating.len()), calls_to_stop: each(stopping.len()), time_to_usable })
}

/// Cloudflare refuses a whole batch for one record that clashes.
async fn one_bad_record(Rig { account, tunnels, .. }: &Rig) -> Result<Row> {
    eprintln!("A burst in which one hostname is taken");
    let names = names("clash", BURST);
    account.occupy(&names[BURST / 2]).await?;
    let (calls, ()) = account.calls_during(tunnels.create(&names)).await?;
    let failed = BURST - tunnels.count_active();
    let row = Row::new(format!("Tunnels of {BURST} that one bad record fails"), count(failed));
    Ok(row.and(format!(", at {:.2} calls each", calls.len() as f64 / BURST as f64)).target(1, failed == 1))
}
