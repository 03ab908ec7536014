//! Tracks which revision of a parent's table is stored, and which one the pods have confirmed.

use std::{collections::BTreeMap, io, sync::Arc};

use chrono::{DateTime, Utc};

use super::changes::Changes;
use crate::{
    resource::{Hostname, Tunnel, Uid},
    table::{Codec, Table},
};

/// What a router's Secret holds.
#[derive(Clone, Default)]
pub struct StoredTable {
    pub bytes: Arc<[u8]>,
    /// 0 if the Secret names no revision.
    pub revision: u64,
}

#[derive(Default)]
pub struct Delivery {
    /// The Tunnel whose pods these are.
    tunnel: Option<Uid>,
    /// The latest table, which may not be stored yet.
    pub table: Arc<Table>,
    pub stored: StoredTable,
    codec: Codec,
    /// Whether the router's Secret, or an object that goes with it, may be out of date.
    pub must_write: bool,
    /// The last revision that is known to be in the Secret.
    pub written: Option<u64>,
    /// The last revision that every running pod has.
    pub confirmed: u64,
    /// When the table last changed, if this leader changed it.
    pub changed_at: Option<DateTime<Utc>>,
    /// The revision that last changed every hostname, as a change of listeners does.
    all_changed_in: u64,
    /// The unconfirmed revision that last changed each hostname. None stands for the routes that name no hostname.
    pending: BTreeMap<Option<Hostname>, u64>,
    /// The unconfirmed revision that last added a restriction to each hostname.
    pub unenforced: BTreeMap<Hostname, u64>,
    /// The revision that last made each hostname's cached files stale, until the Tunnel's status has taken that up.
    pub unpurged: BTreeMap<Hostname, u64>,
}

impl Delivery {
    /// Starts afresh from the Tunnel's stored table if the Tunnel is new to this leader, and says whether it was.
    pub fn follow(&mut self, tunnel: &Tunnel, read: impl FnOnce() -> Option<StoredTable>) -> bool {
        if self.tunnel == Some(tunnel.id()) {
            return false;
        }
        // The hostnames' holders outlast a Tunnel that is deleted and made again.
        let hosts = if self.tunnel.is_some() { self.table.hosts.clone() } else { BTreeMap::new() };
        *self =
            Self { tunnel: Some(tunnel.id()), table: Table { hosts, ..Table::default() }.into(), ..Self::default() };
        let Some(stored) = read() else { return true };
        let Ok(mut table) = self.codec.decode(&stored.bytes) else { return true };
        for (name, host) in &mut table.hosts {
            self.unenforced.extend(host.restricted_at.take().map(|revision| (name.clone(), revision)));
        }
        self.unpurged = std::mem::take(&mut table.unpurged);
        self.written = Some(stored.revision).filter(|&revision| revision > 0);
        self.all_changed_in = stored.revision;
        self.table = table.into();
        self.stored = stored;
        self.must_write = true;
        true
    }

    pub fn has_table(&self) -> bool {
        !self.stored.bytes.is_empty()
    }

    /// Encodes a table as the next revision if it differs from the last, and says whether it did.
    pub fn update(&mut self, tunnel: &Tunnel, new: &Arc<Table>, now: DateTime<Utc>) -> io::Result<bool> {
        let is_first = self.stored.revision == 0;
        if !is_first && self.table == *new {
            // The next translation shares its routes with this table, and compares them by address.
            self.table = new.clone();
            return Ok(false);
        }
        // Revisions follow the clock, so that they grow even if the Secret is lost.
        let revision = self.stored.revision.saturating_add(1).max(now.timestamp_millis().unsigned_abs());
        let changes = Changes::between(&self.table, new);
        // Pods that never had a table serve by Cloudflare's rules, which follow the spec that the status has observed.
        let is_as_served = is_first && (tunnel.is_observed() || !tunnel.status_or_empty().may_have_served());
        let was_served = |name: &Hostname| {
            is_first
                || self.table.host(name).is_some_and(|it| !it.namespaces.is_empty())
                || self.pending.contains_key(&Some(name.clone()))
        };
        let restricted = changes.restricted.into_iter().filter(|name| !is_as_served && was_served(name));
        let restricted: Vec<Hostname> = restricted.collect();
        // The controller purges a hostname that loses its own record.
        let departed = changes.departed.into_iter().filter(|name| !tunnel.status_or_empty().publishes(name));
        let may_be_cached =
            |name: &Hostname| was_served(name) && (!is_first || tunnel.status_or_empty().may_have_served());
        // A hostname may go and come back, as another's, before its record is deleted.
        let returned = changes.arrived.into_iter().filter(|name| !is_first && tunnel.status_or_empty().publishes(name));
        let stale = changes.stale.into_iter().chain(departed).filter(may_be_cached).chain(returned);
        let stale: Vec<Hostname> = stale.filter(|name| !name.is_wildcard()).collect();
        self.unpurged.retain(|_, revision| Some(*revision) > tunnel.status_or_empty().purged_revision);
        self.unpurged.extend(stale.into_iter().map(|name| (name, revision)));
        self.unenforced.extend(restricted.into_iter().map(|name| (name, revision)));
        self.pending.extend(changes.hostnames.into_iter().map(|name| (name, revision)));
        if is_first || changes.concerns_all {
            self.all_changed_in = revision;
        }

        let stored = self.codec.encode(&self.stamped(new))?;
        self.stored = StoredTable { bytes: stored.bytes.into(), revision };
        self.table = new.clone();
        self.must_write = true;
        self.changed_at = Some(now);
        Ok(true)
    }

    /// The table with its unconfirmed restrictions and its due purges marked, for the next leader.
    fn stamped(&self, table: &Arc<Table>) -> Arc<Table> {
        let mut stamped = table.clone();
        for (name, &revision) in self.unenforced.iter().filter(|(name, _)| table.hosts.contains_key(name)) {
            Arc::make_mut(&mut stamped).hosts.entry(name.clone()).or_default().restricted_at = Some(revision);
        }
        if !self.unpurged.is_empty() {
            Arc::make_mut(&mut stamped).unpurged = self.unpurged.clone();
        }
        stamped
    }

    /// `revisions` has one for each running pod. A pod that starts later mounts the written revision.
    pub fn confirm(&mut self, revisions: impl Iterator<Item = u64>) {
        let written = self.written.unwrap_or_default();
        self.confirmed = self.confirmed.max(revisions.fold(written, u64::min));
        self.pending.retain(|_, revision| *revision > self.confirmed);
        let enforced = self.unenforced.extract_if(.., |_, revision| *revision <= self.confirmed).count();
        // If a mark stayed in the Secret, the next leader would close its hostname whenever a pod was slow.
        if enforced > 0
            && let Ok(stored) = self.codec.encode(&self.stamped(&self.table))
        {
            self.stored.bytes = stored.bytes.into();
            self.must_write = true;
        }
    }

    pub fn is_pending(&self, name: Option<&Hostname>) -> bool {
        self.all_changed_in > self.confirmed || (!self.pending.is_empty() && self.pending.contains_key(&name.cloned()))
    }
}
