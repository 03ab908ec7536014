//! The DNS record of a hostname that is held. One that is someone else's is changed only if the admin
//! has handed it over.

use std::collections::BTreeMap;

use super::{
    adoption,
    builder::{Plan, Timer},
    holder,
    hostname::State,
    tunnel,
    view::View,
    wildcard,
};
use crate::{
    cloudflare::{Id, Record},
    controller::{
        observed::{Known, Marked, Table, Whereabouts},
        step::{Key, Step},
        time::seconds,
    },
    resource::{Hostname, Problem, Reason},
};

/// With more new names than this, one listing first costs less than the refusals that it may save.
const MAX_UNSEEN_CREATIONS: usize = 2;

/// What stands at a hostname.
pub enum Found<'a> {
    /// With why it cannot be found out.
    Unknown(Option<Problem>),
    /// With whether that was seen since the Tunnel last changed.
    InTheWay(Problem, bool),
    Nothing(&'a Id, &'a Table<Record>),
    /// A record that leads here. With why it cannot be checked, if only the status says so.
    Published(Option<Problem>),
    /// A record that this Tunnel may change.
    Astray(&'a Id, &'a Table<Record>, &'a Record),
    /// Someone else's, which the admin has handed over.
    Offered(&'a Id, &'a Table<Record>, &'a Record),
}

/// Finds what stands at each hostname. Asks only for reads.
pub fn look<'a>(view: &View<'a>, plan: &mut Plan, names: &[&'a Hostname]) -> BTreeMap<&'a Hostname, Found<'a>> {
    let are_many_new = names.iter().filter(|name| !view.is_published(name)).nth(MAX_UNSEEN_CREATIONS).is_some();
    names.iter().map(|&name| (name, look_at(view, plan, name, are_many_new))).collect()
}

fn look_at<'a>(view: &View<'a>, plan: &mut Plan, name: &Hostname, are_many_new: bool) -> Found<'a> {
    let (zone, records) = match view.locate(name) {
        Whereabouts::In(zone, records) => (&zone.id, records),
        Whereabouts::Unasked(domain) => {
            let problem = plan.ask(Step::FindZone(domain));
            return if view.is_published(name) { Found::Published(None) } else { Found::Unknown(problem) };
        }
        Whereabouts::Nowhere(asked_at) => {
            plan.recheck(Step::FindZone(name.clone()), asked_at, view.facts.changed_at, seconds(30));
            // A zone that the token cannot see may be there all the same.
            return match view.is_published(name) {
                true => Found::Published(Some(lost_zone(name))),
                false => Found::InTheWay(no_zone(name), true),
            };
        }
    };
    let list = Step::ListRecords(zone.clone());
    let unreadable = plan.failure(&list.key()).filter(|failure| failure.is_lasting()).map(|failure| failure.problem());
    let is_listing_old = records.listed_at() < Some(view.facts.changed_at) && plan.failed(&list.key()).is_none();
    match records.get(name) {
        Known::Absent if is_listing_old && (are_many_new || wildcard::is_guarded(view, name)) => {
            Found::Unknown(plan.ask(list))
        }
        Known::Absent if let Some(problem) = wildcard::conflict(view, name) => {
            Found::InTheWay(problem, watch_conflict(view, plan, name, records, list))
        }
        Known::Unknown if records.is_unread(name) && view.is_published(name) => {
            plan.check(list);
            Found::Published(unreadable)
        }
        Known::Unknown => Found::Unknown(plan.ask(list).or(write_problem(plan, name))),
        Known::Changing => Found::Unknown(write_problem(plan, name)),
        Known::Absent => Found::Nothing(zone, records),
        Known::Seen(record) if view.is_served_by(record) => {
            if let Some(new) = holder::corrected(view, record)
                && require_fresh(view, plan, name, zone, records).is_ok()
            {
                plan.write(Step::UpdateRecord(zone.clone(), record.clone().into(), new.into()));
            }
            Found::Published(unreadable)
        }
        Known::Seen(record) if let Some(problem) = holder::conflict(view, record) => {
            Found::InTheWay(problem, watch_conflict(view, plan, name, records, list))
        }
        Known::Seen(record) if is_own(view, record) => Found::Astray(zone, records, record),
        Known::Seen(record) if adoption::is_offered(view, name, record) => Found::Offered(zone, records, record),
        Known::Seen(record) => {
            let remedy = match view.tunnel().spec.owner {
                None if !record.is_delegation() => "ask the admin to list it in handOver",
                _ => "delete it in Cloudflare",
            };
            let message = format!(
                "{name} already has a DNS record ({}) that is not this Tunnel's: {remedy}, or choose another name",
                record.kind
            );
            Found::InTheWay(Problem::new(Reason::DnsConflict, message), watch_conflict(view, plan, name, records, list))
        }
    }
}

