//! What the benchmarks drive and read.

mod account;
pub mod bulk;
mod gateway;
mod nginx;
mod operator;
mod plugin;
mod process;
pub mod rs_tunnel;
mod tunnels;
pub mod wrk;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use reqwest::RequestBuilder;
use tokio::time::{sleep, timeout};

pub use self::{
    account::Account,
    gateway::Gateway,
    nginx::Nginx,
    operator::Operator,
    plugin::Plugin,
    process::Process,
    tunnels::{Holder, Tunnels, names},
};
use crate::World;

/// The context of the developer who owns every Tunnel here.
pub const DEVELOPER: &str = "dev-a";
/// The longest wait for anything.
const PATIENCE: Duration = Duration::from_secs(300);
/// How many calls a burst has in flight.
const BURST_WIDTH: usize = 16;
const VISIT_EVERY: Duration = Duration::from_millis(2);

pub struct Rig {
    pub world: World,
    pub account: Account,
    pub operator: Operator,
    pub tunnels: Tunnels,
}

impl Rig {
    pub async fn new() -> Result<Self> {
        let world = World::new("bench".into()).await?;
        world.kubectl(&["apply", "--filename", "examples/developers.yaml"]).await?.ok()?;
        let rig = Self {
            account: Account::open(&world).await?,
            operator: Operator::find(&world).await?,
            tunnels: Tunnels::watch(&world).await?,
            world,
        };
        // The operator learns the zone and the raised limit from its first calls.
        let warm_up = names("warm-up", 1);
        rig.tunnels.create(&warm_up).await?;
        rig.tunnels.delete(&warm_up).await?;
        Ok(rig)
    }
}

/// Does `work` for all the items, as fast as they are taken.
pub async fn burst<T>(items: impl IntoIterator<Item = T>, work: impl AsyncFn(T) -> Result<()>) -> Result<()> {
    stream::iter(items).map(Ok).try_for_each_concurrent(BURST_WIDTH, |item| work(item)).await
}

/// The whole body of a reply that must be a success.
pub async fn fetch(request: RequestBuilder) -> Result<Bytes> {
    let reply = request.send().await?;
    let (url, status, body) = (reply.url().clone(), reply.status(), reply.bytes().await?);
    ensure!(status.is_success(), "{url} answered {status}: {}", String::from_utf8_lossy(&body));
    Ok(body)
}

/// Visits a hostname through the edge until it is served.
pub async fn first_page(world: &World, hostname: &str) -> Result<()> {
    let visits = async {
        while world.page(hostname).await.is_none() {
            sleep(VISIT_EVERY).await;
        }
    };
    timeout(PATIENCE, visits).await.with_context(|| format!("{hostname} was never served"))
}
