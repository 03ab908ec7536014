//! Which hostnames a wildcard's record serves, and which need their own.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use serde_json::json;

use super::{
    departures::Departure,
    hostnames::{Entry, Hostnames, Record},
    inputs::Inputs,
};
use crate::{
    resource::{Dns, Hostname, HostnameStatus, Problem, Reason, RouterHostname, RouterSpec},
    routing::model::Login,
};

/// Of the hostnames and logins in a Tunnel, which must also hold their status.
const MAX_SPEC_BYTES: usize = 400 << 10;
/// How many records one rival can make a Gateway spend.
const MAX_CONTESTED: usize = 10;

/// Returns the hostnames for the Tunnel's `spec.router`.
pub fn choose(
    inputs: &Inputs,
    hostnames: &mut Hostnames,
    departures: &BTreeMap<Hostname, Departure>,
) -> Vec<RouterHostname> {
    if inputs.parent.router.is_none() {
        return Vec::new();
    }
    let records = Records { inputs, last: inputs.last_recorded(), statuses: inputs.statuses() };
    if inputs.parent.is_a_gateway() {
        records.cover(hostnames);
        records.keep_former_wildcards(hostnames);
    }
    let mut recorded = records.share_room(hostnames);
    let kept = departures.iter().filter(|(_, departure)| departure.keeps_claim());
    let kept = kept.filter_map(|(name, _)| records.last.get(name).filter(|_| !hostnames.all.contains_key(name)));
    recorded.extend(kept.map(|&entry| entry.clone()).take(RouterSpec::MAX_HOSTNAMES.saturating_sub(recorded.len())));
    recorded.sort_by(|a, b| a.name.cmp(&b.name));
    recorded
}

type Member<'a> = (&'a Hostname, &'a mut Entry);

struct Records<'a> {
    inputs: &'a Inputs<'a>,
    /// What the Tunnel has been asked for.
    last: BTreeMap<&'a Hostname, &'a RouterHostname>,
    statuses: BTreeMap<&'a Hostname, &'a HostnameStatus>,
}

