//! What a Tunnel owns in the cluster: its Secret, its owner's right to read that, and its connector.

use std::{collections::BTreeSet, time::Duration};

use super::{
    builder::{Plan, Stopwatch},
    view::View,
};
use crate::{
    cloudflare::{ConnectorToken, Rules},
    controller::{
        desired::{DesiredRoute, Files, SECRET_MOUNT, Workload},
        observed::Known,
        step::{Failure, Key, Step},
        time::seconds,
    },
    resource::{ConditionType, Problem, Reason, digest},
};

/// A rollout that takes longer is reported, well before Kubernetes gives up on it.
const SLOW_ROLLOUT: Duration = seconds(60);

/// The files that the connector's pods have, and those that they should have.
pub struct Mounted<'a> {
    /// What the Secret holds now.
    stored: Option<&'a Files>,
    /// What the rules name now.
    named: BTreeSet<&'a str>,
    wanted: Files,
    /// cloudflared reads its files once, so a change of this replaces the pods.
    hash: Option<String>,
    /// Whether every pod has all that is wanted, which is so too if there is no pod.
    is_current: bool,
}

impl<'a> Mounted<'a> {
    pub fn new(view: &View<'a>, routes: &[DesiredRoute], token: Option<&ConnectorToken>) -> Self {
        let workload = &view.facts.workload;
        let stored = workload.last().map(|workload| &workload.files);
        let named: BTreeSet<&str> = view.facts.last_rules().into_iter().flat_map(files_in).collect();
        let authorities = routes.iter().filter_map(|route| route.authority.as_ref());
        let mut wanted: Files = authorities.clone().flatten().map(|pem| (pem.file.clone(), pem.text.clone())).collect();
        // An authority that has gone missing stays in use, and is no reason to replace the pods.
        if authorities.clone().any(Result::is_err) {
            let in_use = stored
                .into_iter()
                .flatten()
                .filter(|(file, _)| view.facts.last_rules().is_none() || named.contains(file.as_str()));
            wanted.extend(in_use.map(|(file, text)| (file.clone(), text.clone())));
        }
        let hash =
            token.map(|token| digest(&wanted.keys().map(String::as_str).chain([token.expose()]).collect::<Vec<_>>()));
        // A write that is on its way, or went unanswered, may have begun a rollout of other files.
        let is_current = workload.possible().all(|workload| match &workload.connector {
            Some(connector) => connector.is_rolled_out && Some(&connector.files_hash) == hash.as_ref(),
            None => true,
        });
        Self { stored, named, wanted, hash, is_current }
    }

    /// Whether the Secret has the file at this path.
    pub fn holds(&self, path: &str) -> bool {
        file_at(path).is_some_and(|file| self.stored.is_some_and(|files| files.contains_key(file)))
    }

    /// cloudflared refuses all of its rules if one names a file that it does not have.
    pub fn may_name(&self, file: &str) -> bool {
        self.is_current || self.named.contains(file)
    }

    /// Whether the connector is ready for visitors of this very tunnel. No one can tell for a local one.
    pub fn is_connected(&self, view: &View) -> bool {
        view.is_local() || (self.is_current && view.facts.connector().is_some_and(|it| it.is_ready && !it.is_stopping))
    }

    /// A file stays in the Secret for as long as any rules may name it, since a pod can start at any time.
    fn files(&self, view: &View, rules: &Rules) -> Files {
        let facts = view.facts;
        let sent = facts.unanswered.iter().filter_map(|sent| sent.rules.as_deref());
        let named: BTreeSet<&str> = facts.possible_rules().chain(sent).chain([rules]).flat_map(files_in).collect();
        let is_unread = facts.last_rules().is_none() || facts.unanswered.iter().any(|sent| sent.rules.is_none());
        let kept = self.stored.into_iter().flatten().filter(|(file, _)| is_unread || named.contains(file.as_str()));
        kept.chain(&self.wanted).map(|(file, text)| (file.clone(), text.clone())).collect()
    }
}

/// Asks for what the Tunnel owns to be read, if it has changed. Says whether it has ever been read.
pub fn look(view: &View, plan: &mut Plan) -> bool {
    let workload = &view.facts.workload;
    match workload.get() {
        Known::Unknown if workload.last().is_none() => plan.only(Step::ReadWorkload),
        Known::Unknown => drop(plan.ask(Step::ReadWorkload)),
        _ => {}
    }
    workload.last().is_some()
}

/// Ok once a connector is serving or, for a local tunnel, once its owner can start one.
///
/// While something is exposed, a connector that runs is left to run, and none is started.
pub fn ensure(
    view: &View,
    plan: &mut Plan,
    token: &ConnectorToken,
    mounted: &Mounted,
    rules: &Rules,
    is_exposed: bool,
) -> Result<(), Problem> {
    let facts = view.facts;
    let connector = mounted.hash.clone().filter(|_| !view.is_local() && !is_exposed);
    let workload = Workload { token: token.clone(), files: mounted.files(view, rules), connector };
    let generation = view.tunnel().metadata.generation;
    let is_applied = facts.applied.as_ref().is_some_and(|(applied, of)| *applied == workload && *of == generation);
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
        Some(connector) if connector.trouble.is_some() => {
            format!("Deployment {name} cannot start cloudflared: {}", connector.trouble.as_deref().unwrap_or_default())
        }
        _ => format!("waiting for a pod of Deployment {name} to connect to Cloudflare"),
    };
    Err(Problem::new(Reason::ConnectorNotReady, message))
}

/// Set if old pods serve, and the new ones that should replace them do not come up.
pub fn stuck_rollout(view: &View, plan: &mut Plan) -> Option<Problem> {
    let connector = view.facts.connector().filter(|it| it.is_ready && !it.is_rolled_out && !it.is_stopping)?;
    let was_told =
        view.status().condition(ConditionType::Degraded).is_some_and(|it| it.reason == Reason::ConnectorNotReady);
    let is_slow = plan.has_lasted(Stopwatch::Rollout, SLOW_ROLLOUT) || was_told;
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

fn files_in(rules: &Rules) -> impl Iterator<Item = &str> {
    rules.ingress.iter().filter_map(|rule| file_at(rule.origin_request.ca_pool.as_deref()?))
}

fn file_at(path: &str) -> Option<&str> {
    path.strip_prefix(SECRET_MOUNT)?.strip_prefix('/')
}
