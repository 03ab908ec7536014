//! Decides what to do next. Nothing here has a client, a lock, a clock or a random number.
//!
//! [`decide`] is called for a Tunnel whenever anything that it depends on changes. It asks for every
//! step that is needed now, again each time, and the engine starts those that are not running or
//! waiting out a failure.
//!
//! What must come first:
//!
//! | Step | Needs |
//! |---|---|
//! | Making or changing anything in Cloudflare | A stored status that names it |
//! | Changing or deleting a record or an application | A listing that began after the reason arose |
//! | A record | The hostname's login |
//! | A record that takes visitors from elsewhere | The rules, a connected connector, and a confirmed table |
//! | Replacing a record that the admin handed over | The same and ready pods for 3 s, and its old value in the status
//! and the rules |
//! | Ready | An answer from the zone's name servers for each new record |
//! | A pod with a router | A table in its Secret |
//! | Replacing rules that go round the router | A router in every pod, which has confirmed the hostname's routes |
//! | Disconnecting whoever has an old token | Every pod connected with the new one for 3 s |
//! | Purging for a new restriction | Pods that have confirmed it, or rules that close the hostname |
//! | Deleting an application | No record, or rules that no longer ask for its token |
//! | Deleting its policies | No applications |
//! | Deleting the tunnel | No records or policies, a purged cache, and a drained connector |

mod adoption;
mod advance;
mod builder;
mod cache;
mod connector;
mod exemption;
mod exposure;
mod foreign_apps;
mod groups;
mod holder;
mod hostname;
pub mod lease;
mod leave;
mod login;
mod ready_pods;
mod record;
mod resolution;
mod rollback;
mod router;
mod rules;
mod serve;
mod sharing;
mod status;
mod stop;
pub mod survey;
pub mod sweep;
mod token;
mod tunnel;
mod view;
pub mod wildcard;
mod zone_quota;

pub use builder::{Decision, Plan, Timers};
use chrono::{DateTime, Utc};
pub use view::View;

use super::{
    claims::{Admission, failed_until},
    step::Step,
    time::seconds,
};
use crate::resource::{StopReason, StopStatus, TunnelStatus};

/// `admission` is None for a Tunnel that is being deleted, or that stays failed.
pub fn decide(view: &View, admission: Option<&Admission>, plan: &mut Plan) {
    let tunnel = view.tunnel();
    if view.facts.is_stale {
        return plan.only(Step::Refresh);
    }
    if tunnel.deleted_at().is_some() {
        return stop::decide(view, plan);
    }
    // creationTimestamp is rounded down, so the full age is reached up to a second later.
    if view.config.settings.expiry(tunnel).is_some_and(|at| has_come(view, plan, at + seconds(1))) {
        return expire(view, plan);
    }
    if !tunnel.has_finalizer() {
        return plan.only(Step::AddFinalizer);
    }
    match admission {
        Some(_) if let Some(problem) = &view.facts.failing => rollback::decide(view, problem, plan),
        Some(Admission::Admitted(claims)) => serve::decide(view, claims, plan),
        Some(Admission::Queued(problem)) => status::report(view, plan, status::queued(view, problem)),
        Some(Admission::Refused(problem)) => rollback::decide(view, problem, plan),
        None => drop(failed_until(tunnel).map(|until| has_come(view, plan, until))),
    }
}

/// If the time has not come, the Tunnel is looked at again when it has.
fn has_come(view: &View, plan: &mut Plan, time: DateTime<Utc>) -> bool {
    let left = (time - view.now.wall).to_std().ok().filter(|left| !left.is_zero());
    left.inspect(|&left| plan.wake_at(view.now.at + left)).is_none()
}

/// The reason goes in first, since a deletion cannot carry one.
fn expire(view: &View, plan: &mut Plan) {
    let stop = Some(StopStatus::new(StopReason::TtlExpired));
    if view.status().stop == stop {
        plan.ask(Step::Delete);
    } else {
        plan.ask(Step::WriteStatus(TunnelStatus { stop, ..view.status().clone() }.into()));
    }
}
