//! Plans for a Tunnel that has failed. What was created for the Tunnel is deleted first. Only then does the Tunnel
//! release each hostname, and its quota slot.

use super::{
    builder::Plan,
    cache, connector,
    hostname::{Host, State},
    leave::{self, Removal},
    status, tunnel,
    view::View,
};
use crate::{controller::step::Step, resource::Problem};

pub fn decide(view: &View, problem: &Problem, plan: &mut Plan) {
    if !view.status().uses_cloudflare {
        return status::report(view, plan, status::failed(view, problem));
    }
    if !connector::observe(view, plan) {
        return;
    }
    connector::stop(view, plan);
    let hosts: Vec<Host> =
        leave::names(view).into_iter().map(|name| leave::decide(view, plan, name, Removal::AtOnce)).collect();
    let is_withdrawn = hosts.iter().all(|host| host.state == State::Released);
    let mut status = status::rolling_back(view, problem, &hosts);
    let is_purged = cache::purge_last(view, plan, &mut status);
    // The Secret goes last: its token proves who owns a Cloudflare tunnel that someone has renamed.
    if is_withdrawn && leave::clear_access(view, plan) && is_purged && tunnel::remove(view, plan) {
        match view.facts.workload.seen() {
            // The Tunnel stays, so the garbage collector will not do this.
            Some(workload) if workload.exists => {
                plan.ask(Step::RemoveWorkload);
            }
            Some(_) => return status::report(view, plan, status::failed(view, problem)),
            None => {}
        }
    }
    let cloudflare_failure = plan.cloudflare_failures().first().map(|failed| failed.failure.problem());
    let obstacle = cloudflare_failure.or(tunnel::held_back(view));
    let suffix = obstacle.map(|obstacle| format!(", but {obstacle}")).unwrap_or_default();
    let problem = Problem::new(problem.reason, format!("{problem}; rolling back{suffix}"));
    status::report(view, plan, status::restate_failure(view, status, &problem));
}
