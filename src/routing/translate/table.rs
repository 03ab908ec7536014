//! Builds the table from the attached routes and the assigned hostnames.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    attach::Attached,
    hostnames::{Assignment, Hostnames},
    inputs::Inputs,
    listeners::CheckedListener,
};
use crate::{
    resource::{Hostname, HostnameStatus, PathLogin, Reason},
    table::{Host, Listener, Match, Rank, Route, Rule, Table},
};

pub fn build(inputs: &Inputs, listeners: &[CheckedListener], routes: &[Arc<Attached>], hostnames: &Hostnames) -> Table {
    let has_cluster_address = inputs.parent.has_cluster_address();
    let mut asking: BTreeMap<usize, BTreeSet<Arc<str>>> = BTreeMap::new();
    for attached in routes {
        let chosen = attached.parents.iter().flat_map(|(_, chosen)| chosen.iter().flatten());
        for &index in chosen.filter(|&&index| listeners[index].is_guest) {
            asking.entry(index).or_default().insert(attached.route.namespace().clone());
        }
    }
    let listeners = listeners.iter().enumerate().filter(|(_, it)| it.place.is_ok()).map(|(index, it)| Listener {
        port: it.spec.port,
        is_https: it.spec.is_https(),
        hostname: it.spec.hostname.clone(),
        certificates: it.certificates.clone().ok().filter(|_| has_cluster_address).unwrap_or_default(),
        namespaces: it.is_guest.then(|| asking.remove(&index).unwrap_or_default()),
    });

    let statuses = inputs.statuses();
    let audiences: BTreeMap<&Hostname, &String> = (inputs.last_recorded().into_keys())
        .filter_map(|name| Some((name, audience(inputs, name, hostnames.all.get(name)?, statuses.get(name).copied())?)))
        .collect();
    let settings = &inputs.config.settings;
    let has_one_for_all = inputs.parent.login.is_some() || settings.default_access().is_some();
    let requires_login = inputs.parent.is_a_gateway() && (settings.require_access || has_one_for_all);
    let host = |(name, assignment): (&Hostname, &Assignment)| {
        let host = Host {
            namespaces: assignment.namespaces.clone(),
            is_public: assignment.refusal.is_none() && is_granted(inputs, name),
            login: assignment.login.as_ref().map(|login| login.id()),
            audience: audiences.get(assignment.recorded_as(name)).map(|&audience| audience.clone()),
            path_logins: path_logins(inputs, name, assignment),
            needs_no_login: requires_login && assignment.login.is_none() && assignment.refusal.is_none(),
            restricted_at: None,
        };
        (name.clone(), host)
    };

    let compiled = routes.iter().map(|attached| &attached.compiled);
    let mut table = Table {
        listeners: listeners.collect(),
        hosts: hostnames.all.iter().map(host).collect(),
        routes: compiled.filter(|route| !route.attachments.is_empty() && !route.rules.is_empty()).cloned().collect(),
        authorities: BTreeMap::new(),
        has_cluster_address,
        requires_login,
        outer_login: outer_login(inputs, hostnames),
        unpurged: BTreeMap::new(),
    };
    for (name, assignment) in hostnames.all.iter().filter(|(_, assignment)| assignment.is_closed) {
        table.routes.extend(assignment.namespaces.first().map(|namespace| closing_route(&table, namespace, name)));
    }
    close_protected_domains(inputs, &mut table);
    table
}

/// A wildcard must not answer for a domain below it that has a login of the admin's.
fn close_protected_domains(inputs: &Inputs, table: &mut Table) {
    for domain in inputs.config.protected_domains() {
        if table.hosts.keys().any(|name| name.is_wildcard() && name.covers(domain)) {
            for name in [domain.clone(), domain.wildcard_below()] {
                table.hosts.entry(name).or_default();
            }
        }
    }
}

