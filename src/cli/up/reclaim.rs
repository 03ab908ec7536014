//! Frees a hostname that is still held by one of the user's own Tunnels, whose `up` has died.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use kube::ResourceExt;
use tokio::time::{Instant, sleep};

use super::lock_file::LockFile;
use crate::{
    cli::{account::Account, session::Session, stop::until_gone, text::span},
    resource::Tunnel,
};

/// Allows for a late heartbeat and its first retries.
const HEARTBEAT_MARGIN: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(30);

/// Deletes the user's abandoned Tunnels that hold this session's hostnames, and returns whether there were any.
/// Fails if such a holder is still alive.
pub async fn run(account: &Account, session: &Session) -> Result<bool> {
    // The user may lack the right to list in every namespace.
    let tunnels = match account.list(true).await {
        Ok(tunnels) => tunnels,
        Err(_) => account.list(false).await.unwrap_or_default(),
    };
    let username = session.username.borrow().clone();
    let is_own =
        |tunnel: &Tunnel| tunnel.spec.owner.as_ref() == Some(&username) && tunnel.spec.class_name == account.class();
    let mut has_freed = false;
    for holder in tunnels.into_iter().filter(is_own) {
        let mut wanted = session.forwards.iter().filter_map(|forward| forward.site.at(&holder));
        let Some(name) = wanted.find(|name| holder.status_or_empty().holds(name)) else { continue };
        if let Some(how) = sign_of_life(account, &holder, session, name.as_str()).await? {
            let elsewhere = if holder.namespace_name() == account.namespace() {
                String::new()
            } else {
                format!(" -n {}", holder.namespace_name())
            };
            bail!(
                "{name} is served by your tunnel {}, {how}. Stop it with `kubectl tunnel stop {name}{elsewhere}` (SlugConflict)",
                holder.name_any()
            );
        }
        session.progress(format!("Removing your abandoned tunnel {}, which has {name}", holder.name_any()));
        account
            .delete(&holder)
            .await
            .with_context(|| format!("cannot delete your abandoned tunnel {}", holder.name_any()))?;
        // If the cleanup is slow, the new Tunnel waits for the hostname and its status says why.
        until_gone(account, &holder, CLEANUP_TIMEOUT).await.ok();
        has_freed = true;
    }
    Ok(has_freed)
}

/// Why `holder` counts as alive, as a clause for the error message. None if it is abandoned.
async fn sign_of_life(
    account: &Account,
    holder: &Tunnel,
    session: &Session,
    name: &str,
) -> Result<Option<&'static str>> {
    let Some(terms) = holder.status_or_empty().lease else { return Ok(Some("which has no lease")) };
    if let Some(is_running) = LockFile::is_running(&holder.name_any()) {
        return Ok(is_running.then_some("whose `up` is running on this machine"));
    }
    // The sender's clock may be wrong, so only a change in the heartbeat counts, and not its age.
    let limit = Duration::from_secs(terms.heartbeat_interval_seconds.into()) + HEARTBEAT_MARGIN;
    session.progress(format!(
        "Your tunnel {} has {name}. Waiting up to {} for its next heartbeat",
        holder.name_any(),
        span(limit)
    ));
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        sleep(POLL_INTERVAL).await;
        match account.get_again(holder).await.context("cannot tell whether your other tunnel is alive")? {
            Some(current) if current.id() != holder.id() || current.deleted_at().is_some() => break,
            Some(current) if current.heartbeat() != holder.heartbeat() => {
                return Ok(Some("which still gets heartbeats"));
            }
            Some(_) => {}
            None => break,
        }
    }
    Ok(None)
}
