//! Keeps the ledger in step with what a Tunnel wants, and with what its stored status holds.

use std::collections::HashSet;

use crate::{
    cloudflare::Record,
    controller::{
        claims::{Admission, Desk, Ledger, Limits, Pool, Standing, Standings, failed_until},
        config::Config,
        observed::{Marked, TunnelFacts, World},
        time::Now,
    },
    resource::Hostname,
};

pub fn ledger(config: &Config) -> Ledger {
    let (settings, or_none) = (&config.settings, |limit: Option<u32>| limit.map_or(usize::MAX, |limit| limit as usize));
    Ledger::new(Limits {
        per_install: settings.max_tunnels as usize,
        per_namespace: or_none(settings.max_tunnels_per_namespace),
        per_owner: settings.max_active_tunnels as usize,
        hostnames_per_namespace: or_none(settings.max_hostnames_per_namespace),
    })
}

/// Takes what the Tunnel may have, and lets go of the rest. None if it asks for nothing.
///
/// A place is kept for as long as the stored status may name it, so that no two statuses ever hold
/// the same hostname. `is_settled` is whether that status is known, with no write on its way.
pub fn update(
    config: &Config,
    world: &World,
    ledger: &mut Ledger,
    facts: &TunnelFacts,
    is_settled: bool,
    now: Now,
) -> Option<Admission> {
    let (tunnel, status) = (&facts.object, facts.object.state());
    let is_deleted = tunnel.deleted_at().is_some();
    // It stays as the last leader left it.
    if world.awaits_tenants(tunnel) && status.uses_cloudflare && !facts.is_gone {
        return None;
    }
    let asks = !facts.is_gone && !is_deleted && failed_until(tunnel).is_none_or(|until| until <= now.wall);
    let admission = asks.then(|| Desk { config, world, ledger, facts, is_settled }.admit());

    let claims = admission.iter().flat_map(Admission::claims);
    let wanted: HashSet<&Hostname> =
        claims.filter(|claim| !matches!(claim.standing, Standing::Refused(_))).map(|claim| &claim.name).collect();
    let wants = |name: &Hostname| wanted.contains(name);
    let wants_slots = matches!(admission, Some(Admission::Admitted(_) | Admission::Queued(_)));
    let uses_slots = status.uses_cloudflare || !status.hostnames.is_empty() || is_deleted;
    let is_cleaned_up = is_deleted && !tunnel.has_finalizer();
    let keep = |pool: &Pool, held: bool| match pool {
        _ if facts.is_gone => false,
        Pool::Hostname(name) => wants(name) || (held && !is_cleaned_up && (status.holds(name) || !is_settled)),
        _ => wants_slots || (held && (uses_slots || !is_settled)),
    };
    let uid = tunnel.id();
    ledger.retain(&uid, keep);
    ledger.note_wanted(&uid, wants);
    admission
}

/// What a Gateway's translator is told of its tenants. None for any other Tunnel.
pub fn standings(config: &Config, world: &World, facts: &TunnelFacts, admission: &Admission) -> Option<Standings> {
    let tenants = world.tenants.get(&facts.object.id())?.clone();
    let problems = match admission {
        Admission::Queued(problem) | Admission::Refused(problem) => {
            tenants.keys().map(|name| (name.clone(), problem.clone())).collect()
        }
        Admission::Admitted(_) => {
            let unheld = admission.claims().filter_map(|claim| match &claim.standing {
                Standing::Held => None,
                Standing::Waiting(problem) | Standing::Refused(problem) => Some((claim.name.clone(), problem.clone())),
            });
            unheld.collect()
        }
    };
    let (status, wildcards) = (facts.object.state(), tenants.keys().filter(|name| name.is_wildcard()));
    let wildcards: Vec<&Hostname> = wildcards.collect();
    let is_own =
        |record: &Record| record.mark() == facts.mark || facts.tunnel.last().is_some_and(|id| record.serves(id));
    let is_shadowed = |name: &&Hostname| {
        // Until the zone has been read, one that has a record keeps it.
        name.narrowest_of(wildcards.iter().copied()).is_some_and(|wildcard| {
            world.account.is_shadowed(&config.domains, name, wildcard, is_own).unwrap_or_else(|| status.holds(name))
        })
    };
    let shadowed = tenants.keys().filter(is_shadowed).cloned().collect();
    Some(Standings { tenants: tenants.clone(), problems, shadowed })
}
