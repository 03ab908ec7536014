//! How far a parent's pods have got with its table.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    io,
    sync::Arc,
};

use chrono::{DateTime, Utc};

use crate::{
    resource::{Hostname, Tunnel, Uid},
    table::{Codec, Match, Route, Table},
};

/// What a router's Secret holds.
#[derive(Clone, Default)]
pub struct StoredTable {
    pub bytes: Arc<[u8]>,
    /// 0 if the Secret has none.
    pub revision: u64,
}

#[derive(Default)]
pub struct Delivery {
    /// The Tunnel whose pods these are.
    tunnel: Option<Uid>,
    /// The latest that is wanted.
    pub table: Arc<Table>,
    pub stored: StoredTable,
    codec: Codec,
    /// Whether the router's objects may differ from what is wanted.
    pub must_write: bool,
    pub written: Option<u64>,
    pub confirmed: u64,
    /// When the table last changed, if this leader changed it.
    pub changed_at: Option<DateTime<Utc>>,
    /// The revision that last changed every hostname, such as by a change of listeners.
    all_changed_in: u64,
    /// Until it is confirmed, the revision that last changed each hostname, or the routes that name none.
    pending: BTreeMap<Option<Hostname>, u64>,
    /// The same, for a change that keeps someone out.
    pub unenforced: BTreeMap<Hostname, u64>,
}

impl Delivery {
    /// Starts afresh for another Tunnel, from what the last leader has left in its Secret. Says whether it did.
    pub fn follow(&mut self, tunnel: &Tunnel, read: impl FnOnce() -> Option<StoredTable>) -> bool {
        if self.tunnel == Some(tunnel.id()) {
            return false;
        }
        // Who holds each hostname outlasts a Tunnel that is made again.
        let hosts = if self.tunnel.is_some() { self.table.hosts.clone() } else { BTreeMap::new() };
        *self =
            Self { tunnel: Some(tunnel.id()), table: Table { hosts, ..Table::default() }.into(), ..Self::default() };
        let Some(stored) = read() else { return true };
        let Ok(mut table) = self.codec.decode(&stored.bytes) else { return true };
        for (name, host) in &mut table.hosts {
            self.unenforced.extend(host.restricted_at.take().map(|revision| (name.clone(), revision)));
        }
        (self.written, self.all_changed_in) = (Some(stored.revision).filter(|&it| it > 0), stored.revision);
        (self.table, self.stored, self.must_write) = (table.into(), stored, true);
        true
    }

    pub fn has_table(&self) -> bool {
        !self.stored.bytes.is_empty()
    }

    /// Says whether the table differs from the last.
    pub fn update(&mut self, tunnel: &Tunnel, new: &Arc<Table>, now: DateTime<Utc>) -> io::Result<bool> {
        let is_first = self.stored.revision == 0;
        if !is_first && self.table == *new {
            // The next translation shares its routes with this one.
            self.table = new.clone();
            return Ok(false);
        }
        // By the clock, so that revisions grow even if the Secret is lost.
        let revision = self.stored.revision.saturating_add(1).max(now.timestamp_millis().unsigned_abs());
        let changes = Changes::between(&self.table, new);
        // Pods that have had no table yet serve by Cloudflare's rules, which follow the spec that the status describes.
        let is_as_served = is_first && (tunnel.is_observed() || !tunnel.state().may_have_served());
        let was_served = |name: &Hostname| {
            is_first
                || self.table.host(name).is_some_and(|it| !it.namespaces.is_empty())
                || self.pending.contains_key(&Some(name.clone()))
        };
        let restricted = changes.restricted.into_iter().filter(|name| !is_as_served && was_served(name));
        let restricted: Vec<Hostname> = restricted.collect();
        self.unenforced.extend(restricted.into_iter().map(|name| (name, revision)));
        self.pending.extend(changes.hostnames.into_iter().map(|name| (name, revision)));
        if is_first || changes.concerns_all {
            self.all_changed_in = revision;
        }

        let stored = self.codec.encode(&self.stamped(new))?;
        self.stored = StoredTable { bytes: stored.bytes.into(), revision };
        (self.table, self.must_write, self.changed_at) = (new.clone(), true, Some(now));
        Ok(true)
    }

    /// With what the next leader must know of the restrictions that are on their way.
    fn stamped(&self, table: &Arc<Table>) -> Arc<Table> {
        let mut stamped = table.clone();
        for (name, &revision) in self.unenforced.iter().filter(|(name, _)| table.hosts.contains_key(name)) {
            Arc::make_mut(&mut stamped).hosts.entry(name.clone()).or_default().restricted_at = Some(revision);
        }
        stamped
    }

