//! Purges a hostname from Cloudflare's cache, which outlives records, tunnels and logins.
//!
//! A hostname is purged when the Tunnel lets go of it or takes it over, when its login ends, and when the router stops
//! giving everyone the same answer at some URL. The status or the router's table names the hostname until the purge is
//! done, so a crash loses none. Ready waits for no purge.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    builder::{Delay, Plan, Timer, Visitors},
    record,
    status::fault_condition,
    view::View,
};
use crate::{
    controller::{
        desired::rules::unavailable,
        observed::ZoneLookup,
        step::{Key, Step},
    },
    resource::{ConditionType, Hostname, HostnameStatus, Problem, Reason, TunnelStatus},
};

const MAX_LISTED: usize = 1000;
const NAMES_IN_MESSAGE: usize = 5;

enum Purge {
    Done,
    /// With why it is late.
    Pending(Option<Problem>),
    /// It would fail again until the admin acts.
    Refused(Problem),
}

/// For a Tunnel that serves on. Asks for the purges that its next status calls for, and notes in that status what is
/// left.
pub fn purge(view: &View, plan: &mut Plan, status: &mut TunnelStatus) {
    purge_all(view, plan, status, stale_in(view, status), false);
}

/// The same for a Tunnel that ends. Says whether nothing more is to be waited for.
pub fn purge_last(view: &View, plan: &mut Plan, status: &mut TunnelStatus) -> bool {
    let mut stale = stale_in(view, status);
    // No status names the hostnames that a Gateway's wildcard serves.
    if view.status().may_have_served() && status.hostnames.iter().all(|it| !it.held && !it.published) {
        let requested = view.world.claim_requests.get(view.uid).into_iter().flat_map(|requests| requests.keys());
        stale.extend(requested.filter(|name| !is_someone_elses(view, name)).cloned());
    }
    purge_all(view, plan, status, stale, true)
}

