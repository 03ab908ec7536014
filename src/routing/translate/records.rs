//! Which hostnames a wildcard's record serves, and which need their own.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use serde_json::json;

use super::{
    departures::Departure,
    hostnames::{Assignment, Hostnames, Record},
    inputs::Inputs,
};
use crate::{
    resource::{Dns, Hostname, HostnameStatus, Problem, Reason, RouterHostname, RouterSpec},
    routing::model::Login,
};

/// The limit on the hostnames and logins in a Tunnel's spec. The object must also have room for their status.
const MAX_SPEC_BYTES: usize = 400 << 10;
/// The limit on the DNS records that one rival namespace can make a Gateway spend.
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
    let mut recorded = records.allot_records(hostnames);
    let kept = departures.iter().filter(|(_, departure)| departure.keeps_claim());
    let kept = kept.filter_map(|(name, _)| records.last.get(name).filter(|_| !hostnames.all.contains_key(name)));
    recorded.extend(kept.map(|&listed| listed.clone()).take(RouterSpec::MAX_HOSTNAMES.saturating_sub(recorded.len())));
    recorded.sort_by(|a, b| a.name.cmp(&b.name));
    recorded
}

type Member<'a> = (&'a Hostname, &'a mut Assignment);

struct Records<'a> {
    inputs: &'a Inputs<'a>,
    /// The hostnames that the Tunnel's spec has now.
    last: BTreeMap<&'a Hostname, &'a RouterHostname>,
    statuses: BTreeMap<&'a Hostname, &'a HostnameStatus>,
}

