//! The ledger's answer to the translator about a Tunnel's hostnames.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    cloudflare::Record,
    controller::{
        claims::{Admission, ClaimState, Ledger},
        config::Config,
        messages::{ClaimRequests, ClaimResults, Names},
        observed::{Marked, TunnelFacts, World},
    },
    resource::{Hostname, Problem, Tunnel},
};

/// None if the translator needs no answer. `admission` is None for a Tunnel that asks for nothing.
pub fn of(
    config: &Config,
    (world, ledger): (&World, &Ledger),
    facts: &TunnelFacts,
    admission: Option<&Admission>,
) -> Option<ClaimResults> {
    let (tunnel, uid) = (&facts.object, facts.object.id());
    if tunnel.spec.local.is_some() {
        return None;
    }
    let Some(admission) = admission else {
        return Some(ClaimResults { names: Some(last_names(config, tunnel)?), ..ClaimResults::default() });
    };
    let mut results = ClaimResults::default();
    if let Admission::Admitted(claims) = admission {
        let generation = tunnel.metadata.generation;
        results.names = Some(Names { generation, base: claims.base.clone(), default: claims.default.clone() });
    }
    if tunnel.spec.router.is_some() {
        results.contested = ledger.contested(&uid).cloned().collect();
    }
    if tunnel.spec.belongs_to_gateway() {
        results.requests = world.claim_requests.get(&uid)?.clone();
        results.problems = problems(&results.requests, admission);
        results.shadowed = shadowed(config, world, facts, &results.requests);
        results.former_holders = former_holders(world, facts);
    }
    Some(results)
}

/// A deleted Tunnel may go on serving until another takes over, under the names that its status has.
fn last_names(config: &Config, tunnel: &Tunnel) -> Option<Names> {
    let status = tunnel.status_or_empty();
    let base = status.base_domain.clone().filter(|_| tunnel.deleted_at().is_some() && tunnel.spec.router.is_none())?;
    let mut choices = config.install.default_hostnames(tunnel, &base).into_iter();
    let default = choices.find(|name| status.hostname(name).is_some()).unwrap_or_else(|| base.clone());
    Some(Names { generation: tunnel.metadata.generation, base, default })
}

fn problems(requests: &ClaimRequests, admission: &Admission) -> BTreeMap<Hostname, Problem> {
    if let Admission::Queued(problem) | Admission::Refused(problem) = admission {
        return requests.keys().map(|name| (name.clone(), problem.clone())).collect();
    }
    let unheld = admission.claims().filter_map(|claim| match &claim.standing {
        ClaimState::Held => None,
        ClaimState::Waiting(problem) | ClaimState::Refused(problem) => Some((claim.name.clone(), problem.clone())),
    });
    unheld.collect()
}

fn shadowed(config: &Config, world: &World, facts: &TunnelFacts, requests: &ClaimRequests) -> BTreeSet<Hostname> {
    let wildcards: Vec<&Hostname> = requests.keys().filter(|name| name.is_wildcard()).collect();
    let is_own =
        |record: &Record| record.mark() == facts.mark || facts.tunnel.last().is_some_and(|id| record.serves(id));
    let is_shadowed = |name: &&Hostname| {
        name.narrowest_of(wildcards.iter().copied()).is_some_and(|wildcard| {
            // Until the zone has been read, a hostname that has a record keeps it.
            let known = world.account.is_shadowed(&config.domains, name, wildcard, is_own);
            known.unwrap_or_else(|| facts.object.status_or_empty().holds(name))
        })
    };
    requests.keys().filter(is_shadowed).cloned().collect()
}

fn former_holders(world: &World, facts: &TunnelFacts) -> BTreeMap<Hostname, String> {
    let zones = world.account.records.values();
    let records = zones.flat_map(|records| records.names_marked(&facts.mark).filter_map(|name| records.last(name)));
    records.filter_map(|record| Some((record.name.clone(), world.former_holder(facts, record)?.into()))).collect()
}
