//! Compares two routing tables. The caller waits for the pods to confirm a restricted hostname, and purges
//! Cloudflare's cache of a stale one.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use crate::{
    resource::Hostname,
    table::{Match, Route, Rule, Table},
};

#[derive(Default)]
pub struct Changes {
    /// Whether something has changed that every hostname depends on, such as a listener.
    pub concerns_all: bool,
    /// None stands for the routes that name no hostname.
    pub hostnames: BTreeSet<Option<Hostname>>,
    /// The hostnames at which the new table keeps out a visitor whom the old table lets in.
    pub restricted: BTreeSet<Hostname>,
    /// The hostnames whose cached responses are no longer safe: the restricted ones, and those at which some URL has
    /// ceased to give everyone the same answer.
    pub stale: BTreeSet<Hostname>,
    /// The hostnames that only the old table serves.
    pub departed: BTreeSet<Hostname>,
    /// The hostnames that only the new table serves.
    pub arrived: BTreeSet<Hostname>,
}

impl Changes {
    pub fn between(old: &Table, new: &Table) -> Self {
        let settings = |table: &Table| (table.listeners.clone(), table.has_cluster_address, table.requires_login);
        let mut changes = Self { concerns_all: settings(old) != settings(new), ..Self::default() };
        for (name, host) in new.hosts.iter().filter(|(name, host)| old.hosts.get(name) != Some(host)) {
            changes.hostnames.insert(Some(name.clone()));
            // The hostname's old entry, or else that of the wildcard which served the hostname.
            let Some(last) = old.host(name) else { continue };
            // A hostname's login admits no one while its Access audience is unknown.
            let has_new_login =
                host.login.is_some() && (last.login.is_none() || (last.audience.is_some() && host.audience.is_none()));
            // A path with no audience is exempt from the login.
            let has_lost_an_exemption = host.login.is_some()
                && last.path_logins.iter().any(|it| it.audience.is_none() && !host.path_logins.contains(it));
            // The routes of a namespace that has lost the hostname must stop answering there.
            let has_lost_a_namespace =
                old.hosts.contains_key(name) && last.namespaces.iter().any(|it| !host.namespaces.contains(it));
            if last.is_public
                && !host.namespaces.is_empty()
                && (has_new_login || has_lost_an_exemption || has_lost_a_namespace)
            {
                changes.restricted.insert(name.clone());
            }
        }
        changes.hostnames.extend(old.hosts.keys().filter(|name| !new.hosts.contains_key(name)).cloned().map(Some));
        let serves = |table: &Table, name: &Hostname| {
            table.hosts.get(name).is_some_and(|host| host.is_public && !host.namespaces.is_empty())
        };
        let moved = changes.hostnames.iter().flatten().filter(|name| serves(old, name) != serves(new, name));
        (changes.departed, changes.arrived) = moved.cloned().partition(|name| serves(old, name));

        let (removed, added) = (only_in(old, new), only_in(new, old));
        for (identity, routes) in &removed {
            let gone = routes.iter().filter(|route| added.get(identity).is_none_or(|added| !added.contains(route)));
            changes.hostnames.extend(gone.flat_map(|route| reach(route, old)));
        }
        for (identity, routes) in &added {
            let versions = removed.get(identity).map_or(&[][..], Vec::as_slice);
            for route in routes.iter().filter(|route| !versions.contains(route)) {
                let reached = reach(route, new);
                // A route from a namespace that does not hold the hostname answers nothing there, so it changes nothing
                // for that hostname's visitors.
                let answers = |name: &&Hostname| {
                    name.is_wildcard() || new.host(name).is_none_or(|host| host.namespaces.contains(&route.namespace))
                };
                let served = || reached.iter().flatten().filter(answers);
                changes.restricted.extend(served().filter(|name| restricts_more(route, versions, name)).cloned());
                changes.stale.extend(served().filter(|name| varies_more(route, versions, name)).cloned());
                changes.hostnames.extend(reached);
            }
        }
        changes.stale.extend(changes.restricted.iter().cloned());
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

/// Whether a route keeps out a visitor at a hostname whom `versions`, the old table's routes of that name, let in.
fn restricts_more(route: &Route, versions: &[&Route], name: &Hostname) -> bool {
    let is_here = |old: &&&Route| reaches(old, name);
    let was_as_strict = |wanted: &Match, new: &Rule| {
        versions.iter().filter(is_here).any(|old| {
            // A guard is a password or an address list. Dropping one is no restriction.
            let has_no_new_guard = route.guard.is_none() || route.guard == old.guard;
            let has_same_checks = |rule: &Rule| has_no_new_guard && asks_no_more((route, new), (old, rule));
            let mut rules = old.rules.iter().filter(|rule| rule.matches.contains(wanted));
            rules.any(|rule| rule.is_closed() || (!new.is_closed() && has_same_checks(rule)))
        })
    };
    route.rules.iter().any(|rule| rule.matches.iter().any(|it| it.is_restricted && !was_as_strict(it, rule)))
}

/// Whether each question that a rule puts to an authentication service is one that its last version put too.
fn asks_no_more((route, rule): (&Route, &Rule), (old_route, old_rule): (&Route, &Rule)) -> bool {
    route.forward_auths(rule).all(|question| old_route.forward_auths(old_rule).any(|old| old == question))
}

/// Whether a route forbids cached files for some request at a hostname, and its last versions did not.
fn varies_more(route: &Route, versions: &[&Route], name: &Hostname) -> bool {
    let old_rules = || versions.iter().filter(|old| reaches(old, name)).flat_map(|old| old.rules.iter());
    let is_new = |rule: &Rule| !old_rules().any(|old| old.matches == rule.matches && old.forbids_cached_files());
    route.rules.iter().any(|rule| rule.forbids_cached_files() && is_new(rule))
}

fn reaches(route: &Route, name: &Hostname) -> bool {
    route.attachments.iter().any(|(_, attached)| attached.as_ref().is_none_or(|attached| attached.covers(name)))
}
