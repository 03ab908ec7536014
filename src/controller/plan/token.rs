//! The tunnel's token: when it is read, how it is rotated, and who else connects with it.

use std::time::Duration;

use super::{
    builder::{Delay, Plan, Timer},
    connector, tunnel,
    view::View,
};
use crate::{
    cloudflare::{ConnectorToken, TunnelId},
    controller::{step::Step, time::seconds},
    resource::{ConditionType, Problem, Reason, annotation},
};

/// How long the old connectors stay once the new ones serve, for the edge to learn of the new ones.
const OVERLAP: Duration = seconds(3);
/// How long a new pod may take to connect before its token is doubted.
const START_LIMIT: Duration = seconds(10);
/// How long the token of pods that do not connect is read again and again. An outage of the edge may last much longer.
const DOUBT_LASTS: Duration = seconds(120);
const SHORTEST_RECHECK: Duration = seconds(2);
/// The least time between the two listings that must both show a connector too many.
const SHORTEST_EXCESS: Duration = seconds(5);

/// The token, or why it is late.
pub fn ensure<'a>(view: &View<'a>, plan: &mut Plan) -> Result<&'a ConnectorToken, Delay> {
    let known = view.facts.token.as_ref().filter(|token| Some(&token.tunnel) == view.facts.tunnel.last());
    match (known, tunnel::proven(view)) {
        (None, Some(id)) => return Err(Delay::new(plan.ask(Step::ReadToken(id.clone())))),
        (Some(token), Some(id)) => {
            rotate(view, plan, id, &token.secret);
            look_for_new_token(view, plan, id);
        }
        (_, None) => {}
    }
    known.map(|token| &token.secret).ok_or(Delay::IN_PROGRESS)
}

/// Replaces the token, lets the pods be replaced, and only then disconnects whoever still has the old token.
fn rotate(view: &View, plan: &mut Plan, id: &TunnelId, token: &ConnectorToken) {
    let rotation = view.facts.rotation.as_ref();
    let asked = view.tunnel().annotation(annotation::ROTATE_TOKEN);
    if let Some(value) = asked.filter(|&value| rotation.is_none_or(|rotation| rotation.started != value)) {
        plan.write(Step::RotateToken(id.clone(), value.into()));
        return;
    }
    let Some(rotation) = rotation.filter(|rotation| !rotation.is_complete()) else { return };
    if view.facts.token_read_at < plan.timer_start(Timer::Rotated) {
        plan.ask(Step::ReadToken(id.clone()));
        return;
    }
    let is_stored = view.facts.workload.seen().is_some_and(|workload| workload.token.as_ref() == Some(token));
    let is_in_use = is_stored && connector::is_connected(view, Some(token));
    let has_no_connector = !view.is_local() && view.facts.workload.is_sure() && view.facts.connector().is_none();
    if (is_in_use || has_no_connector) && plan.has_lasted(Timer::NewTokenServes, OVERLAP) {
        plan.write(Step::Disconnect(id.clone(), rotation.old_connectors.clone()));
    }
}

/// Someone may rotate the token in the dashboard. The first sign of that is a pod that does not connect.
fn look_for_new_token(view: &View, plan: &mut Plan, id: &TunnelId) {
    let (read, read_at) = (Step::ReadToken(id.clone()), view.facts.token_read_at);
    if read_at < view.facts.inspect_since {
        return plan.check(read);
    }
    let running = view.facts.connector().filter(|it| !it.is_stopping && view.status().activated_at.is_some());
    let since = match running {
        Some(connector) if !connector.is_ready => plan.timer_start(Timer::NoPodConnected),
        Some(connector) if connector.ready_pods < connector.pods => {
            plan.timer_start(Timer::PodNotConnected) + START_LIMIT
        }
        _ => return,
    };
    if read_at < since && plan.has_come(since) {
        plan.check(read);
    } else if read_at >= since && view.now.at < since + DOUBT_LASTS {
        plan.recheck(read, read_at, since, SHORTEST_RECHECK);
    }
}

/// Set while the tunnel has more connectors than the Tunnel has pods. Cloudflare does not say which is whose.
pub fn foreign_connectors(view: &View, plan: &mut Plan) -> Option<Problem> {
    let (id, listed) = (view.facts.tunnel.last()?, &view.facts.connectors);
    let list = Step::ListConnectors(id.clone());
    if listed.at() < view.facts.inspect_since {
        plan.check(list.clone());
    }
    let recorded = view.status().condition(ConditionType::HasForeignConnector);
    let Some(&count) = listed.last() else {
        return recorded.map(|recorded| Problem::new(Reason::ForeignConnector, &recorded.message));
    };
    let own = if view.is_local() { 1 } else { view.facts.connector().map_or(0, |connector| connector.pods) };
    if count <= own {
        return None;
    }
    // One listing may be from before a pod left.
    let patience = seconds(view.config.settings.drift_interval_sec.into()).max(SHORTEST_EXCESS);
    let second_look = plan.timer_start(Timer::ExtraConnector) + patience;
    if recorded.is_none() && listed.at() < second_look {
        if plan.has_come(second_look) {
            plan.check(list);
        }
        return None;
    }
    let message = format!(
        "the tunnel has {count} connectors, and only {own} of them should run: whoever else has its token gets a share of \
         the visitors. Set the annotation {} to a new value to shut them out",
        annotation::ROTATE_TOKEN
    );
    Some(Problem::new(Reason::ForeignConnector, message))
}
