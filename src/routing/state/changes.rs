//! Which hostnames a new table changes, and which of them it restricts.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use crate::{
    resource::Hostname,
    table::{Match, Route, Table},
};

#[derive(Default)]
pub struct Changes {
    /// Whether something has changed that every hostname depends on, such as a listener.
    pub concerns_all: bool,
    /// None stands for the routes that name no hostname.
    pub hostnames: BTreeSet<Option<Hostname>>,
    /// The hostnames at which the new table keeps out a visitor whom the old table lets in.
    pub restricted: BTreeSet<Hostname>,
}

impl Changes {
    pub fn between(old: &Table, new: &Table) -> Self {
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

/// Whether a route keeps out a visitor at a hostname whom its last versions let in.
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
