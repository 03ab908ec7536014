//! A hostname that a Tunnel no longer wants: it is handed over if someone waits for it, and
//! otherwise withdrawn.

use std::{collections::BTreeSet, time::Duration};

use super::{
    adoption,
    builder::{Plan, Timer},
    cache, exemption,
    hostname::{Host, State},
    login, record, sharing, tunnel,
    view::View,
};
use crate::{
    cloudflare::TunnelId,
    controller::{
        observed::{Known, Whereabouts},
        step::{Key, Step},
        time::seconds,
    },
    resource::{Hostname, Problem, Tunnel},
};

/// How long the old holder serves a hostname for an heir that is not ready.
const HAND_OVER_LIMIT: Duration = seconds(30);
/// For the second half of a change that moves a hostname from one Tunnel to another.
const LINGER: Duration = seconds(1);
/// For Cloudflare's edge to learn where the record leads now.
const OVERLAP: Duration = seconds(3);
const SWEEP_POLL: Duration = seconds(30);

/// Whether a hostname may be served a little longer.
#[derive(Clone, Copy, PartialEq)]
pub enum Removal {
    AtOnce,
    HandOver,
    /// The same, and an heir may yet turn up.
    Linger,
    /// The Tunnel wants it, and is about to get back the claim that its record gives it.
    Reclaim,
}

/// Every hostname for which the Tunnel may have a claim, a record or an application.
pub fn names<'a>(view: &View<'a>) -> BTreeSet<&'a Hostname> {
    let (account, mark) = (&view.world.account, &view.facts.mark);
    let told = view.status().hostnames.iter().filter(|told| told.held || told.published).map(|told| &told.name);
    let recorded = account.records.values().flat_map(|records| records.names_marked(mark));
    told.chain(recorded).chain(account.apps.names_marked(mark).filter(|address| !address.has_path())).collect()
}

/// Deletes what is left in Access once every hostname is released. Says whether that is done.
pub fn clear_access(view: &View, plan: &mut Plan) -> bool {
    exemption::remove_all_but(view, plan, &[]) && login::remove_policies(view, plan)
}

pub fn decide(view: &View, plan: &mut Plan, name: &Hostname, removal: Removal) -> Host {
    let (state, problem) = match serve_on(view, plan, name, removal) {
        Some(state) => (state, None),
        None => match withdraw(view, plan, name) {
            Ok(()) => (State::Released, None),
            Err(problem) => (State::Withdrawing, problem),
        },
    };
    let has_claim = view.status().holds(name) && view.ledger.holder(name) == Some(view.uid);
    let held = has_claim && matches!(state, State::Lingering | State::Withdrawing);
    // An heir may take only what the status says is published, so that is said until all is gone.
    let published = state != State::Released && (view.status().publishes(name) || view.is_published(name));
    Host { name: name.clone(), state, problem, held, waiting: false, published }
}

fn serve_on(view: &View, plan: &mut Plan, name: &Hostname, removal: Removal) -> Option<State> {
    let records = view.records_for(name);
    let is_marked = |record| view.bears_mark(record);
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
    // What the admin handed over goes on only to a Tunnel that could have had it from the start.
    let owed = adoption::owed(view, name);
    let may_inherit = |heir: &&Tunnel| owed.iter().all(|old| adoption::may_take(view, heir, name, old));
    let Some(heir) = view.ledger.line(name).find_map(|uid| view.other(uid)).filter(may_inherit) else {
        if is_served && removal == Removal::Linger && !plan.has_lasted(Timer::Leaving(name.clone()), LINGER) {
            plan.stay_busy();
            return Some(State::Lingering);
        }
        // Its rules and its login stay until its visitors have gone back.
        owed?;
        let is_going_back = if is_served { withdraw_record(view, plan, name).is_err() } else { has_just_moved(plan) };
        return is_going_back.then_some(State::Lingering);
    };
    (is_worth_waiting_for(view, heir, name) && (is_served || has_just_moved(plan))).then_some(State::HandingOver)
}

