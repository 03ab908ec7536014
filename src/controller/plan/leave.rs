//! Plans for a hostname that a Tunnel no longer wants.
//!
//! If another Tunnel, the *successor*, is queued for the hostname, it is served until the successor takes over.
//! Otherwise the hostname's record and application are deleted.

use std::{collections::BTreeSet, time::Duration};

use super::{
    adoption,
    builder::{Delay, Plan, Timer},
    cache, exemption,
    hostname::{Host, State},
    login, record, sharing, tunnel,
    view::View,
};
use crate::{
    cloudflare::TunnelId,
    controller::{
        observed::{Known, ZoneLookup},
        step::{Key, Step},
        time::seconds,
    },
    resource::{Hostname, Tunnel},
};

/// How long the old holder serves a hostname for a successor that is not ready.
const HAND_OVER_LIMIT: Duration = seconds(30);
/// How long to wait for the second half of a change that moves a hostname from one Tunnel to another.
const LINGER: Duration = seconds(1);
/// How long Cloudflare's edge is given to learn where the record leads now.
const OVERLAP: Duration = seconds(3);
/// How often to check whether the orphan sweep has deleted a record.
const SWEEP_POLL: Duration = seconds(30);

/// The removal policy: whether an unwanted hostname may be served a little longer.
#[derive(Clone, Copy, PartialEq)]
pub enum Removal {
    AtOnce,
    /// Serve the hostname until a queued successor takes it, or until the record that it replaced is back.
    HandOver,
    /// Like `HandOver`, but also wait briefly for a successor to appear.
    Linger,
    /// The Tunnel wants the hostname, and is about to get back the claim that its record gives it.
    Reclaim,
}

/// Every hostname for which the Tunnel may have a claim, a record or an application.
pub fn names<'a>(view: &View<'a>) -> BTreeSet<&'a Hostname> {
    let (account, mark) = (&view.world.account, &view.facts.mark);
    let in_status = view
        .status()
        .hostnames
        .iter()
        .filter(|recorded| recorded.held || recorded.published)
        .map(|recorded| &recorded.name);
    let with_record = account.records.values().flat_map(|records| records.names_marked(mark));
    in_status.chain(with_record).chain(account.apps.names_marked(mark).filter(|address| !address.has_path())).collect()
}

/// Deletes what is left in Access once every hostname is released. Says whether that is done.
pub fn clear_access(view: &View, plan: &mut Plan) -> bool {
    exemption::remove_all_but(view, plan, &[]) && login::remove_policies(view, plan)
}

pub fn decide(view: &View, plan: &mut Plan, name: &Hostname, removal: Removal) -> Host {
    let (state, problem) = match keep_serving(view, plan, name, removal) {
        Some(state) => (state, None),
        None => match withdraw(view, plan, name) {
            Ok(()) => (State::Released, None),
            Err(delay) => (State::Withdrawing, delay.cause),
        },
    };
    let has_claim = view.status().holds(name) && view.ledger.holder(name) == Some(view.uid);
    let held = has_claim && matches!(state, State::Lingering | State::Withdrawing);
    // A successor may take only what the status says is published, so the flag stays until all is gone.
    let published = state != State::Released && (view.status().publishes(name) || view.is_published(name));
    Host { name: name.clone(), state, problem, held, waiting: false, published }
}

/// The hostname's state while it is still served. None once it is to be withdrawn.
fn keep_serving(view: &View, plan: &mut Plan, name: &Hostname, removal: Removal) -> Option<State> {
    let records = view.records_for(name);
    let is_marked = |record| view.has_own_mark(record);
    let is_served = view.is_published(name) && records.and_then(|records| records.last(name)).is_none_or(is_marked);
    match removal {
        Removal::AtOnce => return None,
        Removal::Reclaim => return is_served.then_some(State::HandingOver),
        _ if plan.has_lasted(Timer::Leaving(name.clone()), HAND_OVER_LIMIT) => return None,
        _ => {}
    }
    let has_just_moved = |plan: &mut Plan| {
        view.status().publishes(name)
            && records.is_some_and(|records| records.last(name).is_some_and(|record| !is_marked(record)))
            && !plan.has_lasted(Timer::Moved(name.clone()), OVERLAP)
    };
    // An adopted record passes only to a Tunnel that could have adopted the original.
    let old_record = adoption::record_to_restore(view, name);
    let may_inherit =
        |successor: &&Tunnel| old_record.as_ref().is_none_or(|old| adoption::may_take(view, successor, name, old));
    let Some(successor) = view.ledger.line(name).find_map(|uid| view.other(uid)).filter(may_inherit) else {
        if is_served && removal == Removal::Linger && !plan.has_lasted(Timer::Leaving(name.clone()), LINGER) {
            plan.stay_busy();
            return Some(State::Lingering);
        }
        // The hostname's rules and login stay until its visitors have gone back to the restored record.
        let is_going_back = match old_record {
            None => false,
            Some(_) if is_served => withdraw_record(view, plan, name).is_err(),
            Some(_) => has_just_moved(plan),
        };
        return is_going_back.then_some(State::Lingering);
    };
    (is_worth_waiting_for(view, successor, name) && (is_served || has_just_moved(plan))).then_some(State::HandingOver)
}

