//! Plans the DNS record of a hostname that the Tunnel holds.
//!
//! Someone else's record is changed only if the admin has listed it in `handOver`.

use std::collections::BTreeMap;

use super::{
    adoption,
    builder::{Delay, Plan, Timer},
    holder,
    hostname::State,
    tunnel,
    view::View,
    wildcard,
};
use crate::{
    cloudflare::{Id, Record},
    controller::{
        observed::{Known, Marked, Table, ZoneLookup},
        step::{Key, Step},
        time::seconds,
    },
    resource::{Hostname, Problem, Reason},
};

/// With more new hostnames than this, listing the zone first costs less than the creates that may be refused.
const MAX_UNSEEN_CREATIONS: usize = 2;

/// What DNS has at a hostname, from the point of view of one Tunnel.
pub enum RecordState<'a> {
    /// Not known yet. Holds the reason if the read fails.
    Unknown(Option<Problem>),
    /// The Tunnel cannot have a record here.
    Conflict {
        problem: Problem,
        /// Whether the conflict was seen since the Tunnel last changed.
        is_confirmed: bool,
    },
    Absent {
        zone: &'a Id,
        records: &'a Table<Record>,
    },
    /// A record leads to this Tunnel. Holds the reason if the record cannot be checked.
    Published(Option<Problem>),
    /// A record that leads elsewhere, and that this Tunnel may change.
    Outdated {
        zone: &'a Id,
        records: &'a Table<Record>,
        record: &'a Record,
    },
    /// Someone else's record, which the admin has handed over.
    Adoptable {
        zone: &'a Id,
        records: &'a Table<Record>,
        record: &'a Record,
    },
}

/// Finds the state of each hostname's record. The only write that it asks for corrects a record's comment.
pub fn observe<'a>(
    view: &View<'a>,
    plan: &mut Plan,
    names: &[&'a Hostname],
) -> BTreeMap<&'a Hostname, RecordState<'a>> {
    let are_many_new = names.iter().filter(|name| !view.is_published(name)).nth(MAX_UNSEEN_CREATIONS).is_some();
    names.iter().map(|&name| (name, observe_one(view, plan, name, are_many_new))).collect()
}

fn observe_one<'a>(view: &View<'a>, plan: &mut Plan, name: &Hostname, are_many_new: bool) -> RecordState<'a> {
    let (zone, records) = match view.locate(name) {
        ZoneLookup::Found(zone, records) => (&zone.id, records),
        ZoneLookup::Needed(domain) => {
            let problem = plan.ask(Step::FindZone(domain));
            return if view.is_published(name) { RecordState::Published(None) } else { RecordState::Unknown(problem) };
        }
        ZoneLookup::NotFound(asked_at) => {
            plan.recheck(Step::FindZone(name.clone()), asked_at, view.facts.changed_at, seconds(30));
            // A zone that the token cannot see may be there all the same.
            return match view.is_published(name) {
                true => RecordState::Published(Some(lost_zone(name))),
                false => RecordState::Conflict { problem: no_zone(name), is_confirmed: true },
            };
        }
    };
    let list = Step::ListRecords(zone.clone());
    let unreadable =
        plan.failure(&list.key()).filter(|failure| failure.is_permanent()).map(|failure| failure.problem());
    let is_listing_old = records.listed_at() < Some(view.facts.changed_at) && plan.failed(&list.key()).is_none();
    match records.get(name) {
        Known::Absent if is_listing_old && (are_many_new || wildcard::refuses_shadowing(view, name)) => {
            RecordState::Unknown(plan.ask(list))
        }
        Known::Absent if let Some(problem) = wildcard::conflict(view, name) => {
            RecordState::Conflict { problem, is_confirmed: watch_conflict(view, plan, name, records, list) }
        }
        Known::Unknown if records.is_unread(name) && view.is_published(name) => {
            plan.check(list);
            RecordState::Published(unreadable)
        }
        Known::Unknown => RecordState::Unknown(plan.ask(list).or(write_problem(plan, name))),
        Known::Changing => RecordState::Unknown(write_problem(plan, name)),
        Known::Absent => RecordState::Absent { zone, records },
        Known::Seen(record) if view.is_served_by(record) => {
            if let Some(new) = holder::corrected(view, record)
                && require_fresh(view, plan, name, zone, records).is_ok()
            {
                plan.write(Step::UpdateRecord(zone.clone(), record.clone().into(), new.into()));
            }
            RecordState::Published(unreadable)
        }
        Known::Seen(record) if let Some(problem) = holder::conflict(view, record) => {
            RecordState::Conflict { problem, is_confirmed: watch_conflict(view, plan, name, records, list) }
        }
        Known::Seen(record) if is_own(view, record) => RecordState::Outdated { zone, records, record },
        Known::Seen(record) if adoption::is_adoptable(view, name, record) => {
            RecordState::Adoptable { zone, records, record }
        }
        Known::Seen(record) => {
            let problem = foreign_record(view, name, record);
            RecordState::Conflict { problem, is_confirmed: watch_conflict(view, plan, name, records, list) }
        }
    }
}

