//! How long a developer waits for a URL, with Cloudflare at its recorded pace.

use anyhow::Result;

use crate::bench::{
    Rig, Row,
    rig::{Nginx, Plugin, rs_tunnel},
    samples::{Samples, timed},
};

const APP: u16 = 3000;

pub async fn measure(rig: &Rig) -> Result<Vec<Row>> {
    let _app = Nginx::origin(&[APP], 1024).await?;
    rig.account.keep_recorded_pace().await?;
    let rounds = Samples::take(5, async |round| {
        let (theirs, _) = timed(rs_tunnel::create(&rig.world, &format!("round-{round}"))).await?;
        Ok((Plugin::time_first_page(rig, APP).await?, theirs))
    })
    .await?;
    let (ours, theirs) = (rounds.median_of(|round| round.0), rounds.median_of(|round| round.1));
    Ok(vec![Row::race("`up` to the first page, at the recorded pace", ours, ("rs-tunnel's calls", theirs), 0.6)])
}