/// Whether the hostname may stay served until the successor is ready.
/// It may not if the successor would close a path, or change who may log in.
fn is_worth_waiting_for(view: &View, successor: &Tunnel, name: &Hostname) -> bool {
    let policies = view.policies_of(successor, name);
    let mut withheld = successor.spec.withheld.iter().filter(|withheld| name.covers(&withheld.hostname));
    let exempt = |tunnel| view.config.exempt_paths(tunnel, name);
    // A router's hostname has its own login, which left the spec with it.
    let app = view.apps().last(name).filter(|_| view.tunnel().spec.router.is_some());
    let own = app.map_or_else(|| view.policies(name), |app| app.policies.clone());
    // A hostname can neither take a shared application along, nor bring its own into one.
    let can_take_login = policies.is_like(&own)
        && ![view.tunnel(), successor].into_iter().any(sharing::is_requested)
        && exempt(view.tunnel()).iter().all(|exemption| exempt(successor).contains(exemption));
    successor.spec.local.is_none()
        && successor.deleted_at().is_none()
        && (policies.is_empty() || can_take_login)
        && withheld.all(|withheld| view.tunnel().spec.withheld.contains(withheld))
}

/// Deletes the record, and then the application. Err until both are gone.
fn withdraw(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Delay> {
    match withdraw_record(view, plan, name)? {
        // The record is from before a restore, and may still be serving. It and its login are left to the orphan sweep.
        Some(Maker::Predecessor) => {
            // Another of a Gateway's namespaces may be waiting for the record to go.
            if view.belongs_to_gateway() {
                plan.wake_at(view.now.at + SWEEP_POLL);
            }
            Ok(())
        }
        _ => {
            // With no router in their path, the edge may have cached files from behind the login.
            if view.is_local() && view.status().protected {
                cache::require_purged(view, plan, name)?;
            }
            login::remove(view, plan, name)
        }
    }
}

/// Deletes the Tunnel's record. If a record with the Tunnel's mark is left in place, returns who made its tunnel.
fn withdraw_record(view: &View, plan: &mut Plan, name: &Hostname) -> Result<Option<Maker>, Delay> {
    // A hostname that was never published must not wait for a zone that the token cannot reach.
    let owes_old_record =
        view.status().hostname(name).is_some_and(|recorded| recorded.repairing && !recorded.replaced.is_empty());
    let never_published = !view.status().publishes(name) && !owes_old_record;
    let read_or_give_up = |plan: &mut Plan, read: Step| {
        let is_hopeless = never_published && plan.failure(&read.key()).is_some_and(|failure| failure.is_permanent());
        if is_hopeless { Ok(()) } else { Err(Delay::new(plan.ask(read))) }
    };
    match view.locate(name) {
        ZoneLookup::Needed(domain) => read_or_give_up(plan, Step::FindZone(domain))?,
        ZoneLookup::NotFound(_) if never_published => {}
        ZoneLookup::NotFound(asked_at) => {
            plan.recheck(Step::FindZone(name.clone()), asked_at, view.facts.changed_at, seconds(5));
            return Err(Delay::because(record::lost_zone(name)));
        }
        ZoneLookup::Found(zone, records) => match records.get(name) {
            Known::Unknown if records.is_unread(name) => read_or_give_up(plan, Step::ListRecords(zone.id.clone()))?,
            Known::Unknown => {
                return Err(Delay::new(
                    plan.ask(Step::ListRecords(zone.id.clone())).or(plan.awaits(Key::Record(name.clone()))),
                ));
            }
            Known::Changing => return Err(Delay::new(plan.awaits(Key::Record(name.clone())))),
            Known::Seen(record) if view.has_own_mark(record) => match record.tunnel().map(|id| maker(view, plan, id)) {
                Some(Err(delay)) => return Err(delay),
                Some(Ok(Maker::ThisTunnel)) => {
                    return Err(Delay::new(record::delete(view, plan, &zone.id, records, record)));
                }
                Some(Ok(maker)) => return Ok(Some(maker)),
                // Someone has pointed the record away from any tunnel, so it is left alone.
                None => {}
            },
            // Were a take-over to land after the status has let go, the old value would be lost.
            Known::Seen(_)
                if let Some(until) = adoption::may_be_taken_until(view, name)
                    && !records.was_read_since(name, until) =>
            {
                if !plan.has_come(until) {
                    return Err(Delay::IN_PROGRESS);
                }
                return Err(Delay::new(plan.ask(Step::ListRecords(zone.id.clone()))));
            }
            Known::Seen(_) | Known::Absent => {}
        },
    }
    Ok(None)
}

/// For whom the Cloudflare tunnel that a record leads to was made.
enum Maker {
    ThisTunnel,
    /// Another Tunnel of this install, such as the one of the same name before a restore.
    Predecessor,
    /// This install did not make the tunnel.
    Foreign,
}

fn maker(view: &View, plan: &mut Plan, id: TunnelId) -> Result<Maker, Delay> {
    if tunnel::proven(view) == Some(&id) {
        return Ok(Maker::ThisTunnel);
    }
    if !view.facts.tunnel.is_sure() {
        return Err(Delay::new(tunnel::find(view, plan)));
    }
    // `id` may be an earlier tunnel of this Tunnel, which someone deleted.
    match view.world.account.maker(&id) {
        Known::Seen(uid) if uid == view.uid => Ok(Maker::ThisTunnel),
        Known::Seen(_) => Ok(Maker::Predecessor),
        Known::Absent => Ok(Maker::Foreign),
        Known::Unknown | Known::Changing => Err(Delay::new(plan.ask(Step::ReadTunnel(id)))),
    }
}
