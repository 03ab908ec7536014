//! Checks that a hostname resolves once its record is in place.
//!
//! Cloudflare accepts records that it does not serve, and a new record reaches its name servers late.

use std::time::Duration;

use super::{
    builder::{Plan, Timer},
    view::View,
};
use crate::{
    cloudflare::{Dormancy, Record, Resolution, Zone},
    controller::{
        observed::{Table, ZoneLookup},
        step::{Key, Step},
        time::seconds,
    },
    resource::{Hostname, Problem, Reason},
};

const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = seconds(5);

/// What keeps visitors from a hostname whose record leads here.
pub fn obstacle(view: &View, plan: &mut Plan, name: &Hostname) -> Option<Problem> {
    let recorded = view.status().hostname(name);
    let recorded_problem = recorded.and_then(|recorded| recorded.problem());
    let recorded_problem = recorded_problem
        .filter(|problem| problem.reason.is_zone_inactive() || problem.reason == Reason::DnsPropagating);
    let ZoneLookup::Found(zone, records) = view.locate(name) else { return recorded_problem };
    let is_partial = zone.dormancy == Some(Dormancy::Partial);
    let dormant = dormancy(zone, records, name);
    if let Some(problem) = dormant.clone().filter(|_| !is_partial) {
        // The zone may have been fixed just before the Tunnel changed, so it is read again first.
        let is_old = zone.dormancy.is_some() && view.world.account.read_at(zone) < Some(view.facts.changed_at);
        let is_reading = is_old && plan.ask(Step::FindZone(zone.name.clone())).is_none();
        return Some(if is_reading { propagating(zone, name) } else { problem });
    }

    let last_answer = view.facts.resolutions.get(name);
    let was_reachable = recorded.is_some_and(|recorded| recorded.published) && recorded_problem.is_none();
    let problem = match last_answer.map(|(resolution, _)| *resolution) {
        Some(Resolution::Forwarded) => return None,
        _ if zone.name_servers.is_empty() => return dormant,
        None if is_partial && was_reachable => None,
        Some(_) if is_partial => dormant,
        None if was_reachable => return None,
        None => recorded_problem.or_else(|| Some(propagating(zone, name))),
        Some(Resolution::Found | Resolution::Unreachable) => return None,
        Some(Resolution::Missing) => Some(propagating(zone, name)),
        Some(Resolution::Delegated) => Some(delegated(zone, name, "a name above it")),
    };
    poll_name_servers(view, plan, zone, name);
    problem
}

/// Asks the zone's name servers about a hostname, at intervals that grow with the wait.
fn poll_name_servers(view: &View, plan: &mut Plan, zone: &Zone, name: &Hostname) {
    let since = plan.timer_start(Timer::Resolving(name.clone()));
    let step = Step::Resolve(zone.clone().into(), name.clone());
    let Some(&(_, answered_at)) = view.facts.resolutions.get(name) else {
        plan.ask(step);
        return;
    };
    let pause = ((answered_at - since) / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
    if plan.has_come(answered_at + pause) {
        plan.check(step);
    } else {
        plan.awaits_quietly(Key::Resolve(name.clone()));
    }
}

/// Why Cloudflare does not answer for a name, as far as its API tells.
pub fn dormancy(zone: &Zone, records: &Table<Record>, name: &Hostname) -> Option<Problem> {
    let Zone { name: apex, name_servers, .. } = zone;
    let (reason, message) = match zone.dormancy {
        Some(Dormancy::Pending) if !name_servers.is_empty() => (
            Reason::ZonePending,
            format!(
                "zone {apex} is not active in Cloudflare: set its name servers at the registrar to {}",
                name_servers.join(" and ")
            ),
        ),
        Some(Dormancy::Pending) => (
            Reason::ZonePending,
            format!("zone {apex} is not active in Cloudflare: finish its set-up in the dashboard"),
        ),
        Some(Dormancy::Paused) => {
            (Reason::ZonePaused, format!("Cloudflare is paused for zone {apex}: enable it on the zone's Overview page"))
        }
        Some(Dormancy::Partial) => (
            Reason::ZonePartial,
            format!(
                "zone {apex} has a partial set-up, so another provider answers for it: \
                 add a CNAME there from {name} to {name}.cdn.cloudflare.net, or convert the zone to a full set-up"
            ),
        ),
        None => {
            let mut inside = name.self_and_parents().take_while(|above| above != apex);
            let delegation = inside.find(|above| records.last(above).is_some_and(Record::is_delegation))?;
            return Some(delegated(zone, name, delegation.as_str()));
        }
    };
    Some(Problem::new(reason, message))
}

fn delegated(zone: &Zone, name: &Hostname, delegation: &str) -> Problem {
    let message = format!(
        "zone {} does not answer for {name}, since NS records delegate {delegation}: \
         delete them or, if that is another zone of this account, add it to the operator's domains",
        zone.name
    );
    Problem::new(Reason::NameDelegated, message)
}

fn propagating(zone: &Zone, name: &Hostname) -> Problem {
    Problem::new(Reason::DnsPropagating, format!("waiting for the name servers of {} to answer for {name}", zone.name))
}