/// For a login that is about to go. Err until the edge has dropped what it cached behind that login.
pub fn require_purged(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Delay> {
    match request(view, plan, name, Timer::Stale(name.clone(), Visitors::None, None), true) {
        Purge::Done | Purge::Refused(_) => Ok(()),
        Purge::Pending(problem) => Err(Delay::new(problem)),
    }
}

fn purge_all(
    view: &View,
    plan: &mut Plan,
    status: &mut TunnelStatus,
    stale: BTreeSet<Hostname>,
    is_ending: bool,
) -> bool {
    let published: BTreeSet<&Hostname> = status.published_hostnames().collect();
    let changed = changed_in_table(view);
    let is_due = |(name, revision): &(&&Hostname, &u64)| {
        (is_ending || is_in_force(view, name, **revision)) && !is_someone_elses(view, name)
    };
    let mut due: BTreeMap<&Hostname, Option<u64>> = stale.iter().map(|name| (name, None)).collect();
    due.extend(changed.iter().filter(is_due).map(|(&name, &revision)| (name, Some(revision))));

    let (mut pending, mut refused) = (BTreeMap::new(), BTreeMap::new());
    for (name, revision) in due {
        let visitors = match published.contains(name) {
            true if view.apps().possible(name).any(|app| !app.policies.is_bypass()) => Visitors::LoggedIn,
            true => Visitors::All,
            false => Visitors::None,
        };
        match request(view, plan, name, Timer::Stale(name.clone(), visitors, revision), is_ending) {
            Purge::Done => {}
            Purge::Pending(problem) => drop(pending.insert(name, problem)),
            Purge::Refused(problem) => drop(refused.insert(name, problem)),
        }
    }

    let confirmed = view.routes().and_then(|routes| routes.table.as_ref()).map_or(0, |table| table.confirmed);
    let is_open = |(name, revision): &(&&Hostname, &u64)| **revision > confirmed || pending.contains_key(**name);
    let first_open = changed.iter().filter(is_open).map(|(_, &revision)| revision).min().unwrap_or(u64::MAX);
    let last_settled = changed.values().copied().filter(|&revision| revision < first_open).max();
    status.purged_revision = last_settled.or(view.status().purged_revision);

    let listed = refused.keys().chain(pending.keys().filter(|name| stale.contains(name)));
    status.unpurged = listed.take(MAX_LISTED).map(|&name| name.clone()).collect();
    let kind = ConditionType::CacheNotPurged;
    let warning = warning(view, &pending, &refused);
    status.conditions.retain(|condition| condition.type_ != kind);
    status.conditions.extend(warning.map(|problem| fault_condition(view, kind, &problem)));
    // A Tunnel that ends leaves its warning as an Event.
    pending.is_empty() && (refused.is_empty() || view.status().is_true(kind))
}

fn warning(
    view: &View,
    pending: &BTreeMap<&Hostname, Option<Problem>>,
    refused: &BTreeMap<&Hostname, Problem>,
) -> Option<Problem> {
    let late = pending.values().flatten().find(|problem| problem.reason != Reason::CloudflareRateLimited);
    let (reason, cause) = match (refused.values().next(), late) {
        (Some(problem), _) => (Reason::PurgeRefused, format!("{problem} (Zone: Cache Purge)")),
        (None, Some(problem)) => (Reason::PurgeFailed, problem.to_string()),
        // A new leader keeps the last one's warning until it has tried for itself.
        (None, None) => {
            let recorded = view.status().condition(ConditionType::CacheNotPurged).filter(|_| !pending.is_empty())?;
            return Some(Problem::new(recorded.reason.parse().ok()?, &recorded.message));
        }
    };
    let names: BTreeSet<&str> = refused.keys().chain(pending.keys()).map(|name| name.as_str()).collect();
    let shown = names.iter().take(NAMES_IN_MESSAGE).copied().collect::<Vec<&str>>().join(", ");
    let more = if names.len() > NAMES_IN_MESSAGE {
        format!(" and {} more", names.len() - NAMES_IN_MESSAGE)
    } else {
        String::new()
    };
    let exposure = "may still give anyone the files that it has kept of";
    Some(Problem::new(reason, format!("Cloudflare's cache {exposure} {shown}{more}: {cause}")))
}

/// A purge counts if it began after the timer did.
fn request(view: &View, plan: &mut Plan, name: &Hostname, timer: Timer, is_awaited: bool) -> Purge {
    let since = plan.timer_start(timer);
    // Cloudflare cannot purge a wildcard, so the router lets it cache nothing there.
    if name.is_wildcard() || view.world.account.was_purged_since(name, since) {
        return Purge::Done;
    }
    let step = match view.locate(name) {
        ZoneLookup::Found(zone, _) => Step::Purge(zone.id.clone(), name.clone()),
        ZoneLookup::Needed(domain) => Step::FindZone(domain),
        ZoneLookup::NotFound(_) if view.status().publishes(name) || view.status().unpurged.contains(name) => {
            return Purge::Refused(record::lost_zone(name));
        }
        // The account has never had a cache for it.
        ZoneLookup::NotFound(_) => return Purge::Done,
    };
    let key: Key = step.key();
    let failure = plan.failure(&key);
    let is_refused = failure.is_some_and(|failure| failure.is_permanent()) && view.world.token_refusal.is_none();
    if is_awaited && !is_refused {
        plan.ask(step);
    } else {
        plan.check(step);
    }
    match failure.map(|failure| failure.problem()) {
        Some(problem) if is_refused => Purge::Refused(problem),
        problem => Purge::Pending(problem),
    }
}

/// The hostnames that the stored status lists, and those that the step from it to `new` makes stale.
fn stale_in(view: &View, new: &TunnelStatus) -> BTreeSet<Hostname> {
    let old = view.status();
    let after: BTreeMap<&Hostname, &HostnameStatus> = new.hostnames.iter().map(|it| (&it.name, it)).collect();
    let has_lost_login = |before: &HostnameStatus, after: &HostnameStatus| {
        // A login may have come and gone before any status had it in force.
        (before.login.is_some() && after.login.is_none()) || (old.uses_access && !new.uses_access)
    };
    let is_stale = |before: &&HostnameStatus| {
        let name = &before.name;
        match after.get(name).filter(|after| after.published || (after.held && !before.published)) {
            // A record may have been made, and deleted again, before any status said so.
            None => (before.published || (before.held && !is_someone_elses(view, name))) && !is_single_use(view, name),
            Some(after) if has_lost_login(before, after) && !is_someone_elses(view, name) => true,
            Some(after) if after.published => {
                !before.published && (!after.replaced.is_empty() || has_uncached_paths(view, name))
            }
            Some(_) => is_from_before_a_restore(view, name),
        }
    };
    old.hostnames.iter().filter(is_stale).map(|it| &it.name).chain(&old.unpurged).cloned().collect()
}

/// The hostnames that the router's table has made stale and no status has taken up, each with the table's revision.
fn changed_in_table<'a>(view: &View<'a>) -> BTreeMap<&'a Hostname, u64> {
    let changed = view.routes().and_then(|routes| routes.table.as_ref()).into_iter().flat_map(|table| &table.unpurged);
    let is_new = |revision: u64| Some(revision) > view.status().purged_revision;
    changed.map(|(name, &revision)| (name, revision)).filter(|&(_, revision)| is_new(revision)).collect()
}

/// Until then, a pod with an older table could fill the cache again.
fn is_in_force(view: &View, name: &Hostname, revision: u64) -> bool {
    let table = view.routes().and_then(|routes| routes.table.as_ref());
    table.is_some_and(|table| table.confirmed >= revision)
        || view.facts.last_rules().is_some_and(|rules| rules.ingress.contains(&unavailable(name)))
}

/// No one may empty the cache of another's site by asking for its name.
fn is_someone_elses(view: &View, name: &Hostname) -> bool {
    let record = view.records_for(name).and_then(|records| records.last(name));
    record.is_some_and(|record| !view.is_served_by(record) && !view.has_install_mark(record))
}

/// Whether the hostname's record leads to a tunnel whose Tunnel went with no cleanup.
fn is_from_before_a_restore(view: &View, name: &Hostname) -> bool {
    let record = view.records_for(name).and_then(|records| records.last(name));
    record.is_some_and(|record| view.has_own_mark(record) && record.tunnel().is_some() && !view.is_served_by(record))
}

/// A laptop's random name never comes back, and with no login all of its files were public.
fn is_single_use(view: &View, name: &Hostname) -> bool {
    view.is_local() && !view.status().uses_access && view.config.install.is_generated(view.tunnel(), name)
}

fn has_uncached_paths(view: &View, name: &Hostname) -> bool {
    view.routes().and_then(|routes| routes.hostnames.get(name)).is_some_and(|summary| summary.has_uncached_paths)
}
