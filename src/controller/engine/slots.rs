//! Keeps the ledger in step with what a Tunnel wants, and with what its stored status holds.

use std::collections::HashSet;

use crate::{
    controller::{
        claims::{Admission, Applicant, ClaimState, Ledger, Limits, Pool, failed_until},
        config::Config,
        observed::{TunnelFacts, World},
        time::Now,
    },
    resource::Hostname,
};

pub fn ledger(config: &Config) -> Ledger {
    let settings = &config.settings;
    let or_unlimited = |limit: Option<u32>| limit.map_or(usize::MAX, |limit| limit as usize);
    Ledger::new(Limits {
        per_install: settings.max_tunnels as usize,
        per_namespace: or_unlimited(settings.max_tunnels_per_namespace),
        per_owner: settings.max_active_tunnels as usize,
        hostnames_per_namespace: or_unlimited(settings.max_hostnames_per_namespace),
    })
}

/// Claims the slots and hostnames that the Tunnel may have, and releases the rest. None if it asks for nothing.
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
    let (tunnel, status) = (&facts.object, facts.object.status_or_empty());
    let is_deleted = tunnel.deleted_at().is_some();
    // Until its Gateway's routes are known, the Tunnel keeps the claims that the last leader gave it.
    if world.awaits_claim_requests(tunnel) && status.uses_cloudflare && !facts.is_gone {
        return None;
    }
    let may_claim = !facts.is_gone && !is_deleted && failed_until(tunnel).is_none_or(|until| until <= now.wall);
    let admission = may_claim.then(|| Applicant { config, world, ledger, facts, is_settled }.admit());

    let claims = admission.iter().flat_map(Admission::claims);
    let wanted: HashSet<&Hostname> =
        claims.filter(|claim| !matches!(claim.standing, ClaimState::Refused(_))).map(|claim| &claim.name).collect();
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
