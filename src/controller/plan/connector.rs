//! Plans the objects that a Tunnel owns in the cluster: its Secret, its owner's right to read the Secret, and its
//! connector, which is the cloudflared Deployment.

use std::time::Duration;

use super::{
    builder::{Plan, Timer},
    router,
    view::View,
};
use crate::{
    cloudflare::ConnectorToken,
    controller::{
        observed::Known,
        step::{Failure, Key, Step},
        time::seconds,
        workload::{PodTemplate, Workload},
    },
    resource::{ConditionType, Problem, Reason, digest},
};

/// A rollout that takes longer is reported, well before Kubernetes gives up on it.
const SLOW_ROLLOUT: Duration = seconds(60);

/// Whether the connector is ready, and every pod has `token`. A local connector cannot be checked, and counts as ready.
pub fn is_connected(view: &View, token: Option<&ConnectorToken>) -> bool {
    let hash = token.map(token_hash);
    // A write that is on its way, or went unanswered, may have begun a rollout with another token.
    let mut possible = view.facts.workload.possible().flat_map(|workload| &workload.connector);
    let is_current =
        possible.all(|connector| connector.is_rolled_out && Some(&connector.template.token_hash) == hash.as_ref());
    view.is_local()
        || (is_current && view.facts.connector().is_some_and(|connector| connector.is_ready && !connector.is_stopping))
}

/// Asks for the Tunnel's objects to be read, if they have changed. Returns whether they have ever been read.
pub fn observe(view: &View, plan: &mut Plan) -> bool {
    let workload = &view.facts.workload;
    match workload.get() {
        Known::Unknown if workload.last().is_none() => plan.ask_only(Step::ReadWorkload),
        Known::Unknown => {
            plan.ask(Step::ReadWorkload);
        }
        _ => {}
    }
    workload.last().is_some()
}

/// Applies the Tunnel's objects. Ok once a connector is serving or, for a local Tunnel, once its owner can start one.
///
/// `is_exposed` means that something is open that should be closed. A running connector is then left to run, and
/// none is started.
pub fn ensure(view: &View, plan: &mut Plan, token: &ConnectorToken, is_exposed: bool) -> Result<(), Problem> {
    let facts = view.facts;
    let revision = router::template_revision(view, plan);
    let pods = match revision {
        Ok(table_revision) if !view.is_local() && !is_exposed => {
            Some(PodTemplate { token_hash: token_hash(token), table_revision })
        }
        _ => None,
    };
    let workload = Workload { token: token.clone(), pods };
    let generation = view.tunnel().metadata.generation;
    let is_applied = facts
        .applied
        .as_ref()
        .is_some_and(|(applied, applied_generation)| *applied == workload && *applied_generation == generation);
    if !is_applied {
        plan.awaits_quietly(Key::Workload);
        if facts.workload.is_sure() {
            plan.ask(Step::ApplyWorkload(workload));
        }
    }
    if let Some(Failure::Refused(problem)) = plan.failure(&Key::Workload).filter(|_| !is_applied) {
        return Err(problem.clone());
    }

    let name = view.tunnel().child_name();
    let was_ready = view.status().is_true(ConditionType::ConnectorReady);
    let has_token = facts.workload.last().is_some_and(|workload| workload.token.as_ref() == Some(token));
    let message = match facts.connector() {
        _ if !has_token || !(is_applied || was_ready) => format!("writing Secret {name}"),
        _ if view.is_local() => return Ok(()),
        Some(connector) if connector.is_ready && !connector.is_stopping => return Ok(()),
        _ if let Err(problem) = revision => return Err(problem),
        Some(connector) if connector.trouble.is_some() => {
            format!("Deployment {name} cannot start cloudflared: {}", connector.trouble.as_deref().unwrap_or_default())
        }
        _ => format!("waiting for a pod of Deployment {name} to connect to Cloudflare"),
    };
    Err(Problem::new(Reason::ConnectorNotReady, message))
}

/// Set if old pods serve, and the new ones that should replace them do not come up.
pub fn stuck_rollout(view: &View, plan: &mut Plan) -> Option<Problem> {
    let connector = view
        .facts
        .connector()
        .filter(|connector| connector.is_ready && !connector.is_rolled_out && !connector.is_stopping)?;
    let was_reported = view
        .status()
        .condition(ConditionType::Degraded)
        .is_some_and(|degraded| degraded.reason == Reason::ConnectorNotReady);
    let is_slow = plan.has_lasted(Timer::Rollout, SLOW_ROLLOUT) || was_reported;
    let why = connector.trouble.as_deref().or(is_slow.then_some("they have not connected; describe them to see why"))?;
    let message = format!("Deployment {} cannot replace its pods with new ones: {why}", view.tunnel().child_name());
    Some(Problem::new(Reason::ConnectorNotReady, message))
}

/// Deletes the Deployment, and says whether its pods have all left.
pub fn stop(view: &View, plan: &mut Plan) -> bool {
    let connector = view.facts.connector();
    plan.awaits_quietly(Key::Workload);
    if view.facts.workload.is_sure() && connector.is_some_and(|connector| !connector.is_stopping) {
        plan.ask(Step::StopConnector);
    }
    view.facts.workload.is_sure() && connector.is_none()
}

fn token_hash(token: &ConnectorToken) -> String {
    digest(&[token.expose()])
}