    /// `revisions` has one for each pod that runs. A pod that starts later mounts what is written.
    pub fn confirm(&mut self, revisions: impl Iterator<Item = u64>) {
        let written = self.written.unwrap_or_default();
        self.confirmed = self.confirmed.max(revisions.fold(written, u64::min));
        self.pending.retain(|_, revision| *revision > self.confirmed);
        let enforced = self.unenforced.extract_if(.., |_, revision| *revision <= self.confirmed).count();
        // A stamp that stayed in the Secret would have the next leader close its hostname if any pod were slow.
        if enforced > 0
            && let Ok(stored) = self.codec.encode(&self.stamped(&self.table))
        {
            (self.stored.bytes, self.must_write) = (stored.bytes.into(), true);
        }
    }

    pub fn is_pending(&self, name: Option<&Hostname>) -> bool {
        self.all_changed_in > self.confirmed || (!self.pending.is_empty() && self.pending.contains_key(&name.cloned()))
    }
}

/// What differs between two tables.
#[derive(Default)]
struct Changes {
    concerns_all: bool,
    /// None stands for the routes that name no hostname.
    hostnames: BTreeSet<Option<Hostname>>,
    /// Those at which the new table keeps out someone whom the old one lets in.
    restricted: BTreeSet<Hostname>,
}

impl Changes {
    fn between(old: &Table, new: &Table) -> Self {
        let settings = |table: &Table| (table.listeners.clone(), table.has_cluster_address, table.requires_login);
        let mut changes = Self { concerns_all: settings(old) != settings(new), ..Self::default() };
        for (name, host) in new.hosts.iter().filter(|(name, host)| old.hosts.get(name) != Some(host)) {
            changes.hostnames.insert(Some(name.clone()));
            let Some(last) = old.host(name) else { continue };
            let has_new_login =
                host.login.is_some() && (last.login.is_none() || (last.audience.is_some() && host.audience.is_none()));
            let has_lost_a_namespace =
                old.hosts.contains_key(name) && last.namespaces.iter().any(|it| !host.namespaces.contains(it));
            if last.is_public && !host.namespaces.is_empty() && (has_new_login || has_lost_a_namespace) {
                changes.restricted.insert(name.clone());
            }
        }
        changes.hostnames.extend(old.hosts.keys().filter(|name| !new.hosts.contains_key(name)).cloned().map(Some));

        let (removed, added) = (only_in(old, new), only_in(new, old));
        for (identity, routes) in &removed {
            let gone = routes.iter().filter(|route| added.get(identity).is_none_or(|added| !added.contains(route)));
            changes.hostnames.extend(gone.flat_map(|route| reach(route, old)));
        }
        for (identity, routes) in &added {
            let versions = removed.get(identity).map_or(&[][..], Vec::as_slice);
            for route in routes.iter().filter(|route| !versions.contains(route)) {
                let reached = reach(route, new);
                let is_restricted = |name: &&Hostname| restricts_more(route, versions, name);
                changes.restricted.extend(reached.iter().flatten().filter(is_restricted).cloned());
                changes.hostnames.extend(reached);
            }
        }
        changes
    }
}

/// The routes that one table does not share with another, by their namespace and name.
fn only_in<'a>(table: &'a Table, other: &Table) -> HashMap<(&'a str, &'a str), Vec<&'a Route>> {
    let shared: HashSet<*const Route> = other.routes.iter().map(Arc::as_ptr).collect();
    let mut routes: HashMap<(&str, &str), Vec<&Route>> = HashMap::new();
    for route in table.routes.iter().filter(|route| !shared.contains(&Arc::as_ptr(route))) {
        routes.entry((&route.namespace, &route.name)).or_default().push(route);
    }
    routes
}

/// The hostnames at which a route may answer.
fn reach(route: &Route, table: &Table) -> BTreeSet<Option<Hostname>> {
    let mut reached: BTreeSet<Option<Hostname>> = route.attachments.iter().map(|(_, name)| name.clone()).collect();
    for broad in reached.clone().iter().filter(|name| name.as_ref().is_none_or(Hostname::is_wildcard)) {
        let own =
            table.hosts.iter().filter(|(_, host)| host.namespaces.contains(&route.namespace)).map(|(name, _)| name);
        reached.extend(own.filter(|name| broad.as_ref().is_none_or(|broad| broad.covers(name))).cloned().map(Some));
    }
    reached
}

/// Whether a route keeps out someone at a hostname whom none of its last versions did.
fn restricts_more(route: &Route, versions: &[&Route], name: &Hostname) -> bool {
    let is_here = |old: &&&Route| old.attachments.iter().any(|(_, it)| it.as_ref().is_none_or(|it| it.covers(name)));
    let was_as_strict = |wanted: &Match, is_closed: bool| {
        versions.iter().filter(is_here).any(|old| {
            let mut rules = old.rules.iter().filter(|rule| rule.matches.contains(wanted));
            rules.any(|rule| rule.is_closed() || (!is_closed && (route.guard.is_none() || route.guard == old.guard)))
        })
    };
    route
        .rules
        .iter()
        .any(|rule| rule.matches.iter().any(|it| it.is_restricted && !was_as_strict(it, rule.is_closed())))
}
