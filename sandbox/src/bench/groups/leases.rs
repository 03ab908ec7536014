//! How soon a hostname goes once its lease has lapsed.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use tokio::time::{Instant, sleep, sleep_until};

use crate::bench::{
    Rig, Row,
    figure::time,
    rig::{burst, names},
    samples::Samples,
};

const SINGLES: usize = 100;
/// Between one lapse and the next.
const SPACING: Duration = Duration::from_millis(200);
const SHORTEST_LEASE: Duration = Duration::from_secs(3);
const CROWD: usize = 500;

pub async fn measure(rig: &Rig) -> Result<Vec<Row>> {
    Ok(vec![one_by_one(rig).await?, all_together(rig).await?])
}

async fn one_by_one(Rig { account, tunnels, .. }: &Rig) -> Result<Row> {
    eprintln!("{SINGLES} leases lapse one by one");
    let names = names("single", SINGLES);
    tunnels.create(&names).await?;
    ensure!(tunnels.count_active() == SINGLES, "a Tunnel failed");
    let lapse = async |(name, turn): (&String, u32)| {
        sleep(SPACING * turn).await;
        // From before the write, so the operator's clock can only start later.
        let lapses_at = Instant::now() + SHORTEST_LEASE;
        tunnels.apply(name, SHORTEST_LEASE).await?;
        sleep_until(lapses_at).await;
        account.until_no_record(name).await.map(|()| lapses_at.elapsed())
    };
    let delays = Samples::from_iter(try_join_all(names.iter().zip(0..).map(lapse)).await?);
    tunnels.until_gone(&names).await?;

    let p99 = delays.percentile(99);
    let row = Row::new("Lease lapse to hostname gone, p99", time(p99)).and(format!(" (p50 {})", time(delays.median())));
    Ok(row.baseline("rs-tunnel's sweep: up to 30 s").target("≤ 1 s", p99 <= Duration::from_secs(1)))
}

async fn all_together(Rig { account, operator, tunnels, .. }: &Rig) -> Result<Row> {
    eprintln!("{CROWD} leases lapse together");
    let (names, began) = (names("crowd", CROWD), Instant::now());
    tunnels.create(&names).await?;
    ensure!(tunnels.count_active() == CROWD, "a Tunnel failed");

    // Shortening the leases takes less than half as many writes as making the Tunnels did.
    let lapses_at = Instant::now() + began.elapsed() * 2 / 3 + SHORTEST_LEASE;
    let shorten = async |name: &String| {
        // Rounded up, so all lapse within a second, and none before the clock starts.
        let lease = Duration::from_secs((lapses_at - Instant::now()).as_secs() + 1);
        tunnels.apply(name, lease).await
    };
    burst(&names, shorten).await?;
    operator.process()?.until_at_rest().await?;
    account.enforce_real_limit().await?;
    ensure!(account.count_records("crowd").await? == CROWD as u64, "leases lapsed before all were shortened");

    let withdrawal = async {
        sleep_until(lapses_at).await;
        account.until_no_record("crowd").await.map(|()| lapses_at.elapsed())
    };
    let (calls, delay) = account.calls_during(withdrawal).await?;
    let refused = calls.iter().filter(|call| call.status == 429).count();
    let row =
        Row::new(format!("{CROWD} leases lapse: all hostnames gone"), time(delay)).and(format!(", {refused} × 429"));
    let holds = delay <= Duration::from_secs(10) && refused == 0;
    Ok(row.baseline("rs-tunnel's sweep: 10 min").target("≤ 10 s, no 429", holds))
}
