//! Removes what this install made in Cloudflare for Tunnels that are gone.
//!
//! Finalizers leave nothing. Orphans come from a release, a stripped finalizer or a restore.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use kube::{Api, api::ListParams};
use tokio::time::Instant;

use super::{Operator, inventory::Inventory, settings::SweepMode};
use crate::{
    cloudflare::{self, App, Id, Record, Session, TunnelId},
    resource::{Tunnel, Uid},
};

/// Each may cost a call or two, and a mistake should be slow.
const MAX_DELETIONS: usize = 50;

enum Orphan<'a> {
    /// It leads to a tunnel that was made for this Tunnel.
    Record(Uid, &'a Id, &'a Record),
    App(&'a App),
    Tunnel(Uid, &'a TunnelId),
}

#[derive(Default)]
pub struct Sweeper {
    first_seen: HashMap<String, Instant>,
    reported: HashSet<String>,
    /// For whom the unlisted tunnels that marked records lead to were made, if by this install.
    makers: HashMap<TunnelId, Option<Uid>>,
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Cloudflare(#[from] cloudflare::Error),
    #[error("cannot list Tunnels: {0}")]
    Kubernetes(#[from] kube::Error),
}

impl Sweeper {
    pub async fn sweep(&mut self, operator: &Operator, api: &Session<'_>, inventory: &Inventory) {
        if !inventory.complete || inventory.misses_a_zone {
            return tracing::info!("no sweep: Cloudflare's listing is partial");
        }
        if let Err(error) = self.try_sweep(operator, api, inventory).await {
            tracing::warn!(%error, "the sweep was cut short");
        }
    }

    async fn try_sweep(&mut self, operator: &Operator, api: &Session<'_>, inventory: &Inventory) -> Result<(), Error> {
        let mut orphans = self.find(operator, api, inventory).await?;
        operator.metrics.orphans.set(orphans.len() as i64);
        let since = |orphan: &Orphan| self.first_seen.get(orphan.id()).copied().unwrap_or_else(Instant::now);
        self.first_seen = orphans.iter().map(|orphan| (orphan.id().to_owned(), since(orphan))).collect();
        self.reported.retain(|id| self.first_seen.contains_key(id));

        let grace = Duration::from_secs(operator.settings.sweep_grace_sec.into());
        orphans.retain(|orphan| self.first_seen.get(orphan.id()).is_some_and(|seen| seen.elapsed() >= grace));
        if operator.settings.sweep_mode == SweepMode::Report {
            for orphan in orphans.iter().filter(|orphan| self.reported.insert(orphan.id().into())) {
                tracing::warn!(
                    event = "orphan.found",
                    orphan = orphan.describe(),
                    id = orphan.id(),
                    "left, as SWEEP_MODE is report"
                );
            }
            return Ok(());
        }
        if orphans.is_empty() || !cache_is_current(operator).await? {
            return Ok(());
        }
        for orphan in orphans.iter().take(MAX_DELETIONS) {
            match orphan.delete(operator, api).await {
                Ok(true) => {
                    tracing::info!(event = "orphan.deleted", orphan = orphan.describe(), id = orphan.id());
                    operator.metrics.swept.inc();
                }
                Ok(false) => {}
                // One that Cloudflare will not part with must not shield the rest.
                Err(error) if error.is_lasting() => tracing::warn!(%error, orphan = orphan.describe(), "left"),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Records come first, so that no hostname is left leading nowhere or without its login.
    async fn find<'a>(
        &mut self,
        operator: &Operator,
        api: &Session<'_>,
        inventory: &'a Inventory,
    ) -> cloudflare::Result<Vec<Orphan<'a>>> {
        let is_gone = |uid: &Uid| !operator.tunnels.exists(uid);
        let listed: HashMap<&TunnelId, &Uid> = inventory.tunnels.iter().map(|(uid, id)| (id, uid)).collect();
        let (mut orphans, mut makers) = (Vec::new(), HashMap::new());
        for (zone, record) in inventory.records.values().flatten() {
            // A record that was pointed anywhere else is someone's work, whatever its comment.
            let Some(target) = record.tunnel() else { continue };
            let maker = match (listed.get(&target), self.makers.get(&target)) {
                (Some(&uid), _) => Some(uid.clone()),
                (None, Some(known)) => known.clone(),
                (None, None) => api.tunnel_name(&target).await?.and_then(|name| operator.install.uid_in(&name)),
            };
            orphans.extend(maker.clone().filter(is_gone).map(|uid| Orphan::Record(uid, zone, record)));
            makers.insert(target, maker);
        }
        self.makers = makers;

        let apps = inventory.apps.iter().filter(|(mark, _)| !has_user(operator, mark));
        orphans.extend(apps.flat_map(|(_, apps)| apps).map(Orphan::App));
        orphans.extend(
            inventory.tunnels.iter().filter(|(uid, _)| is_gone(uid)).map(|(uid, id)| Orphan::Tunnel(uid.clone(), id)),
        );
        Ok(orphans)
    }
}

impl Orphan<'_> {
    fn id(&self) -> &str {
        match self {
            Self::Record(_, _, record) => &record.id,
            Self::App(app) => &app.id,
            Self::Tunnel(_, id) => id.as_str(),
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::Record(uid, _, record) => format!("the DNS record {} of Tunnel {uid}", record.name),
            Self::App(app) => format!("the Access application for {}", app.domain),
            Self::Tunnel(uid, _) => format!("the tunnel of Tunnel {uid}"),
        }
    }

    /// False if it has found a use since it was listed.
    async fn delete(&self, operator: &Operator, api: &Session<'_>) -> cloudflare::Result<bool> {
        match *self {
            Self::Record(ref uid, ..) | Self::Tunnel(ref uid, _) if operator.tunnels.exists(uid) => return Ok(false),
            Self::Record(_, zone, listed) => {
                let is_same = |now: &Record| {
                    (&now.id, &now.content, &now.comment) == (&listed.id, &listed.content, &listed.comment)
                };
                if !api.records_named(zone, &listed.name).await?.iter().any(is_same) {
                    return Ok(false);
                }
                api.delete_record(zone, listed).await?;
            }
            Self::App(app) if has_user(operator, &app.name) => return Ok(false),
            Self::App(app) => api.delete_app(app).await?,
            Self::Tunnel(_, id) => api.delete_tunnel(id).await?,
        }
        Ok(true)
    }
}

fn has_user(operator: &Operator, mark: &str) -> bool {
    let uses_mark = |tunnel: &Tunnel| tunnel.state().uses_access && operator.install.record_comment(tunnel) == mark;
    operator.tunnels.store().find(uses_mark).is_some()
}

/// A stalled watch would make a live Tunnel look gone, so the API server has the last word.
async fn cache_is_current(operator: &Operator) -> kube::Result<bool> {
    let all = Api::<Tunnel>::all(operator.client.clone()).list_metadata(&ListParams::default()).await?;
    Ok(all.iter().all(|tunnel| operator.tunnels.get(&Uid::of(tunnel)).is_some()))
}
