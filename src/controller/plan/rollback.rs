//! A Tunnel that fails. What was made for it is undone, and only then does it let go of each
//! hostname, and of its slot.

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
    if !connector::look(view, plan) {
        return;
    }
    connector::stop(view, plan);
    let hosts: Vec<Host> =
        leave::names(view).into_iter().map(|name| leave::decide(view, plan, name, Removal::AtOnce)).collect();
    let is_withdrawn = hosts.iter().all(|host| host.state == State::Released);
    let mut status = status::rolling_back(view, problem, &hosts);
    let is_purged = cache::purge_last(view, plan, &mut status);
    // The Secret goes last: its token proves whose the tunnel is, if someone has renamed that.
    if is_withdrawn && leave::clear_access(view, plan) && is_purged && tunnel::remove(view, plan) {
        match view.facts.workload.seen() {
            // The Tunnel stays, so the garbage collector will not do this.
            Some(workload) if workload.exists => drop(plan.ask(Step::RemoveWorkload)),
            Some(_) => return status::report(view, plan, status::failed(view, problem)),
            None => {}
        }
    }
    let trouble = plan.troubles().first().map(|failed| failed.failure.problem()).or(tunnel::held_back(view));
    let but = trouble.map(|trouble| format!(", but {trouble}")).unwrap_or_default();
    let problem = Problem::new(problem.reason, format!("{problem}; rolling back{but}"));
    status::report(view, plan, status::restate_failure(view, status, &problem));
}