fn is_own(view: &View, record: &Record) -> bool {
    let is_marked = view.bears_mark(record) || adoption::may_inherit(view, &record.name, record);
    (is_marked && record.others.is_empty()) || wildcard::is_own_standing(view.config, record)
}

/// Keeps looking at what is in the way, less and less often. Says whether it was seen since the
/// Tunnel last changed. One listing serves every hostname of every Tunnel.
pub fn watch_conflict<T: Marked>(view: &View, plan: &mut Plan, name: &Hostname, table: &Table<T>, list: Step) -> bool {
    let is_confirmed = table.was_read_since(name, view.facts.changed_at);
    if is_confirmed {
        plan.recheck(list, table.listed_at().unwrap_or_default(), view.facts.changed_at, seconds(1));
    } else {
        plan.ask(list);
    }
    is_confirmed
}

/// Brings the record of a hostname whose login is in place to lead here. `can_serve` is whether the
/// rules and the connector are ready for its visitors.
pub fn publish(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    found: &Found,
    can_serve: bool,
) -> (State, Option<Problem>) {
    let (zone, records, old) = match *found {
        Found::Published(_) => return (State::Published, None),
        Found::InTheWay(ref problem, _) => return (State::Blocked, Some(problem.clone())),
        Found::Unknown(ref problem) => return (State::Claimed, problem.clone()),
        Found::Nothing(zone, records) => (zone, records, None),
        Found::Astray(zone, records, old) | Found::Offered(zone, records, old) => (zone, records, Some(old)),
    };
    let failure = write_problem(plan, name);
    let Some(id) = tunnel::proven(view) else { return (State::Claimed, None) };
    let may_move = match (found, old.or_else(|| wildcard::serving(view, name))) {
        (Found::Offered(..), _) => can_serve && adoption::has_settled(plan, name) && adoption::is_kept(view, name),
        (Found::Astray(.., old), _) if !adoption::recall(view, plan, old) || !adoption::is_kept(view, name) => false,
        (Found::Astray(.., old), _) if !old.proxied || old.tunnel().is_none() => true,
        // A router opens a hostname only once its table has followed the status.
        (Found::Astray(..), _) if view.tunnel().spec.routed(name).is_some() => {
            can_serve && adoption::has_settled(plan, name)
        }
        (Found::Astray(..), _) => can_serve,
        (_, Some(wildcard)) => {
            can_serve && (!adoption::is_offered(view, name, wildcard) || adoption::has_settled(plan, name))
        }
        (_, None) => true,
    };
    let new = Record::to_tunnel(name, id, &holder::comment(view, name));
    match old {
        _ if !may_move => (State::Inheriting, None),
        // Cloudflare refuses a clash, so a new name needs no look first.
        None => {
            plan.write(Step::CreateRecord(zone.clone(), new.into()));
            let is_hidden = failure.as_ref().is_some_and(|problem| problem.reason == Reason::DnsConflict);
            (if is_hidden { State::Blocked } else { State::Claimed }, failure)
        }
        Some(old) => {
            let problem = match require_fresh(view, plan, name, zone, records) {
                Ok(()) => plan.write(Step::UpdateRecord(zone.clone(), old.clone().into(), new.into())),
                Err(problem) => problem,
            };
            (State::Claimed, problem.or(failure))
        }
    }
}

/// Deletes a record that bears this Tunnel's mark, or puts back what it replaced. Returns why that fails, if it does.
pub fn delete(view: &View, plan: &mut Plan, zone: &Id, records: &Table<Record>, record: &Record) -> Option<Problem> {
    let (name, old) = (&record.name, record.clone().into());
    let failure = plan.awaits(Key::Record(name.clone()));
    let standing = || wildcard::standing(view.config, view.world).filter(|standing| standing.name == *name);
    match (require_fresh(view, plan, name, zone, records), adoption::owed(view, name).or_else(standing)) {
        (Ok(()), Some(new)) => plan.ask(Step::UpdateRecord(zone.clone(), old, new.into())),
        (Ok(()), None) => plan.ask(Step::DeleteRecord(zone.clone(), old)),
        (Err(problem), _) => problem.or(failure),
    }
}

pub fn require_fresh(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    zone: &Id,
    records: &Table<Record>,
) -> Result<(), Option<Problem>> {
    let since = plan.since(Timer::Record(name.clone()));
    if records.is_fresh(name, since, view.now.at) {
        return Ok(());
    }
    // While the write waits out a failure, a listing would only go out of date again.
    if plan.is_backing_off(&Key::Record(name.clone())) {
        return Err(None);
    }
    Err(plan.ask(Step::ListRecords(zone.clone())))
}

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