impl Records<'_> {
    fn cover(&self, hostnames: &mut Hostnames) {
        let contested = self.contested(hostnames);
        let Hostnames { all, wildcards, default_login, .. } = hostnames;
        // DNS stops using a wildcard for all names around one that has a record.
        let mut branches: HashMap<(&Hostname, &str), Vec<Member>> = HashMap::with_capacity(all.len());
        for (name, entry) in all.iter_mut().filter(|(name, it)| !wildcards.contains(name) && it.refusal.is_none()) {
            if let Some(wildcard) = name.narrowest_of(&*wildcards) {
                branches.entry((wildcard, branch(name, wildcard))).or_default().push((name, entry));
            }
        }

        for ((wildcard, _), mut members) in branches {
            // Access's wildcard stands for one label.
            let needs_a_login = |name: &Hostname, entry: &Entry| {
                entry.login != *default_login || (entry.login.is_some() && name.wildcard().as_ref() != Some(wildcard))
            };
            let is_contested = matches!(&members[..], [(name, _)] if contested.contains(name));
            let needs_a_record =
                |(name, entry): &Member| needs_a_login(name, entry) || self.needs_its_own(name, wildcard);
            if !is_contested && !members.iter().any(needs_a_record) {
                members.into_iter().for_each(|(_, entry)| entry.record = Record::Wildcard(wildcard.clone()));
                continue;
            }
            let relies_on_wildcard = |name: &Hostname| self.inputs.was_public(name) && self.is_on_its_way(name);
            if members.iter().any(|(name, entry)| !needs_a_login(name, entry) && relies_on_wildcard(name)) {
                let new_logins = members.iter_mut().filter(|(name, entry)| needs_a_login(name, entry));
                new_logins
                    .filter(|(name, _)| !self.last.contains_key(name))
                    .for_each(|(_, entry)| entry.record = Record::Postponed);
            }
        }
    }

    /// After a restore from Git, only a record of its own tells who held one of these.
    fn contested(&self, hostnames: &Hostnames) -> BTreeSet<Hostname> {
        let mut by_rival: BTreeMap<&str, Vec<&Hostname>> = BTreeMap::new();
        for (name, rival) in hostnames.rivals() {
            by_rival.entry(rival).or_default().push(name);
        }
        let of_other_tunnels = self.inputs.claims.contested.iter().collect();
        let lists = by_rival.into_values().chain([of_other_tunnels]);
        lists.flat_map(|names| names.into_iter().take(MAX_CONTESTED)).cloned().collect()
    }

    /// A record goes only once the wildcard's is known to serve, and stays if it stands in for the admin's.
    fn needs_its_own(&self, name: &Hostname, wildcard: &Hostname) -> bool {
        let claims = self.inputs.claims;
        let must_stay = || {
            !self.is_current(wildcard)
                || !self.is_served(wildcard)
                || !claims.requests.contains_key(name)
                || self.statuses.get(name).is_some_and(|status| !status.replaced.is_empty())
        };
        claims.shadowed.contains(name) || (self.last.contains_key(name) && must_stay())
    }

    /// A wildcard that no listener has any more stays until the names that it served have their records.
    fn keep_former_wildcards(&self, hostnames: &mut Hostnames) {
        for former in self.last.keys().filter(|name| name.is_wildcard() && self.is_served(name)) {
            let mut below = hostnames.all.iter().filter(|(name, it)| former.covers(name) && it.record == Record::Own);
            if !hostnames.all.contains_key(former)
                && below
                    .any(|(name, it)| it.refusal.is_none() && self.inputs.was_public(name) && self.is_on_its_way(name))
            {
                hostnames.take_wildcard(self.inputs, former);
            }
        }
    }

    /// Those that have a record keep the room that they had. Namespaces take turns at what is left.
    fn share_room(&self, hostnames: &mut Hostnames) -> Vec<RouterHostname> {
        let (last, size) = (&self.last, |entry: &RouterHostname| json!(entry).to_string().len());
        // The controller refuses a name of any other parent by itself, and says why.
        let is_claimed = |entry: &Entry| entry.refusal.is_none() || !self.inputs.parent.is_a_gateway();
        let needy = hostnames.all.iter_mut().filter(|(_, entry)| entry.record == Record::Own && is_claimed(entry));
        let mut needy: Vec<(usize, &Hostname, &mut Entry)> = needy.map(|(name, entry)| (0, name, entry)).collect();
        needy.sort_by_key(|(_, name, _)| !last.contains_key(name));
        let mut counts: BTreeMap<Option<Arc<str>>, usize> = BTreeMap::new();
        for (turn, _, entry) in &mut needy {
            let count = counts.entry(entry.namespaces.first().cloned()).or_default();
            (*turn, *count) = (*count, *count + 1);
        }
        needy.sort_by_key(|(turn, name, _)| (!last.contains_key(name), !name.is_wildcard(), *turn));

        let quota = self.inputs.config.settings.max_hostnames_per_namespace.map_or(usize::MAX, |limit| limit as usize);
        let mut bytes: usize = needy.iter().filter_map(|(_, name, _)| Some(size(last.get(name)?))).sum();
        let mut recorded = Vec::new();
        for (turn, name, entry) in needy {
            let had = last.get(name).copied();
            // While a login cannot be read, Cloudflare is left as it is.
            let wanted = match (&entry.login, had) {
                (Some(Login::Unreadable(_)), None) => continue,
                (Some(Login::Unreadable(_)), Some(had)) => had.clone(),
                (login, _) => RouterHostname {
                    name: name.clone(),
                    access: login.as_ref().and_then(Login::access).cloned(),
                    dns: entry.has_manual_dns.then_some(Dns::Manual),
                },
            };
            bytes -= had.map_or(0, size);
            let message = if had.is_none() && turn >= quota && self.inputs.parent.is_a_gateway() {
                let remedy = "remove one, or ask the admin to raise maxHostnamesPerNamespace";
                format!("{name} would pass its namespace's limit of {quota} hostnames: {remedy}")
            } else if recorded.len() >= RouterSpec::MAX_HOSTNAMES || bytes + size(&wanted) > MAX_SPEC_BYTES {
                let remedy = "put the name below a Gateway's wildcard listener, with no login of its own";
                format!("the Tunnel has no room for a record of {name}: {remedy}")
            } else {
                bytes += size(&wanted);
                recorded.push(wanted);
                continue;
            };
            entry.refusal = Some(Problem::new(Reason::QuotaExceeded, message));
        }
        recorded
    }

    /// Whether the status speaks of a record that is meant to stay. It also lists one that is being deleted.
    fn is_current(&self, name: &Hostname) -> bool {
        self.last.contains_key(name) && self.inputs.tunnel.is_some_and(|tunnel| tunnel.is_observed())
    }

    fn is_served(&self, name: &Hostname) -> bool {
        self.statuses.get(name).is_some_and(|status| status.published && status.reason.is_none())
    }

    /// Whether a hostname has no record of its own yet, and nothing is known to keep it from getting one.
    fn is_on_its_way(&self, name: &Hostname) -> bool {
        let is_coming =
            |status: &&HostnameStatus| status.problem().map_or(!status.published, |it| it.reason.is_passing());
        !self.is_current(name) || self.statuses.get(name).is_none_or(is_coming)
    }
}

/// The label of the name that comes just before the wildcard's domain.
fn branch<'a>(name: &'a Hostname, wildcard: &Hostname) -> &'a str {
    let below = name.as_str().strip_suffix(wildcard.as_str().trim_start_matches('*')).unwrap_or_default();
    below.rsplit('.').next().unwrap_or(below)
}