/// An heir that would close something, or change who may log in, must not find the hostname still open.
fn is_worth_waiting_for(view: &View, heir: &Tunnel, name: &Hostname) -> bool {
    let policies = view.policies_of(heir, name);
    let mut withheld = heir.spec.withheld.iter().filter(|withheld| name.covers(&withheld.hostname));
    let exempt = |tunnel| view.config.exempt_paths(tunnel, name);
    // A router's hostname has its own login, which left the spec with it.
    let app = view.apps().last(name).filter(|_| view.tunnel().spec.router.is_some());
    let own = app.map_or_else(|| view.policies(name), |app| app.policies.clone());
    // A hostname can neither take a shared application along, nor bring its own into one.
    let can_take_login = policies.is_like(&own)
        && ![view.tunnel(), heir].into_iter().any(sharing::is_asked_for)
        && exempt(view.tunnel()).iter().all(|exemption| exempt(heir).contains(exemption));
    heir.spec.local.is_none()
        && heir.deleted_at().is_none()
        && (policies.is_empty() || can_take_login)
        && withheld.all(|withheld| view.tunnel().spec.withheld.contains(withheld))
}

/// Deletes the record, and then the application. Err until both are gone, with why they are late.
fn withdraw(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Option<Problem>> {
    match withdraw_record(view, plan, name)? {
        // It is from before a restore, and may still be serving. The sweep will judge it and its login.
        Some(Maker::Predecessor) => {
            // Another of a Gateway's namespaces may be waiting for the record to go.
            if view.is_a_gateways() {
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

/// Gives the maker of a marked record that is left standing.
fn withdraw_record(view: &View, plan: &mut Plan, name: &Hostname) -> Result<Option<Maker>, Option<Problem>> {
    // A hostname that was never published must not wait for a zone that the token cannot reach.
    let owes_old_record = view.status().hostname(name).is_some_and(|it| it.repairing && !it.replaced.is_empty());
    let never_published = !view.status().publishes(name) && !owes_old_record;
    let read_or_give_up = |plan: &mut Plan, read: Step| {
        let is_hopeless = never_published && plan.failure(&read.key()).is_some_and(|failure| failure.is_lasting());
        if is_hopeless { Ok(()) } else { Err(plan.ask(read)) }
    };
    match view.locate(name) {
        Whereabouts::Unasked(domain) => read_or_give_up(plan, Step::FindZone(domain))?,
        Whereabouts::Nowhere(_) if never_published => {}
        Whereabouts::Nowhere(asked_at) => {
            plan.recheck(Step::FindZone(name.clone()), asked_at, view.facts.changed_at, seconds(5));
            return Err(Some(record::lost_zone(name)));
        }
        Whereabouts::In(zone, records) => match records.get(name) {
            Known::Unknown if records.is_unread(name) => read_or_give_up(plan, Step::ListRecords(zone.id.clone()))?,
            Known::Unknown => {
                return Err(plan.ask(Step::ListRecords(zone.id.clone())).or(plan.awaits(Key::Record(name.clone()))));
            }
            Known::Changing => return Err(plan.awaits(Key::Record(name.clone()))),
            Known::Seen(record) if view.bears_mark(record) => match record.tunnel().map(|id| maker(view, plan, id)) {
                Some(Err(problem)) => return Err(problem),
                Some(Ok(Maker::This)) => return Err(record::delete(view, plan, &zone.id, records, record)),
                Some(Ok(maker)) => return Ok(Some(maker)),
                // One that was pointed elsewhere is someone's work.
                None => {}
            },
            // Were a take-over to land after the status has let go, the old value would be lost.
            Known::Seen(_)
                if let Some(until) = adoption::may_be_taken_until(view, name)
                    && !records.was_read_since(name, until) =>
            {
                return Err(plan.has_come(until).then(|| plan.ask(Step::ListRecords(zone.id.clone()))).flatten());
            }
            Known::Seen(_) | Known::Absent => {}
        },
    }
    Ok(None)
}

enum Maker {
    This,
    Predecessor,
    Stranger,
}

fn maker(view: &View, plan: &mut Plan, id: TunnelId) -> Result<Maker, Option<Problem>> {
    if tunnel::proven(view) == Some(&id) {
        return Ok(Maker::This);
    }
    if !view.facts.tunnel.is_sure() {
        return Err(tunnel::find(view, plan));
    }
    // It may be an earlier tunnel of this Tunnel, which someone deleted.
    match view.world.account.maker(&id) {
        Known::Seen(uid) if uid == view.uid => Ok(Maker::This),
        Known::Seen(_) => Ok(Maker::Predecessor),
        Known::Absent => Ok(Maker::Stranger),
        Known::Unknown | Known::Changing => Err(plan.ask(Step::ReadTunnel(id))),
    }
}