fn foreign_record(view: &View, name: &Hostname, record: &Record) -> Problem {
    let remedy = match view.tunnel().spec.owner {
        None if !record.is_delegation() => "ask the admin to list it in handOver",
        _ => "delete it in Cloudflare",
    };
    let message = format!(
        "{name} already has a DNS record ({}) that is not this Tunnel's: {remedy}, or choose another name",
        record.kind
    );
    Problem::new(Reason::DnsConflict, message)
}

fn is_own(view: &View, record: &Record) -> bool {
    let is_marked = view.has_own_mark(record) || adoption::may_inherit(view, &record.name, record);
    (is_marked && record.others.is_empty()) || wildcard::is_own_standing(view.config, record)
}

/// Polls a conflicting record or application at growing intervals. One listing serves every hostname of every Tunnel.
/// Returns whether the conflict was seen since the Tunnel last changed.
pub fn watch_conflict<T: Marked>(view: &View, plan: &mut Plan, name: &Hostname, table: &Table<T>, list: Step) -> bool {
    let is_confirmed = table.was_read_since(name, view.facts.changed_at);
    if is_confirmed {
        plan.recheck(list, table.listed_at().unwrap_or_default(), view.facts.changed_at, seconds(1));
    } else {
        plan.ask(list);
    }
    is_confirmed
}

/// Points a hostname's record at this Tunnel. The hostname's login must be in place.
/// `can_serve` is whether the rules and the connector are ready for visitors.
pub fn publish(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    state: &RecordState,
    can_serve: bool,
) -> (State, Option<Problem>) {
    let (zone, records, old) = match *state {
        RecordState::Published(_) => return (State::Published, None),
        RecordState::Conflict { ref problem, .. } => return (State::Blocked, Some(problem.clone())),
        RecordState::Unknown(ref problem) => return (State::Claimed, problem.clone()),
        RecordState::Absent { zone, records } => (zone, records, None),
        RecordState::Outdated { zone, records, record } | RecordState::Adoptable { zone, records, record } => {
            (zone, records, Some(record))
        }
    };
    let failure = write_problem(plan, name);
    let Some(id) = tunnel::proven(view) else { return (State::Claimed, None) };
    let may_write = may_redirect_visitors(view, plan, name, state, can_serve);
    let new = Record::to_tunnel(name, id, &holder::comment(view, name));
    match old {
        _ if !may_write => (State::Inheriting, None),
        // Cloudflare refuses a clash, so a new name needs no listing first.
        None => {
            plan.write(Step::CreateRecord(zone.clone(), new.into()));
            let is_name_taken = failure.as_ref().is_some_and(|problem| problem.reason == Reason::DnsConflict);
            (if is_name_taken { State::Blocked } else { State::Claimed }, failure)
        }
        Some(old) => {
            let problem = match require_fresh(view, plan, name, zone, records) {
                Ok(()) => plan.write(Step::UpdateRecord(zone.clone(), old.clone().into(), new.into())),
                Err(delay) => delay.cause,
            };
            (State::Claimed, problem.or(failure))
        }
    }
}

