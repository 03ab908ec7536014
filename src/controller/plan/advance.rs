//! Moves one held hostname towards being published. docs/architecture.md draws these states.

use super::{
    builder::Plan,
    hostname::{Host, State},
    login::Login,
    record::{self, RecordState},
    resolution, tunnel,
    view::View,
};
use crate::{
    controller::{
        desired::Endpoint,
        observed::{Known, ZoneLookup},
    },
    resource::{Hostname, Problem, Reason},
};

/// `found` is what stands at the hostname, which is not looked at for a public one whose record is the user's.
/// `can_serve` is whether the rules, the connector and the table are ready for its visitors.
pub fn advance(
    view: &View,
    plan: &mut Plan,
    endpoint: &Endpoint,
    (found, login): (Option<&RecordState>, &Login),
    can_serve: bool,
) -> Host {
    let (name, is_manual) = (&endpoint.hostname, endpoint.has_manual_dns);
    let (state, problem) = match (found, login) {
        (None, _) => (State::Manual, None),
        (Some(_), _) if is_manual && !view.protects(name) => (State::Manual, None),

        // An owner who is about to be failed for a conflict is not told of one that may be out of date.
        (Some(RecordState::Conflict { is_confirmed: false, .. }), _)
        | (_, Login::Conflict { is_confirmed: false, .. })
            if is_squatting(view, name) =>
        {
            (State::Claimed, None)
        }
        (_, Login::Conflict { problem, .. }) | (Some(RecordState::Conflict { problem, .. }), _) => {
            (State::Blocked, Some(problem.clone()))
        }

        // A hostname that is public and published does not wait for an application that lets everyone through.
        (Some(found), Login::Pending(problem))
            if view.protects(name) || !matches!(found, RecordState::Published(_)) =>
        {
            if !is_manual {
                unpublish_if_hopeless(view, plan, name, problem.as_ref());
            }
            (State::Guarding, problem.clone())
        }
        _ if is_manual => (State::Manual, None),
        // The records of a Tunnel go in one batch, after its last login. A Gateway's teams do not wait for each other.
        (Some(RecordState::Absent { .. }), _) if plan.is_writing_an_app() && !view.belongs_to_gateway() => {
            (State::Guarding, None)
        }

        (Some(RecordState::Published(_)), _) => match resolution::obstacle(view, plan, name) {
            Some(problem) => (State::Unresolved, Some(problem)),
            None => (State::Published, None),
        },
        // Inheriting while another serves the name and this Tunnel cannot yet, and Claimed while the record is written.
        (Some(found), _) => record::publish(view, plan, name, found, can_serve),
    };
    let is_conflict = state == State::Blocked && problem.as_ref().is_some_and(|problem| problem.reason.is_conflict());
    let held = !(is_conflict && is_squatting(view, name));
    Host { name: name.clone(), state, problem, held, waiting: false, published: view.is_published(name) }
}

/// An owner may wait for a name that someone else has in Cloudflare only if it was the owner's before.
fn is_squatting(view: &View, name: &Hostname) -> bool {
    let recorded = view.status().hostname(name).filter(|recorded| recorded.held);
    let was_theirs = recorded.is_some_and(|it| it.published || it.problem().is_some_and(|it| it.reason.is_conflict()));
    view.tunnel().spec.owner.is_some() && !was_theirs
}

/// A public hostname whose login the token may not make loses its record. After any other fault only
/// its rules close it, since resolvers remember for long that a name did not exist.
fn unpublish_if_hopeless(view: &View, plan: &mut Plan, name: &Hostname, problem: Option<&Problem>) {
    let is_hopeless = problem.is_some_and(|it| it.reason == Reason::CloudflareUnauthorized)
        && view.world.token_refusal.is_none()
        && !view.status().protected;
    if let ZoneLookup::Found(zone, records) = view.locate(name)
        && let Known::Seen(record) = records.get(name)
        && is_hopeless
        && view.has_own_mark(record)
        && tunnel::proven(view).is_some_and(|id| record.serves(id))
    {
        record::delete(view, plan, &zone.id, records, record);
    }
}
