//! Updates the observed state of a Tunnel and its workload from the API server's watches and replies.

use std::sync::Arc;

use kube::ResourceExt;

use super::task::Task;
use crate::{
    cluster::revision,
    controller::{
        observed::{ConnectorFacts, Token, TunnelFacts, WorkloadFacts, WriteOutcome},
        step::{Failure, Step, StepOutput},
        time::Moment,
        workload::Workload,
    },
    resource::{Tunnel, annotation},
};

/// Takes in a revision of the Tunnel, unless a later one is known. Returns whether the revision was taken.
/// `is_reply` is true if the revision came from a call, and false if it came from the watch.
pub fn take_object(facts: &mut TunnelFacts, new: Arc<Tunnel>, is_reply: bool, now: Moment) -> bool {
    let old = &facts.object;
    // Removing the last finalizer deletes a Tunnel without giving it a new revision.
    let is_same_revision = revision(&*new) == revision(&**old) && (is_reply || new.finalizers() == old.finalizers());
    if revision(&*new) <= revision(&**old) && !is_same_revision {
        return false;
    }
    if new.metadata.generation != old.metadata.generation
        || new.deleted_at() != old.deleted_at()
        || new.annotation(annotation::RETRY) != old.annotation(annotation::RETRY)
    {
        facts.changed_at = now;
    }
    if facts.changed_at == now || !new.status_or_empty().uses_cloudflare {
        facts.failing = None;
    }
    facts.audiences.retain(|name, _| new.status_or_empty().hostname(name).is_some());
    facts.resolutions.retain(|name, _| new.status_or_empty().hostname(name).is_some());
    facts
        .unready_services
        .retain(|name, _| new.status_or_empty().hostname(name).is_some_and(|hostname| !hostname.published));
    // The last leader's last status may land after this one has begun.
    for (name, audience) in new.status_or_empty().access.iter().flat_map(|access| &access.audiences) {
        if !facts.audiences.contains_key(name) {
            facts.audiences.insert(name.clone(), audience.clone());
        }
    }
    // Prefer the watch's copy to an equal reply, because it shares its memory with the cache.
    if !is_reply || facts.object != new {
        facts.object = new;
    }
    true
}

/// Has the workload read again, because one of the objects that the Tunnel owns may have changed.
pub fn doubt_workload(facts: &mut TunnelFacts, now: Moment) {
    facts.workload.invalidate(now);
    facts.applied = None;
}

pub fn begin(facts: &mut TunnelFacts, step: &Step) {
    match step {
        Step::ApplyWorkload(workload) => facts.workload.begin_write(Some(expected(facts.connector(), workload))),
        Step::StopConnector | Step::RemoveWorkload => facts.workload.begin_write(None),
        _ => {}
    }
}

pub fn end(facts: &mut TunnelFacts, task: &Task, result: Result<StepOutput, Failure>, now: Moment) {
    match (&task.step, result) {
        (Step::ReadWorkload, Ok(StepOutput::Workload(workload))) => {
            facts.token = facts.token.take().or_else(|| workload.token.clone().and_then(Token::read));
            facts.workload.read(Some(workload), task.began);
        }
        (step, Ok(StepOutput::Workload(workload))) => {
            let changed_during_write = facts.workload.at() > task.began;
            facts.workload.begin_write(Some(workload));
            facts.workload.end_write(WriteOutcome::Done, now);
            facts.applied = match step {
                Step::ApplyWorkload(applied) => {
                    Some((applied.clone(), task.tunnel.as_ref().and_then(|tunnel| tunnel.metadata.generation)))
                }
                _ => None,
            };
            if changed_during_write {
                doubt_workload(facts, now);
            }
        }
        (Step::ApplyWorkload(_) | Step::StopConnector | Step::RemoveWorkload, Err(_)) => {
            facts.workload.end_write(WriteOutcome::Unsure, now);
            facts.applied = None;
        }
        (Step::CheckPods(name, _), Ok(StepOutput::UnreadyService(service))) => {
            facts.unready_services.insert(name.clone(), (service, task.began));
        }
        (_, Ok(StepOutput::Object(Some(tunnel)))) => {
            take_object(facts, tunnel, true, now);
            facts.is_stale = false;
        }
        (_, Ok(StepOutput::Object(None))) => facts.is_gone = true,
        (Step::AddFinalizer | Step::RemoveFinalizer | Step::WriteStatus(_) | Step::Delete, Err(_)) => {
            facts.is_stale = true
        }
        _ => {}
    }
}

/// The state that applying a workload will leave. Only the pods' template is predicted.
fn expected(running: Option<&ConnectorFacts>, workload: &Workload) -> WorkloadFacts {
    let connector = workload.pods.clone().map(|template| ConnectorFacts {
        is_rolled_out: running.is_none_or(|running| running.template == template),
        template,
        ..ConnectorFacts::default()
    });
    WorkloadFacts { connector, ..WorkloadFacts::default() }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn of_two_copies_of_a_revision_the_watchs_is_kept_whichever_comes_first() {
        let (tunnel, now) = (Tunnel::fixture("dev", "app", json!({"local": {"port": 3000}})), Moment::default());
        let [first, watched, replied] = [(); 3].map(|()| Arc::new(tunnel.clone()));
        for order in [[(&watched, false), (&replied, true)], [(&replied, true), (&watched, false)]] {
            let mut facts = TunnelFacts::new(first.clone(), &"test".parse().unwrap(), now);
            assert!(order.iter().all(|&(tunnel, is_reply)| take_object(&mut facts, tunnel.clone(), is_reply, now)));
            assert!(Arc::ptr_eq(&facts.object, &watched));
        }
    }
}
