//! Takes a URL back from a Tunnel of the user's own whose `up` has died.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use kube::ResourceExt;
use tokio::time::{Instant, sleep};

use super::presence::Presence;
use crate::{
    cli::{account::Account, session::Session, stop::until_gone, text::span},
    resource::Tunnel,
};

/// For a heartbeat that is late, and its first retries.
const MARGIN: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(500);
const CLEANUP_PATIENCE: Duration = Duration::from_secs(30);

/// Says whether any such Tunnel was in the way, and is now gone. Fails if one is alive.
pub async fn run(account: &Account, session: &Session) -> Result<bool> {
    let listed = match account.list(true).await {
        Ok(all) => Ok(all),
        Err(_) => account.list(false).await,
    };
    let (me, mut has_freed) = (session.username.borrow().clone(), false);
    for rival in listed
        .into_iter()
        .flatten()
        .filter(|it| it.spec.owner.as_ref() == Some(&me) && it.spec.class_name == account.class())
    {
        let mut wanted = session.forwards.iter().filter_map(|forward| forward.site.at(&rival));
        let Some(name) = wanted.find(|name| rival.state().holds(name)) else { continue };
        if let Some(how) = life(account, &rival, session, name.as_str()).await? {
            let elsewhere = if rival.namespace_name() == account.namespace() {
                String::new()
            } else {
                format!(" -n {}", rival.namespace_name())
            };
            bail!(
                "{name} is served by your tunnel {}, {how}. Stop it with `kubectl tunnel stop {name}{elsewhere}` (SlugConflict)",
                rival.name_any()
            );
        }
        session.progress(format!("Removing your abandoned tunnel {}, which has {name}", rival.name_any()));
        account
            .delete(&rival)
            .await
            .with_context(|| format!("cannot delete your abandoned tunnel {}", rival.name_any()))?;
        // If it is slow to go, the new one waits for it and says why.
        until_gone(account, &rival, CLEANUP_PATIENCE).await.ok();
        has_freed = true;
    }
    Ok(has_freed)
}

/// How it is known to be alive. None if it is not.
async fn life(account: &Account, rival: &Tunnel, session: &Session, name: &str) -> Result<Option<&'static str>> {
    let Some(terms) = rival.state().lease else { return Ok(Some("which has no lease")) };
    if let Some(is_running) = Presence::is_running(&rival.name_any()) {
        return Ok(is_running.then_some("whose `up` is running on this machine"));
    }
    // Its holder's clock may be wrong, so only a change counts.
    let limit = Duration::from_secs(terms.heartbeat_interval_seconds.into()) + MARGIN;
    session.progress(format!(
        "Your tunnel {} has {name}. Waiting up to {} for its next heartbeat",
        rival.name_any(),
        span(limit)
    ));
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        sleep(LOOK_EVERY).await;
        match account.get_again(rival).await.context("cannot tell whether your other tunnel is alive")? {
            Some(now) if now.id() != rival.id() || now.deleted_at().is_some() => break,
            Some(now) if now.heartbeat() != rival.heartbeat() => return Ok(Some("which still gets heartbeats")),
            Some(_) => {}
            None => break,
        }
    }
    Ok(None)
}
