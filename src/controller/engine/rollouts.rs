//! Lets an upgrade of the operator replace the pods of a few Tunnels at a time.
//!
//! Only the write itself tells whether a Deployment changes. So each Tunnel's first write under a new leader takes a
//! turn, and gives the turn back at once if no rollout began.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use hashlink::LinkedHashSet;

use crate::{
    controller::{
        messages::RouteSummary,
        observed::TunnelFacts,
        plan::Decision,
        step::Step,
        time::{Moment, seconds},
        workload::Workload,
    },
    resource::Uid,
};

const MAX_AT_ONCE: usize = 10;
/// A rollout that is stuck holds up the others for this long.
const TURN_LIMIT: Duration = seconds(60);

#[derive(Default)]
pub struct Rollouts {
    /// The Tunnels that have a turn, each with the latest end of its turn.
    running: BTreeMap<Uid, Moment>,
    waiting: LinkedHashSet<Uid>,
    /// The Tunnels whose workloads this leader has written.
    passed: BTreeSet<Uid>,
}

impl Rollouts {
    /// Takes the write of the workload out of a decision, if the Tunnel must wait for a turn.
    pub fn pace(&mut self, facts: &TunnelFacts, routes: Option<&RouteSummary>, decision: &mut Decision, now: Moment) {
        let uid = facts.object.id();
        if facts.workload.is_sure() && facts.connector().is_none_or(|connector| connector.is_rolled_out) {
            self.running.remove(&uid);
        }
        let workload = decision.steps.iter().find_map(|(step, _)| match step {
            Step::ApplyWorkload(workload) => Some(workload),
            _ => None,
        });
        let Some(workload) = workload.filter(|_| !self.passed.contains(&uid)) else { return };
        if can_wait(facts, routes, workload) {
            if self.running.len() >= MAX_AT_ONCE {
                decision.steps.retain(|(step, _)| !matches!(step, Step::ApplyWorkload(_)));
                self.waiting.replace(uid);
                return;
            }
            self.running.insert(uid.clone(), now + TURN_LIMIT);
        }
        self.passed.insert(uid);
    }

    /// The waiting Tunnels for which there is a turn now.
    pub fn take_due(&mut self, now: Moment) -> Vec<Uid> {
        self.running.retain(|_, ends_at| *ends_at > now);
        (self.running.len()..MAX_AT_ONCE).map_while(|_| self.waiting.pop_front()).collect()
    }

    pub fn next_due(&self) -> Option<Moment> {
        self.running.values().min().copied().filter(|_| !self.waiting.is_empty())
    }

    pub fn forget(&mut self, uid: &Uid) {
        self.running.remove(uid);
        self.waiting.remove(uid);
        self.passed.remove(uid);
    }
}

/// Whether the pods serve as they should, and no user has asked for a change of them.
fn can_wait(facts: &TunnelFacts, routes: Option<&RouteSummary>, workload: &Workload) -> bool {
    let Some((connector, wanted)) = facts.connector().zip(workload.pods.as_ref()) else { return false };
    let current = &connector.template;
    let table = routes.and_then(|routes| routes.table.as_ref());
    connector.is_ready
        && facts.object.is_observed()
        && current.token_hash == wanted.token_hash
        && (current.table_revision.is_none() || current.table_revision == wanted.table_revision)
        && table.is_none_or(|table| table.unenforced.is_empty())
}
