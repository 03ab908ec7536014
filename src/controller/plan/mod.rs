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
//! | Replacing a handed-over record | The same and ready pods for 3 s; its old value in the status and the rules |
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
pub mod listing;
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
pub mod sweep;
mod token;
mod tunnel;
mod view;
pub mod wildcard;
mod zone_quota;

use std::time::Duration;

pub use builder::{Decision, Plan, Timers};
use chrono::{DateTime, Utc};
pub use view::View;

use super::{
    claims::{Admission, failed_until},
    step::Step,
    time::seconds,
};
use crate::resource::{StopReason, StopStatus, TunnelStatus};

/// Plans the next steps for one Tunnel. `admission` is None for a Tunnel that is being deleted, or that stays failed.
pub fn decide(view: &View, admission: Option<&Admission>, plan: &mut Plan) {
    let tunnel = view.tunnel();
    if view.facts.is_stale {
        return plan.ask_only(Step::Refresh);
    }
    if tunnel.deleted_at().is_some() {
        return stop::decide(view, plan);
    }
    // creationTimestamp is rounded down, so the full age is reached up to a second later.
    if view.config.settings.expiry(tunnel).is_some_and(|at| has_come(view, plan, at + seconds(1))) {
        return expire(view, plan);
    }
    if !tunnel.has_finalizer() {
        return plan.ask_only(Step::AddFinalizer);
    }
    match admission {
        Some(_) if let Some(problem) = &view.facts.failing => rollback::decide(view, problem, plan),
        Some(Admission::Admitted(claims)) => serve::decide(view, claims, plan),
        Some(Admission::Queued(problem)) => status::report(view, plan, status::queued(view, problem)),
        Some(Admission::Refused(problem)) => rollback::decide(view, problem, plan),
        None => {
            if let Some(retry_at) = failed_until(tunnel)
                && let Some(left) = time_left(view, retry_at)
            {
                plan.wake_at(view.now.at + left);
            }
        }
    }
}

/// Whether a wall-clock time has been reached. If not, schedules a wake-up for it.
fn has_come(view: &View, plan: &mut Plan, time: DateTime<Utc>) -> bool {
    let Some(left) = time_left(view, time) else { return true };
    plan.wake_at(view.now.at + left);
    false
}

/// None once `time` has been reached.
fn time_left(view: &View, time: DateTime<Utc>) -> Option<Duration> {
    (time - view.now.wall).to_std().ok().filter(|left| !left.is_zero())
}

/// Deletes a Tunnel at its time limit. The reason is stored first, because a deletion cannot carry one.
fn expire(view: &View, plan: &mut Plan) {
    let stop = Some(StopStatus::new(StopReason::TtlExpired));
    if view.status().stop == stop {
        plan.ask(Step::Delete);
    } else {
        plan.ask(Step::WriteStatus(TunnelStatus { stop, ..view.status().clone() }.into()));
    }
}
