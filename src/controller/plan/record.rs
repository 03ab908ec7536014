//! The DNS record of a hostname that is held. One that is someone else's is never changed.

use std::collections::BTreeMap;

use super::{
    builder::{Plan, Stopwatch},
    hostname::State,
    tunnel,
    view::View,
};
use crate::{
    cloudflare::{Cname, Id, Record},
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
        Known::Absent if are_many_new && is_listing_old => Found::Unknown(plan.ask(list)),
        Known::Unknown if records.is_unread(name) && view.is_published(name) => {
            plan.check(list);
            Found::Published(unreadable)
        }
        Known::Unknown => Found::Unknown(plan.ask(list).or(write_problem(plan, name))),
        Known::Changing => Found::Unknown(write_problem(plan, name)),
        Known::Absent => Found::Nothing(zone, records),
        Known::Seen(record) if view.is_served_by(record) => Found::Published(unreadable),
        Known::Seen(record) if view.bears_mark(record) || view.is_handed_over(name, record) => {
            Found::Astray(zone, records, record)
        }
        Known::Seen(record) => {
            let message = format!(
                "{name} already has a DNS record ({}) that is not this Tunnel's: delete it in Cloudflare, or choose another name",
                record.kind
            );
            Found::InTheWay(Problem::new(Reason::DnsConflict, message), watch_conflict(view, plan, name, records, list))
        }
    }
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
    let cname = |tunnel| Cname { name: name.clone(), tunnel, comment: view.facts.mark.clone() };
    let failure = matches!(found, Found::Nothing(..) | Found::Astray(..)).then(|| write_problem(plan, name)).flatten();
    match (found, tunnel::proven(view).cloned()) {
        (Found::Published(_), _) => (State::Published, None),
        (Found::InTheWay(problem, _), _) => (State::Blocked, Some(problem.clone())),
        (Found::Unknown(problem), _) => (State::Claimed, problem.clone()),
        (_, None) => (State::Claimed, None),
        (Found::Nothing(_, records), _) if !can_serve && is_under_a_wildcard(view, name, records) => {
            (State::Inheriting, None)
        }
        // Cloudflare refuses a clash, so a new name needs no look first.
        (Found::Nothing(zone, _), Some(id)) => {
            plan.write(Step::CreateRecord((*zone).clone(), cname(id)));
            let is_hidden = failure.as_ref().is_some_and(|problem| problem.reason == Reason::DnsConflict);
            (if is_hidden { State::Blocked } else { State::Claimed }, failure)
        }
        (Found::Astray(_, _, record), _) if !can_serve && record.proxied && record.tunnel().is_some() => {
            (State::Inheriting, None)
        }
        (Found::Astray(zone, records, record), Some(id)) => {
            let problem = match require_fresh(view, plan, name, zone, records) {
                Ok(()) => plan.write(Step::UpdateRecord((*zone).clone(), (*record).clone().into(), cname(id))),
                Err(problem) => problem,
            };
            (State::Claimed, problem.or(failure))
        }
    }
}

/// Deletes a record that bears this Tunnel's mark. Returns why that fails, if it does.
pub fn delete(view: &View, plan: &mut Plan, zone: &Id, records: &Table<Record>, record: &Record) -> Option<Problem> {
    let failure = plan.awaits(Key::Record(record.name.clone()));
    match require_fresh(view, plan, &record.name, zone, records) {
        Ok(()) => plan.ask(Step::DeleteRecord(zone.clone(), record.clone().into())),
        Err(problem) => problem.or(failure),
    }
}

fn require_fresh(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    zone: &Id,
    records: &Table<Record>,
) -> Result<(), Option<Problem>> {
    let since = plan.since(Stopwatch::Record(name.clone()));
    if records.is_fresh(name, since, view.now.at) {
        return Ok(());
    }
    // While the write waits out a failure, a listing would only go out of date again.
    if plan.is_backing_off(&Key::Record(name.clone())) {
        return Err(None);
    }
    Err(plan.ask(Step::ListRecords(zone.clone())))
}

/// Whether some other wildcard record answers for a name that has no record.
fn is_under_a_wildcard(view: &View, name: &Hostname, records: &Table<Record>) -> bool {
    let mut wildcards = std::iter::successors(Some(name.clone()), Hostname::parent).filter_map(|name| name.wildcard());
    wildcards.find_map(|wildcard| records.last(&wildcard)).is_some_and(|record| !view.is_served_by(record))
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
