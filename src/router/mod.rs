//! `tunnel-operator router`: serves one table, beside cloudflared in a Tunnel's pod.
//!
//! ```text
//!  cloudflared ─┐
//!               ├─► visit ─► routing ─► budget ─► handler ─► backend ─► pods
//!  the cluster ─┘               ▲                                ▲
//!                             source                         discovery
//! ```
//!
//! The router knows no Tunnel, Ingress or HTTPRoute, and needs no operator to start.

mod access_log;
mod admin;
mod backend;
mod budget;
mod cloudflared;
mod cors;
mod discovery;
mod entrances;
mod error_pages;
mod exchange;
mod explain;
mod filters;
mod forward_auth;
mod forwarded;
mod guard;
mod handler;
mod host_map;
#[cfg(test)]
pub mod lookup;
mod mirror;
mod rate_limit;
mod record;
mod refusal;
mod relocation;
mod restrictions;
mod revocation;
mod routing;
mod sample;
mod source;
mod state;
mod subrequest;
mod template;
#[cfg(test)]
mod tests;
mod traffic;
mod visit;

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::time::{interval, timeout};
use tokio_util::sync::CancellationToken;

use self::{access_log::AccessLog, state::Router};
use crate::cluster::Clients;

/// How long requests may take to finish at shutdown. cloudflared has stopped by then, so they are from inside the
/// cluster.
const DRAIN_LIMIT: Duration = Duration::from_secs(4);
const TIDY_EVERY: Duration = Duration::from_secs(4);

#[derive(Args)]
pub struct Options {
    /// The Secret that holds the table, in the pod's namespace. A Lease of the same name takes the confirmations.
    #[arg(long)]
    table: String,
    /// The oldest revision of the table that may be served.
    #[arg(long, env, default_value_t = 0)]
    table_revision: u64,
    /// The name under which each table is confirmed.
    #[arg(long, env)]
    pod_name: Option<String>,
    /// The pod's address, at which cloudflared's readiness and metrics are passed on.
    #[arg(long, env)]
    pod_ip: Option<String>,
    /// The container's limit, in bytes. Requests are refused before they could take more.
    #[arg(long, env, default_value_t = 256 << 20)]
    memory_limit: usize,
    /// Write no line for each request.
    #[arg(long)]
    no_access_log: bool,
}

pub async fn run(options: Options, shutdown: CancellationToken) -> anyhow::Result<()> {
    let clients = Clients::infer().await.context("cannot find a Kubernetes cluster")?;
    // Two clients, so that no table waits behind the listings of many namespaces.
    let (table_client, endpoint_client) = (clients.client()?, clients.client()?);
    // Some container runtimes allow only 1,024 open files unless a program asks for more.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).ok();
    let access_log = (!options.no_access_log).then(|| AccessLog::new(std::io::stdout()));
    // When the second is dropped, the lines that are waiting are written.
    let (access_log, _flusher) = access_log.unzip();
    let router = Arc::new(Router::new(options.memory_limit, access_log, shutdown.clone()));
    let tidy = async {
        let mut ticks = interval(TIDY_EVERY);
        loop {
            ticks.tick().await;
            router.routing().backends().for_each(|backend| backend.close_idle());
        }
    };
    tokio::select! {
        ended = entrances::serve(&router) => ended?,
        ended = admin::serve(&router) => ended?,
        ended = cloudflared::serve(options.pod_ip.as_deref(), &router) => ended?,
        () = source::follow(table_client, &options, &router) => {}
        () = discovery::follow(endpoint_client, &router) => {}
        () = budget::streams::follow(&router.budget) => {}
        () = tidy => {}
        () = shutdown.cancelled() => {}
    }
    router.connections.close();
    timeout(DRAIN_LIMIT, router.connections.wait()).await.ok();
    Ok(())
}
