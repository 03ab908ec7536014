//! Keeps a table within what a Secret holds and a router can afford. The namespace that takes the
//! most gives way, newest route first.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
};

use super::Key;
use crate::{
    resource::Hostname,
    table::{Codec, Host, Route, Rule, Stored, Table},
};

/// A match counts once for each hostname and listener of its route.
const MAX_MATCHES: usize = 500_000;
const MAX_PATTERNS: usize = 2000;

/// Returns what is to be stored, and the routes that were left out.
pub fn fit(table: &Table, codec: &mut Codec) -> io::Result<(Vec<u8>, BTreeSet<Key>)> {
    let (mut table, mut evicted) = (Cow::Borrowed(table), BTreeSet::new());
    loop {
        let stored = codec.encode(&table)?;
        if share(table.routes.iter(), &stored) <= 1.0 {
            return Ok((stored.bytes, evicted));
        }
        let Some((namespace, count)) = heaviest(&table)? else {
            return Err(io::Error::other("the listeners' certificates and the hostnames do not fit in one Secret"));
        };
        let (table, mut seen, kept) = (table.to_mut(), 0, count - count.div_ceil(10));
        let is_evicted = |route: &mut Arc<Route>| {
            seen += usize::from(route.namespace == namespace);
            route.namespace == namespace && seen > kept
        };
        for route in table.routes.extract_if(.., is_evicted) {
            // Another route would serve what this one kept closed.
            if route.matches().any(|it| it.is_restricted) {
                let is_reached = |name: &Hostname| {
                    let mut own = route.attachments.iter().map(|(_, own)| own);
                    own.any(|own| own.as_ref().is_none_or(|own| name.covers(own)))
                };
                let hosts = table.hosts.iter_mut().filter(|(_, host)| host.namespaces.contains(&namespace));
                hosts.filter(|(name, _)| is_reached(name)).for_each(|(_, host)| host.is_public = false);
            }
            evicted.insert(Key { namespace: route.namespace.clone(), name: route.name.clone() });
        }
        let (authorities, named) = (authorities(table.routes.iter()), hostnames(table, &namespace));
        table.authorities.retain(|key, _| authorities.contains(key));
        let is_orphan = |(name, host): &(&Hostname, &Host)| {
            host.namespaces == [namespace.clone()] && !named.contains(name.as_str())
        };
        let orphans: Vec<Hostname> = table.hosts.iter().filter(is_orphan).map(|(name, _)| name.clone()).collect();
        orphans.into_iter().for_each(|name| close(&mut table.hosts, name));
    }
}

/// A hostname with no entry is its wildcard's, or else any route's. So it loses its entry only if that does no harm.
fn close(hosts: &mut BTreeMap<Hostname, Host>, name: Hostname) {
    let Some(host) = hosts.remove(&name) else { return };
    let above = name.wildcards_above().find_map(|wildcard| hosts.get(&wildcard));
    if host.is_public && above.is_none_or(|above| above.login != host.login) {
        hosts.insert(name, Host::default());
    }
}

/// With how many routes it has.
fn heaviest(table: &Table) -> io::Result<Option<(Arc<str>, usize)>> {
    let mut namespaces: BTreeMap<&Arc<str>, Vec<&Arc<Route>>> = BTreeMap::new();
    table.routes.iter().for_each(|route| namespaces.entry(&route.namespace).or_default().push(route));
    let mut hosts: BTreeMap<Option<&Arc<str>>, Vec<(&Hostname, &Host)>> = BTreeMap::new();
    table.hosts.iter().for_each(|entry| hosts.entry(entry.1.namespaces.first()).or_default().push(entry));
    let mut shares = Vec::new();
    for (namespace, routes) in namespaces {
        let named = authorities(routes.iter().copied());
        let pems: Vec<&Arc<str>> = named.iter().filter_map(|key| table.authorities.get(key)).collect();
        let stored = Stored::of(&(&routes, pems, hosts.get(&Some(namespace))))?;
        shares.push((share(routes.iter().copied(), &stored), namespace.clone(), routes.len()));
    }
    Ok(shares.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, namespace, count)| (namespace, count)))
}

/// Of the limit that they come nearest to.
fn share<'a>(routes: impl Iterator<Item = &'a Arc<Route>> + Clone, stored: &Stored) -> f64 {
    let used = [
        (stored.bytes.len(), Table::MAX_STORED_BYTES),
        (stored.json_length, Table::MAX_JSON_BYTES),
        (routes.clone().map(|route| route.attachments.len() * route.matches().count()).sum(), MAX_MATCHES),
        (routes.flat_map(|route| route.rules.iter()).map(Rule::patterns).sum(), MAX_PATTERNS),
    ];
    used.into_iter().map(|(used, most)| used as f64 / most as f64).fold(0.0, f64::max)
}

fn authorities<'a>(routes: impl Iterator<Item = &'a Arc<Route>>) -> BTreeSet<String> {
    routes
        .flat_map(|route| route.destinations.iter().flatten())
        .filter_map(|to| to.tls.as_ref()?.authority.clone())
        .collect()
}

fn hostnames(table: &Table, namespace: &Arc<str>) -> BTreeSet<String> {
    let attachments = table.routes.iter().filter(|route| route.namespace == *namespace).flat_map(|it| &it.attachments);
    attachments.filter_map(|(_, name)| Some(name.as_ref()?.to_string())).collect()
}