/// Empty where the router checks no login.
fn path_logins(inputs: &Inputs, name: &Hostname, assignment: &Assignment) -> Vec<PathLogin> {
    let access = inputs.tunnel.and_then(|tunnel| tunnel.status_or_empty().access.as_ref());
    let of_admin = access.and_then(|access| access.path_logins.get(assignment.recorded_as(name))).into_iter().flatten();
    let exempt = assignment.exemptions.granted.iter().map(|path| PathLogin::exempt(path));
    exempt.chain(of_admin.cloned()).filter(|_| assignment.login.is_some()).collect()
}

/// Routers end their streams when this changes. The change must wait until the new login is in force, or the visitors
/// whom that login keeps out could connect again.
fn outer_login(inputs: &Inputs, hostnames: &Hostnames) -> Option<Arc<str>> {
    let names = hostnames.all.keys().filter(|_| !inputs.parent.is_a_gateway());
    let logins: BTreeSet<Arc<str>> = names.filter_map(|name| Some(inputs.outer_login(name)?.id())).collect();
    let wanted = logins.into_iter().reduce(|all, next| format!("{all} {next}").into())?;
    let is_in_force = inputs.tunnel.is_some_and(|tunnel| {
        tunnel.is_observed()
            && tunnel.status_or_empty().access.as_ref().is_some_and(|access| !access.policy_hash.is_empty())
    });
    let last = inputs.previous.table;
    if is_in_force || last.routes.is_empty() { Some(wanted) } else { last.outer_login.clone() }
}

/// A route that answers 503 to every request at the hostname that no other route takes.
pub fn closing_route(table: &Table, namespace: &Arc<str>, name: &Hostname) -> Arc<Route> {
    Arc::new(Route {
        namespace: namespace.clone(),
        attachments: (0..table.listeners.len()).map(|listener| (listener, Some(name.clone()))).collect(),
        rules: [Rule::withholding(vec![Match { rank: Some(Rank::Last), ..Match::default() }])].into(),
        ..Route::default()
    })
}

/// Adds the certificate authorities that the destinations name. A kept destination finds its own in the last table.
pub fn add_authorities(inputs: &Inputs, routes: &[Arc<Attached>], table: &mut Table) {
    let read = routes.iter().flat_map(|attached| &attached.authorities).map(|pem| (&pem.key, &pem.text));
    let known: BTreeMap<&String, &Arc<str>> = inputs.previous.table.authorities.iter().chain(read).collect();
    let destinations = table.routes.iter().flat_map(|route| route.destinations.iter().flatten());
    let named = destinations.filter_map(|destination| destination.tls.as_ref()?.authority.as_ref());
    table.authorities = named.filter_map(|key| Some((key.clone(), Arc::clone(known.get(key)?)))).collect();
}

/// A hostname that the ledger has not answered for stays as it was.
fn is_granted(inputs: &Inputs, name: &Hostname) -> bool {
    match inputs.claims.requests.contains_key(name) {
        _ if !inputs.parent.is_a_gateway() => true,
        true => !inputs.claims.problems.contains_key(name),
        false => inputs.was_public(name),
    }
}

/// The audience of a hostname's Access tokens, once its login is in force. An application whose hostname has changed
/// holder may still let in the last holder's people, so it counts only once the Tunnel's status confirms it.
fn audience<'a>(
    inputs: &Inputs<'a>,
    name: &Hostname,
    assignment: &Assignment,
    status: Option<&HostnameStatus>,
) -> Option<&'a String> {
    let login = assignment.login.as_ref().filter(|login| login.access().is_some())?.id();
    let access = inputs.tunnel?.status_or_empty().access.as_ref()?;
    let is_enforced = status.and_then(|status| status.reason.as_ref()).is_none_or(|it| *it != Reason::NotEnforced);
    let audience = access.audiences.get(name).filter(|_| is_enforced)?;
    let is_vouched_for = access.logins.get(name).is_some_and(|hash| **hash == *login);
    let is_carried = inputs.previous.table.hosts.get(name).is_some_and(|last| {
        let has_same_holder = last.namespaces.first() == assignment.namespaces.first();
        last.audience.as_ref() == Some(audience) && (last.login.as_ref() == Some(&login) || has_same_holder)
    });
    (is_vouched_for || is_carried).then_some(audience)
}