impl Records<'_> {
    /// Marks the hostnames that a listener's wildcard record can serve.
    fn cover(&self, hostnames: &mut Hostnames) {
        let contested = self.contested(hostnames);
        let Hostnames { all, wildcards, .. } = hostnames;
        // DNS stops using a wildcard for a whole branch once any name in the branch has a record.
        let mut branches: HashMap<(&Hostname, &str), Vec<Member>> = HashMap::with_capacity(all.len());
        for (name, assignment) in all.iter_mut().filter(|(name, it)| !wildcards.contains(name) && it.refusal.is_none())
        {
            if let Some(wildcard) = name.narrowest_of(&*wildcards) {
                branches.entry((wildcard, branch(name, wildcard))).or_default().push((name, assignment));
            }
        }

        for ((wildcard, _), mut members) in branches {
            // An Access application's wildcard covers only one label.
            let needs_a_login = |name: &Hostname, assignment: &Assignment| {
                assignment.login.as_ref() != self.inputs.outer_login(wildcard)
                    || !assignment.exemptions.granted.is_empty()
                    || (assignment.login.is_some() && name.wildcard().as_ref() != Some(wildcard))
            };
            let is_contested = matches!(&members[..], [(name, _)] if contested.contains(name));
            let needs_a_record =
                |(name, assignment): &Member| needs_a_login(name, assignment) || self.needs_its_own(name, wildcard);
            if !is_contested && !members.iter().any(needs_a_record) {
                for (_, assignment) in members {
                    assignment.record = Record::Wildcard(wildcard.clone());
                }
                continue;
            }
            let relies_on_wildcard = |name: &Hostname| self.inputs.was_public(name) && self.is_on_its_way(name);
            if members.iter().any(|(name, assignment)| !needs_a_login(name, assignment) && relies_on_wildcard(name)) {
                for (name, assignment) in &mut members {
                    if needs_a_login(name, assignment) && !self.last.contains_key(name) {
                        assignment.record = Record::Postponed;
                    }
                }
            }
        }
    }

    /// The hostnames that two namespaces ask for. After a restore from Git, only its own record tells who held one.
    fn contested(&self, hostnames: &Hostnames) -> BTreeSet<Hostname> {
        let mut by_rival: BTreeMap<&str, Vec<&Hostname>> = BTreeMap::new();
        for (name, rival) in hostnames.rivals() {
            by_rival.entry(rival).or_default().push(name);
        }
        let of_other_tunnels = self.inputs.claims.contested.iter().collect();
        let lists = by_rival.into_values().chain([of_other_tunnels]);
        lists.flat_map(|names| names.into_iter().take(MAX_CONTESTED)).cloned().collect()
    }

    /// A hostname's record goes only once the wildcard is known to serve. A handed-over record stays.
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

    /// A wildcard that no listener has any more stays until the hostnames that it served have their own records.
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

    /// A hostname that has a record keeps it. Namespaces take turns at the room that is left in the Tunnel's spec.
    fn allot_records(&self, hostnames: &mut Hostnames) -> Vec<RouterHostname> {
        let last = &self.last;
        let size = |listed: &RouterHostname| json!(listed).to_string().len();
        // For any parent but a Gateway, the controller refuses a hostname by itself and says why.
        let is_claimed = |assignment: &Assignment| assignment.refusal.is_none() || !self.inputs.parent.is_a_gateway();
        let needy = hostnames
            .all
            .iter_mut()
            .filter(|(_, assignment)| assignment.record == Record::Own && is_claimed(assignment));
        let mut needy: Vec<(usize, &Hostname, &mut Assignment)> =
            needy.map(|(name, assignment)| (0, name, assignment)).collect();
        needy.sort_by_key(|(_, name, _)| !last.contains_key(name));
        let mut counts: BTreeMap<Option<Arc<str>>, usize> = BTreeMap::new();
        for (turn, _, assignment) in &mut needy {
            let count = counts.entry(assignment.namespaces.first().cloned()).or_default();
            *turn = *count;
            *count += 1;
        }
        needy.sort_by_key(|(turn, name, _)| (!last.contains_key(name), !name.is_wildcard(), *turn));

        let quota = self.inputs.config.settings.max_hostnames_per_namespace.map_or(usize::MAX, |limit| limit as usize);
        let mut bytes: usize = needy.iter().filter_map(|(_, name, _)| Some(size(last.get(name)?))).sum();
        let mut recorded = Vec::new();
        for (turn, name, assignment) in needy {
            let had = last.get(name).copied();
            // While a login cannot be read, Cloudflare is left as it is.
            let wanted = match (&assignment.login, had) {
                (Some(Login::Unreadable(_)), None) => continue,
                (Some(Login::Unreadable(_)), Some(had)) => had.clone(),
                (login, _) => RouterHostname {
                    name: name.clone(),
                    access: login.as_ref().and_then(Login::access).cloned(),
                    exempt: assignment.exemptions.granted.clone(),
                    dns: assignment.has_manual_dns.then_some(Dns::Manual),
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
            assignment.refusal = Some(Problem::new(Reason::QuotaExceeded, message));
        }
        recorded
    }

    /// Whether the Tunnel's status of the hostname is up to date. The status also lists records that are being deleted.
    fn is_current(&self, name: &Hostname) -> bool {
        self.last.contains_key(name) && self.inputs.tunnel.is_some_and(|tunnel| tunnel.is_observed())
    }

    fn is_served(&self, name: &Hostname) -> bool {
        self.statuses.get(name).is_some_and(|status| status.published && status.reason.is_none())
    }

    /// Whether a hostname has no record of its own yet, and no known problem will keep it from getting one.
    fn is_on_its_way(&self, name: &Hostname) -> bool {
        let is_coming =
            |status: &&HostnameStatus| status.problem().map_or(!status.published, |it| it.reason.is_transient());
        !self.is_current(name) || self.statuses.get(name).is_none_or(is_coming)
    }
}

/// The hostname's last label before the wildcard's domain: `b` for `a.b.example.com` under `*.example.com`.
fn branch<'a>(name: &'a Hostname, wildcard: &Hostname) -> &'a str {
    let below = name.as_str().strip_suffix(wildcard.as_str().trim_start_matches('*')).unwrap_or_default();
    below.rsplit('.').next().unwrap_or(below)
}
