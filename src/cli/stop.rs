//! `stop`: deletes Tunnels, and waits for the operator to clean up after them.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use futures::future::join_all;
use kube::ResourceExt;
use tokio::time::{Instant, sleep};

use super::{
    account::Account,
    find::{NotFound, find},
    text,
};
use crate::resource::{ConditionType, Tunnel};

const CLEANUP_TIMEOUT: Duration = Duration::from_secs(30);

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
    /// Take a tunnel that does not exist as stopped
    #[arg(long)]
    ignore_not_found: bool,
}

pub async fn run(args: Args, account: &Account) -> Result<()> {
    let named = join_all(args.tunnels.iter().map(|wanted| find(account, wanted))).await;
    let owned = if args.all { owned(account, args.all_namespaces).await? } else { Vec::new() };
    if args.all && owned.is_empty() {
        let place = account.place(args.all_namespaces);
        text::note(&format!("You own no tunnel {place}."));
    }
    let found = named.into_iter().chain(owned.into_iter().map(Ok));
    let outcomes = join_all(found.map(async |tunnel| stop(account, tunnel?, !args.no_wait).await)).await;
    let mut failures = Vec::new();
    for outcome in outcomes {
        match outcome {
            Ok(line) => writeln!(io::stdout(), "{}", text::printable(&line))?,
            Err(error) if args.ignore_not_found && error.is::<NotFound>() => {}
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    if failures.is_empty() { Ok(()) } else { bail!(failures.join("\n")) }
}

async fn owned(account: &Account, everywhere: bool) -> Result<Vec<Tunnel>> {
    let all = account.list(everywhere).await.context("cannot list tunnels")?;
    let username = account.username().await?;
    Ok(all.into_iter().filter(|tunnel| tunnel.spec.owner.as_ref() == Some(&username)).collect())
}

async fn stop(account: &Account, tunnel: Tunnel, wait: bool) -> Result<String> {
    let name = tunnel.name_any();
    if tunnel.spec.local.is_none() {
        account.mark_as_stopped(&tunnel).await;
    }
    account.delete(&tunnel).await.with_context(|| format!("cannot stop {name}"))?;
    if wait {
        until_gone(account, &tunnel, CLEANUP_TIMEOUT).await?;
    }
    let url = tunnel.status_or_empty().url.as_ref().map(|url| format!(" ({url})")).unwrap_or_default();
    Ok(format!("{} {name}{url}", if wait { "Stopped" } else { "Stopping" }))
}

/// Waits for the operator to release a deleted Tunnel.
pub async fn until_gone(account: &Account, tunnel: &Tunnel, limit: Duration) -> Result<()> {
    let (name, deadline) = (tunnel.name_any(), Instant::now() + limit);
    let mut pause = Duration::from_millis(25);
    loop {
        let obstacle = match account.get_again(tunnel).await {
            Ok(Some(current)) if tunnel.uid().is_none_or(|uid| current.uid() == Some(uid)) => {
                let status = current.status_or_empty();
                match status.condition(ConditionType::Ready) {
                    Some(ready) if status.stop.is_some() => ready.message.clone(),
                    _ => "the operator has not started on it".into(),
                }
            }
            Ok(_) => return Ok(()),
            Err(error) => error.to_string(),
        };
        if Instant::now() >= deadline {
            bail!("{name} is deleted, but after {} its cleanup goes on: {obstacle}", text::span(limit));
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(400));
    }
}
