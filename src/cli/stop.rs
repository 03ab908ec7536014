//! `stop`: deletes Tunnels, and waits for the operator to clean up after them.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use futures::future::join_all;
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, Preconditions},
};
use tokio::time::{Instant, sleep};

use super::{
    cluster::{ApiError, Cluster, call},
    find::find,
    text,
};
use crate::resource::{ConditionType, Tunnel};

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// A name, namespace/name, slug, hostname, URL or id
    #[arg(required_unless_present = "all", value_name = "TUNNEL")]
    tunnels: Vec<String>,
    /// Every tunnel in the namespace that you own
    #[arg(long, conflicts_with = "tunnels")]
    all: bool,
    /// With --all, those in every namespace
    #[arg(short = 'A', long, requires = "all", conflicts_with = "tunnels")]
    all_namespaces: bool,
    /// Do not wait until Cloudflare is cleaned up
    #[arg(long)]
    no_wait: bool,
}

pub async fn run(args: Args, cluster: &Cluster) -> Result<()> {
    let named = join_all(args.tunnels.iter().map(|wanted| find(cluster, wanted))).await;
    let owned = if args.all { owned(cluster, args.all_namespaces).await? } else { Vec::new() };
    if args.all && owned.is_empty() {
        let place = cluster.place(args.all_namespaces);
        text::note(&format!("You own no tunnel in {place}."));
    }
    let found = named.into_iter().chain(owned.into_iter().map(Ok));
    let outcomes = join_all(found.map(async |tunnel| stop(cluster, tunnel?, !args.no_wait).await)).await;
    let mut failures = Vec::new();
    for outcome in outcomes {
        match outcome {
            Ok(line) => writeln!(io::stdout(), "{}", text::printable(&line))?,
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    if failures.is_empty() { Ok(()) } else { bail!(failures.join("\n")) }
}

async fn owned(cluster: &Cluster, everywhere: bool) -> Result<Vec<Tunnel>> {
    let (all, me) = (cluster.list(everywhere).await.context("cannot list tunnels")?, cluster.username().await?);
    Ok(all.into_iter().filter(|tunnel| tunnel.spec.owner.as_ref() == Some(&me)).collect())
}

async fn stop(cluster: &Cluster, tunnel: Tunnel, wait: bool) -> Result<String> {
    let (api, name) = (cluster.tunnels_in(tunnel.namespace_name()), tunnel.name_any());
    if tunnel.spec.local.is_none() {
        // Someone who may delete it and not patch it still stops it, at most 30 seconds later.
        call(api.patch_metadata(&name, &PatchParams::default(), &Patch::Merge(tunnel.stop_patch()))).await.ok();
    }
    delete(&api, &tunnel).await.with_context(|| format!("cannot stop {name}"))?;
    if wait {
        until_gone(&api, &tunnel, PATIENCE).await?;
    }
    let url = tunnel.state().url.as_ref().map(|url| format!(" ({url})")).unwrap_or_default();
    Ok(format!("{} {name}{url}", if wait { "Stopped" } else { "Stopping" }))
}

/// Deletes this Tunnel, and never a later one of the same name. Already gone counts as done.
pub async fn delete(api: &Api<Tunnel>, tunnel: &Tunnel) -> Result<(), ApiError> {
    let same = Preconditions { uid: tunnel.uid(), resource_version: None };
    match call(api.delete(&tunnel.name_any(), &DeleteParams::default().preconditions(same))).await {
        Err(error) if !matches!(error.code(), Some(404 | 409)) => Err(error),
        _ => Ok(()),
    }
}

/// Waits for the operator to release a deleted Tunnel.
pub async fn until_gone(api: &Api<Tunnel>, tunnel: &Tunnel, patience: Duration) -> Result<()> {
    let (name, deadline) = (tunnel.name_any(), Instant::now() + patience);
    let mut pause = Duration::from_millis(25);
    loop {
        let delay = match call(api.get_opt(&name)).await {
            Ok(Some(now)) if tunnel.uid().is_none_or(|uid| now.uid() == Some(uid)) => {
                let ready = now.state().condition(ConditionType::Ready).filter(|_| now.state().stop.is_some());
                ready.map_or("the operator has not started on it".into(), |ready| ready.message.clone())
            }
            Ok(_) => return Ok(()),
            Err(error) => error.to_string(),
        };
        if Instant::now() >= deadline {
            bail!("{name} is deleted, but after {} its cleanup goes on: {delay}", text::span(patience));
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(400));
    }
}
