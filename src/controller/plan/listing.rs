//! Plans one round of a resync: the bulk listings that bring what is known of the whole Cloudflare account up to date.

use std::collections::BTreeSet;

use super::{builder::Plan, resolution};
use crate::{
    cloudflare::{Id, Organization},
    controller::{
        config::Config,
        observed::{World, ZoneLookup},
        step::{Failure, Step},
        time::{Moment, seconds},
    },
};

/// A zone that is served is read again after this many rounds.
const ROUNDS_PER_ZONE_READ: u64 = 5;

pub struct Round {
    pub began: Moment,
    /// Whether something waits for the round, as for the first round and for one that tries a new token.
    pub is_urgent: bool,
    /// Access is optional, and so is the token's permission for it.
    pub lists_apps: bool,
    /// Zones that could not be listed last time, and may have been replaced.
    pub doubted_zones: BTreeSet<Id>,
}

/// The result of a round.
#[derive(Default)]
pub struct Findings {
    /// Why Cloudflare cannot be used at all.
    pub failure: Option<Failure>,
    /// What the admin must fix before some domain, or Access, can be used.
    pub complaint: Option<String>,
    /// Why Cloudflare does not serve one of the domains.
    pub dormant: Option<String>,
    pub admits_guests: Option<bool>,
    pub unlisted_zones: BTreeSet<Id>,
    /// Whether every tunnel and record was listed.
    pub is_whole: bool,
    pub may_have_apps: bool,
}

/// Asks for the round's reads. None until each read has succeeded or failed once.
pub fn decide(config: &Config, world: &World, round: &Round, plan: &mut Plan) -> Option<Findings> {
    let account = &world.account;
    let mut reads = Reads { round, plan, are_done: true };
    // This read goes alone, because repeated calls with a bad token get the account locked out.
    let is_listed = account.tunnels_listed_at >= Some(round.began);
    if let Some(failure) = reads.require(Step::ListTunnels, is_listed) {
        return Some(Findings { failure: Some(failure), may_have_apps: round.lists_apps, ..Findings::default() });
    }
    if !is_listed {
        return None;
    }

    let mut findings = Findings { is_whole: true, ..Findings::default() };
    // A token with too few rights lists no tunnel at all.
    if account.tunnels.is_empty() {
        let failure = reads.require(Step::CheckPermission, account.permitted_at >= Some(round.began));
        let refusal = failure.as_ref().and_then(Failure::cloudflare).filter(|error| error.is_unauthorized());
        findings.complaint = refusal.map(ToString::to_string);
    }
    read_zones(config, world, &mut reads, &mut findings);
    read_records(config, world, &mut reads, &mut findings);
    read_access(config, world, &mut reads, &mut findings);
    reads.are_done.then_some(findings)
}

/// Asks for each read of a round once.
struct Reads<'a, 'plan> {
    round: &'a Round,
    plan: &'a mut Plan<'plan>,
    /// Whether every read so far is current, or has failed in this round.
    are_done: bool,
}

impl Reads<'_, '_> {
    /// Asks for a read, unless its result `is_current` or it has failed in this round. Returns that failure.
    fn require(&mut self, step: Step, is_current: bool) -> Option<Failure> {
        if is_current {
            return None;
        }
        if let Some(failed) = self.plan.failed(&step.key())
            && failed.at >= self.round.began
        {
            return Some(failed.failure.clone());
        }
        self.are_done = false;
        if self.round.is_urgent {
            self.plan.ask(step);
        } else {
            self.plan.check(step);
        }
        None
    }
}

fn read_zones(config: &Config, world: &World, reads: &mut Reads, findings: &mut Findings) {
    let (account, round) = (&world.account, reads.round);
    let zone_age = seconds(u64::from(config.settings.drift_interval_sec) * ROUNDS_PER_ZONE_READ);
    for domain in config.domains.names() {
        let is_current = account.lookups.get(domain).is_some_and(|(zone, asked_at)| match zone {
            Some(zone) if zone.dormancy.is_some() || round.doubted_zones.contains(&zone.id) => *asked_at >= round.began,
            Some(_) => *asked_at + zone_age > round.began,
            None => *asked_at + seconds(30) >= round.began,
        });
        if let Some(failure) = reads.require(Step::FindZone(domain.clone()), is_current) {
            findings.note_failure(failure, &format!("for {domain}"));
        } else if account.lookups.get(domain).is_some_and(|(zone, _)| zone.is_none()) {
            findings
                .complaint
                .get_or_insert(format!("the account has no zone for {domain} that the API token can see"));
        }
    }
}

fn read_records(config: &Config, world: &World, reads: &mut Reads, findings: &mut Findings) {
    let (account, began) = (&world.account, Some(reads.round.began));
    for (id, records) in &account.records {
        if let Some(failure) = reads.require(Step::ListRecords(id.clone()), records.listed_at() >= began) {
            let name = account.zones().find(|zone| zone.id == *id).map(|zone| zone.name.as_str());
            if !failure.is_rate_limit() {
                findings.unlisted_zones.insert(id.clone());
            }
            findings.note_failure(failure, &format!("for {}", name.unwrap_or_default()));
        }
    }
    findings.dormant = config.domains.names().find_map(|domain| {
        let ZoneLookup::Found(zone, records) = account.locate(&config.domains, domain) else { return None };
        Some(resolution::dormancy(zone, records, &domain.wildcard_below())?.message)
    });
}

fn read_access(config: &Config, world: &World, reads: &mut Reads, findings: &mut Findings) {
    let (account, round) = (&world.account, reads.round);
    let began = Some(round.began);
    let mut has_access = true;
    if round.lists_apps {
        // Trouble with Access must not hold up the rest, which may be what closes a hostname.
        let failure = reads.require(Step::ListApps, account.apps.listed_at() >= began);
        let is_used = world.tunnels.values().any(|facts| facts.object.status_or_empty().uses_access);
        let refusal = failure.as_ref().and_then(Failure::cloudflare).filter(|error| error.is_permanent());
        findings.complaint = findings.complaint.take().or(refusal.filter(|_| is_used).map(ToString::to_string));
        findings.may_have_apps = failure.is_some() && refusal.is_none();
        has_access = account.apps.listed_at() >= began;
        if has_access {
            reads.require(Step::ListPolicies, account.policies.was_read_since(round.began));
        }
    }
    if has_access && (round.lists_apps || account.organization.last().is_some_and(Organization::denies_unmatched)) {
        reads.require(Step::ReadOrganization, account.organization.was_read_since(round.began));
    }
    if has_access && round.lists_apps && account.groups.last().is_some() {
        reads.require(Step::ListGroups, account.groups.was_read_since(round.began));
    }
    if has_access && (round.lists_apps || account.admits_guests.last() == Some(&false)) {
        reads.require(Step::ListLoginMethods, account.admits_guests.was_read_since(round.began));
    }
    findings.admits_guests = account.admits_guests.last().copied();
    findings.may_have_apps |= account.policies.last().is_some_and(|marks| !marks.is_empty());
    findings.may_have_apps |= account.apps.seen_with_prefix(&config.install.comment_prefix()).next().is_some();
}

impl Findings {
    /// One domain that the token cannot reach must not stop the checks of the others.
    fn note_failure(&mut self, failure: Failure, place: &str) {
        self.is_whole = false;
        match failure.cloudflare().filter(|error| error.is_permanent() || error.is_gone()) {
            Some(error) => {
                self.complaint.get_or_insert(format!("{place}, {error}"));
            }
            None => {
                self.failure.get_or_insert(failure);
            }
        }
    }
}
