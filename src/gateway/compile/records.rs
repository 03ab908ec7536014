//! Which hostnames a wildcard's record serves, and which need their own.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde_json::json;

use super::{
    inputs::Inputs,
    names::{Name, Names},
};
use crate::{
    resource::{Hostname, Problem, Reason, RouterHostname, RouterSpec},
    sidecar::Login,
};

/// Of the hostnames and logins in a Tunnel, which must also hold their status.
const MAX_SPEC_BYTES: usize = 400 << 10;

type Member<'a> = (&'a Hostname, &'a mut Name);

pub fn choose(names: &mut Names, inputs: &Inputs) {
    cover(names, inputs);
    keep_former_wildcards(names, inputs);
    names.recorded = record(names, inputs);
}

fn cover(names: &mut Names, inputs: &Inputs) {
    let (recorded, standings, wildcards) = (inputs.last_recorded(), inputs.standings, &names.wildcards);
    // DNS stops using a wildcard for all names around one that has a record.
    let mut branches: BTreeMap<(&Hostname, Option<Hostname>), Vec<Member>> = BTreeMap::new();
    for (name, entry) in names.all.iter_mut().filter(|(name, it)| !wildcards.contains(name) && it.refusal.is_none()) {
        if let Some(wildcard) = name.narrowest_of(wildcards) {
            branches.entry((wildcard, branch(name, wildcard))).or_default().push((name, entry));
        }
    }
    for ((wildcard, _), mut members) in branches {
        // Access's wildcard stands for one label.
        let needs_a_login = |name: &Hostname, entry: &Name| {
            entry.login != names.default_login || (entry.login.is_some() && name.wildcard().as_ref() != Some(wildcard))
        };
        // A record goes only once the wildcard's is known to serve, and stays if it stands in for the admin's.
        let keeps_its_record = |name: &Hostname| {
            !is_current(inputs, &recorded, wildcard)
                || !is_served(inputs, wildcard)
                || !standings.tenants.contains_key(name)
                || inputs.told(name).is_some_and(|told| !told.replaced.is_empty())
        };
        let relies_on_it = |(name, entry): &&Member| {
            !needs_a_login(name, entry) && inputs.was_public(name) && !recorded.contains_key(name)
        };
        let reliant: BTreeSet<Arc<str>> =
            members.iter().filter(relies_on_it).filter_map(|(_, entry)| entry.namespaces.first().cloned()).collect();
        let mut has_a_record = false;
        for (name, entry) in &mut members {
            let (is_recorded, needs_a_login) = (recorded.contains_key(name), needs_a_login(name, entry));
            if needs_a_login && !is_recorded && reliant.iter().any(|other| !entry.namespaces.contains(other)) {
                let message = format!(
                    "a record for the login of {name} would take {wildcard} from another namespace's names around it: choose another name"
                );
                entry.refusal = Some(Problem::new(Reason::DnsConflict, message));
            } else {
                has_a_record |=
                    needs_a_login || standings.shadowed.contains(name) || (is_recorded && keeps_its_record(name));
            }
        }
        for (_, entry) in members.into_iter().filter(|(_, entry)| !has_a_record && entry.refusal.is_none()) {
            entry.wildcard = Some(wildcard.clone());
        }
    }
}

/// A wildcard that no listener has any more stays until the names that it served have their records.
fn keep_former_wildcards(names: &mut Names, inputs: &Inputs) {
    let recorded = inputs.last_recorded();
    let is_on_its_way = |name: &Hostname| {
        !is_current(inputs, &recorded, name)
            || inputs.told(name).is_none_or(|told| told.problem().map_or(!told.published, |it| it.reason.is_passing()))
    };
    for former in recorded.keys().filter(|name| name.is_wildcard() && is_served(inputs, name)) {
        let mut below = names.all.iter().filter(|(name, it)| former.covers(name) && it.wildcard.is_none());
        if !names.all.contains_key(former)
            && below.any(|(name, it)| it.refusal.is_none() && inputs.was_public(name) && is_on_its_way(name))
        {
            names.take_wildcard(inputs, former);
        }
    }
}

/// Those that have a record keep the room that they had. Namespaces take turns at what is left.
fn record(names: &mut Names, inputs: &Inputs) -> Vec<RouterHostname> {
    let (last, size) = (inputs.last_recorded(), |entry: &RouterHostname| json!(entry).to_string().len());
    let mut needy: Vec<(usize, &Hostname, &mut Name)> = names
        .all
        .iter_mut()
        .filter(|(_, it)| it.wildcard.is_none() && it.refusal.is_none())
        .map(|(name, it)| (0, name, it))
        .collect();
    needy.sort_by_key(|(_, name, _)| !last.contains_key(name));
    let mut counts: BTreeMap<Option<Arc<str>>, usize> = BTreeMap::new();
    for (turn, _, entry) in &mut needy {
        let count = counts.entry(entry.namespaces.first().cloned()).or_default();
        (*turn, *count) = (*count, *count + 1);
    }
    needy.sort_by_key(|(turn, name, _)| (!last.contains_key(name), !name.is_wildcard(), *turn));

    let quota = inputs.config.settings.max_hostnames_per_namespace.map_or(usize::MAX, |limit| limit as usize);
    let mut bytes: usize = needy.iter().filter_map(|(_, name, _)| Some(size(last.get(name)?))).sum();
    let mut recorded = Vec::new();
    for (turn, name, entry) in needy {
        let had = last.get(name).copied();
        // While an annotation cannot be read, Cloudflare is left as it is.
        let wanted = match (&entry.login, had) {
            (Some(Login::Unreadable(_)), None) => continue,
            (Some(Login::Unreadable(_)), Some(had)) => had.clone(),
            (login, _) => RouterHostname {
                name: name.clone(),
                access: login.as_ref().and_then(Login::access).cloned(),
                dns: None,
            },
        };
        bytes -= had.map_or(0, size);
        let message = if had.is_none() && turn >= quota {
            format!(
                "{name} would pass its namespace's limit of {quota} hostnames: remove one, or ask the admin to raise maxHostnamesPerNamespace"
            )
        } else if recorded.len() >= RouterSpec::MAX_HOSTNAMES || bytes + size(&wanted) > MAX_SPEC_BYTES {
            format!(
                "the Gateway has no room for a record of {name}: put the name below a wildcard listener, with no login of its own"
            )
        } else {
            bytes += size(&wanted);
            recorded.push(wanted);
            continue;
        };
        entry.refusal = Some(Problem::new(Reason::QuotaExceeded, message));
    }
    recorded.sort_by(|a, b| a.name.cmp(&b.name));
    recorded
}

/// Whether the status speaks of a record that is meant to stay. It also lists one that is being deleted.
fn is_current(inputs: &Inputs, recorded: &BTreeMap<&Hostname, &RouterHostname>, name: &Hostname) -> bool {
    recorded.contains_key(name) && inputs.tunnel.is_some_and(|tunnel| tunnel.is_observed())
}

fn is_served(inputs: &Inputs, name: &Hostname) -> bool {
    inputs.told(name).is_some_and(|told| told.published && told.reason.is_none())
}

/// The name's ancestor that is one label below the wildcard's domain.
fn branch(name: &Hostname, wildcard: &Hostname) -> Option<Hostname> {
    name.lineage().take_while(|above| wildcard.covers(above)).last()
}