/// Whether the record may be written now. Visitors who are served elsewhere move only once this Tunnel can serve them.
fn may_redirect_visitors(view: &View, plan: &mut Plan, name: &Hostname, state: &RecordState, can_serve: bool) -> bool {
    match state {
        RecordState::Adoptable { .. } => {
            can_serve && adoption::has_settled(plan, name) && adoption::are_old_values_stored(view, name)
        }
        RecordState::Outdated { record, .. } => {
            if !adoption::require_backups(view, plan, record) || !adoption::are_old_values_stored(view, name) {
                return false;
            }
            if !record.proxied || record.tunnel().is_none() {
                return true;
            }
            // A router opens a hostname only once its table has followed the status.
            let is_routed = view.tunnel().spec.routed(name).is_some();
            can_serve && (!is_routed || adoption::has_settled(plan, name))
        }
        _ => match wildcard::serving(view, name) {
            Some(wildcard) => {
                can_serve && (!adoption::is_adoptable(view, name, wildcard) || adoption::has_settled(plan, name))
            }
            None => true,
        },
    }
}

/// Deletes a record that bears this Tunnel's mark, or puts back what it replaced. Returns why that fails, if it does.
pub fn delete(view: &View, plan: &mut Plan, zone: &Id, records: &Table<Record>, record: &Record) -> Option<Problem> {
    let (name, old) = (&record.name, record.clone().into());
    let failure = plan.awaits(Key::Record(name.clone()));
    let standing = || wildcard::standing(view.config, view.world).filter(|standing| standing.name == *name);
    match (require_fresh(view, plan, name, zone, records), adoption::record_to_restore(view, name).or_else(standing)) {
        (Ok(()), Some(new)) => plan.ask(Step::UpdateRecord(zone.clone(), old, new.into())),
        (Ok(()), None) => plan.ask(Step::DeleteRecord(zone.clone(), old)),
        (Err(delay), _) => delay.cause.or(failure),
    }
}

/// Requires a recent listing that began after the record came to need a change.
pub fn require_fresh(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    zone: &Id,
    records: &Table<Record>,
) -> Result<(), Delay> {
    let since = plan.timer_start(Timer::Record(name.clone()));
    if records.is_fresh(name, since, view.now.at) {
        return Ok(());
    }
    // While the write waits out a failure, a listing would only go out of date again.
    if plan.is_backing_off(&Key::Record(name.clone())) {
        return Err(Delay::IN_PROGRESS);
    }
    Err(Delay::new(plan.ask(Step::ListRecords(zone.clone()))))
}

/// Why the last write of a hostname's record failed, if it did.
fn write_problem(plan: &mut Plan, name: &Hostname) -> Option<Problem> {
    let key = Key::Record(name.clone());
    if plan.failure(&key).and_then(|failure| failure.cloudflare()).is_some_and(|error| error.is_name_taken()) {
        plan.awaits_quietly(key);
        // Cloudflare does not list the records that Workers and R2 manage.
        let message = format!("Cloudflare says that {name} is in use, perhaps by a Worker: choose another name");
        return Some(Problem::new(Reason::DnsConflict, message));
    }
    plan.awaits(key)
}

fn no_zone(name: &Hostname) -> Problem {
    let message = format!("the Cloudflare account has no zone for {name} that the operator's token can see");
    Problem::new(Reason::ZoneNotFound, message)
}

pub fn lost_zone(name: &Hostname) -> Problem {
    let message =
        format!("the operator's API token no longer sees the zone of {name}; the admin must give it the zone");
    Problem::new(Reason::CloudflareUnauthorized, message)
}
