//! The plugin's proxy and nginx, by turns in front of the same app.

use std::time::Duration;

use anyhow::Result;

use crate::bench::{
    Rig, Row, duel,
    figure::{Figure, memory},
    rig::{Nginx, Plugin, bulk, wrk::Target},
    samples::race,
};

const SMALL_APP: u16 = 3000;
const SMALL_NGINX: u16 = 3001;
const BULK_APP: u16 = 3002;
const BULK_NGINX: u16 = 3003;

/// Larger buffers than nginx's default of a page or two, which would make it an easy mark.
const UNBUFFERED: &str = "proxy_buffering off; proxy_request_buffering off; client_max_body_size 0;
    proxy_buffer_size 64k; proxy_buffers 4 64k; client_body_buffer_size 64k;";
/// The inspector keeps the first mebibyte of each body, and each connection has its buffers.
const FLAT_MEBIBYTES: f64 = 16.0;

pub async fn measure(rig: &Rig) -> Result<Vec<Row>> {
    Ok(small_requests(rig).await?.into_iter().chain(large_bodies(rig).await?).collect())
}

async fn small_requests(rig: &Rig) -> Result<Vec<Row>> {
    eprintln!("Small requests");
    let _app = Nginx::origin(&[SMALL_APP], 1024).await?;
    let nginx = Nginx::proxy(SMALL_NGINX, SMALL_APP, "").await?;
    let plugin = Plugin::up(rig, SMALL_APP).await?;
    let (ours, theirs) =
        ((Target::port(plugin.proxy_port), plugin.process()?), (Target::port(SMALL_NGINX), nginx.process()?));
    let mut rows = Vec::from(duel::with_nginx("Local proxy, requests a second", ours, theirs).await?);
    rows.push(Row::peak("… peak memory", plugin.process()?.peak()?, 30.0));
    plugin.stop().await.map(|()| rows)
}

async fn large_bodies(rig: &Rig) -> Result<[Row; 3]> {
    eprintln!("Large bodies");
    let _app = bulk::serve(BULK_APP).await?;
    let _nginx = Nginx::proxy(BULK_NGINX, BULK_APP, UNBUFFERED).await?;
    let plugin = Plugin::up(rig, BULK_APP).await?;
    let (http, port, process) = (&rig.world.http, plugin.proxy_port, plugin.process()?);

    let before = process.resident()?;
    let down = race(3, async |_| bulk::download(http, port).await, async |_| bulk::download(http, BULK_NGINX).await);
    let down = down.await?;
    let up = race(3, async |_| bulk::upload(http, port).await, async |_| bulk::upload(http, BULK_NGINX).await).await?;
    let growth = process.peak()? - before;
    plugin.stop().await?;

    let row = |direction: &str, (ours, theirs): (Duration, Duration)| {
        let speed = |time: Duration| Figure::new(bulk::GIBIBYTES as f64 / time.as_secs_f64(), 2, " GiB/s");
        let row = Row::new(format!("{} GiB through the proxy, {direction}", bulk::GIBIBYTES), speed(ours));
        row.baseline(format!("nginx: {}", speed(theirs))).ratio_at_least(theirs.div_duration_f64(ours), 1.0)
    };
    Ok([
        row("down", down),
        row("up", up),
        Row::new("… memory's growth over 12 GiB", memory(growth))
            .target(format!("flat: < {FLAT_MEBIBYTES} MiB"), growth < FLAT_MEBIBYTES),
    ])
}
