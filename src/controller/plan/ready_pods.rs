//! A live site that the admin has handed over moves only to Services that can answer its visitors.

use std::time::Duration;

use super::{
    adoption::is_adoptable,
    builder::{Delay, Plan, Timer},
    record::RecordState,
    view::View,
    wildcard,
};
use crate::{
    controller::{desired::Endpoint, step::Step, time::seconds},
    resource::{Problem, Reason},
};

const SHORTEST_RECHECK: Duration = seconds(1);

/// Err while the Tunnel would take a live site's visitors to a Service with no ready pod.
pub fn require(view: &View, plan: &mut Plan, endpoint: &Endpoint, found: Option<&RecordState>) -> Result<(), Delay> {
    let (name, services) = (&endpoint.hostname, &endpoint.routes.services);
    let is_moving = match found {
        Some(RecordState::Adoptable { .. }) => true,
        Some(RecordState::Absent { .. }) => {
            wildcard::serving(view, name).is_some_and(|it| is_adoptable(view, name, it))
        }
        _ => false,
    };
    if !is_moving || services.is_empty() {
        return Ok(());
    }
    let (check, since) = (
        Step::CheckPods(name.clone(), services.clone()),
        plan.timer_start(Timer::Pods(name.clone(), services.clone())),
    );
    let Some((unready, read_at)) = view.facts.unready_services.get(name).filter(|(_, read_at)| *read_at >= since)
    else {
        return Err(Delay::new(plan.ask(check)));
    };
    plan.recheck(check, *read_at, since, SHORTEST_RECHECK);
    let Some(service) = unready else { return Ok(()) };
    Err(Delay::because(Problem::new(
        Reason::NoReadyPod,
        format!("{name} is served as it was, until Service {service} has a ready pod"),
    )))
}
