//! Finds tunnels: live ones in the watch's cache, stopped ones in the database.
//!
//! A *scope* is one user's tunnels, or a namespace's tunnels that have no owner. A Tunnel is *ours* if it has this
//! install's class.

use std::{collections::HashSet, sync::Arc};

use super::{
    Api,
    error::{Error, Result},
};
use crate::{
    resource::{Hostname, Tunnel, Uid},
    wire::{Scope, Summary},
};

impl Api {
    pub(super) fn summary(&self, tunnel: &Tunnel) -> Summary {
        Summary::of(tunnel, &self.config.base_domain, &self.config.install)
    }

    pub(super) fn live_tunnel(&self, uid: &Uid) -> Option<Arc<Tunnel>> {
        self.tunnels.get(uid).filter(|tunnel| self.tunnels.is_ours(tunnel))
    }

    pub(super) fn live_tunnels(&self, scope: &Scope) -> Vec<Arc<Tunnel>> {
        self.tunnels.store().state_filter(|tunnel| self.tunnels.is_ours(tunnel) && covers(scope, tunnel))
    }

    /// The Tunnel that a hostname's visitors reach, in any scope, and the name under which the Tunnel holds it.
    pub(super) fn holder_of(&self, hostname: &Hostname) -> Option<(Arc<Tunnel>, Hostname)> {
        let all = self.tunnels.ours();
        let mut names = [hostname.clone()].into_iter().chain(hostname.wildcards_above());
        names.find_map(|name| Some((all.iter().find(|tunnel| tunnel.status_or_empty().holds(&name))?.clone(), name)))
    }

    /// The Tunnel in `scope` whose UID, hostname or slug is `id`.
    pub(super) fn find_live(&self, scope: &Scope, id: &str) -> Result<Arc<Tunnel>> {
        let by_name = || {
            let matching = self.live_tunnels(scope).into_iter().filter(|tunnel| self.summary(tunnel).answers_to(id));
            matching.max_by_key(|tunnel| self.summary(tunnel).precedence())
        };
        let by_uid = self.live_tunnel(&id.into()).filter(|tunnel| covers(scope, tunnel));
        by_uid.or_else(by_name).ok_or_else(Error::not_found)
    }

    /// The live or stopped tunnel whose UID, hostname or slug is `id`. A UID matches in any scope, so the caller must
    /// check access.
    pub(super) async fn find(&self, scope: &Scope, id: &str) -> Result<Summary> {
        let summary = if let Some(tunnel) = self.live_tunnel(&id.into()) {
            Some(self.summary(&tunnel))
        } else if id.len() == uuid::fmt::Hyphenated::LENGTH && uuid::Uuid::try_parse(id).is_ok() {
            self.store.stopped_tunnel(id).await?
        } else {
            let all = self.summaries(scope, true).await?;
            all.into_iter().filter(|tunnel| tunnel.answers_to(id)).max_by_key(Summary::precedence)
        };
        summary.ok_or_else(Error::not_found)
    }

    /// The scope's tunnels, oldest first. The database is read only if `with_stopped` is set.
    pub(super) async fn summaries(&self, scope: &Scope, with_stopped: bool) -> Result<Vec<Summary>> {
        let mut live = self.live_tunnels(scope);
        // Creation times are whole seconds, so the final sort, which is stable, keeps this order in a tie.
        live.sort_by_cached_key(|tunnel| (tunnel.status_or_empty().activated_at, tunnel.metadata.name.clone()));
        let mut live: Vec<_> = live.iter().map(|tunnel| self.summary(tunnel)).collect();
        let mut all = if with_stopped { self.store.stopped_tunnels(scope).await? } else { Vec::new() };
        // The database gives the newest first.
        all.reverse();
        // A tunnel is recorded as stopped just before its Tunnel object disappears, so it may be in both lists.
        let stopped: HashSet<_> = all.iter().map(|tunnel| &tunnel.id).collect();
        live.retain(|tunnel| !stopped.contains(&tunnel.id));
        all.extend(live);
        all.sort_by_key(|tunnel| tunnel.created_at);
        Ok(all)
    }
}

pub fn scope_of(tunnel: &Tunnel) -> Scope {
    Scope::of(tunnel.spec.owner.as_deref(), tunnel.namespace_name())
}

fn covers(scope: &Scope, tunnel: &Tunnel) -> bool {
    scope.covers(tunnel.spec.owner.as_deref(), tunnel.namespace_name())
}
