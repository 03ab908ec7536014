//! What the API server's watches and replies mean for what is known of a Tunnel.

use std::sync::Arc;

use kube::ResourceExt;

use super::task::{Task, Touched};
use crate::{
    cluster::revision,
    controller::{
        desired::Workload,
        observed::{ConnectorFacts, Outcome, Token, TunnelFacts, WorkloadFacts},
        step::{Fact, Failure, Step},
        time::Moment,
    },
    resource::{Tunnel, annotation},
};

/// Takes in a revision of the Tunnel, unless a later one is known. Says whether it did.
pub fn take_object(facts: &mut TunnelFacts, mut new: Arc<Tunnel>, is_reply: bool, now: Moment) -> bool {
    let old = &facts.object;
    // Removing the last finalizer deletes a Tunnel without giving it a new revision.
    let is_echo = revision(&*new) == revision(&**old) && (is_reply || new.finalizers() == old.finalizers());
    if revision(&*new) <= revision(&**old) && !is_echo {
        return false;
    }
    if let Some((sent, _)) = facts.pruned.as_deref().filter(|(_, stored)| stored == new.state()) {
        Arc::make_mut(&mut new).status = Some(sent.clone());
    }
    if new.metadata.generation != old.metadata.generation
        || new.deleted_at() != old.deleted_at()
        || new.annotation(annotation::RETRY) != old.annotation(annotation::RETRY)
    {
        facts.changed_at = now;
        facts.services.retain(|name, _| new.spec.service_names().any(|named| named == name));
        facts.authorities.retain(|secret, _| new.spec.ca_secrets().any(|named| named == secret));
    }
    facts.failing.take_if(|_| facts.changed_at == now || !new.state().uses_cloudflare);
    facts.audiences.retain(|name, _| new.state().hostname(name).is_some());
    facts.resolutions.retain(|name, _| new.state().hostname(name).is_some());
    // The last leader's last status may land after this one has begun.
    for (name, audience) in new.state().access.iter().flat_map(|access| &access.audiences) {
        if !facts.audiences.contains_key(name) {
            facts.audiences.insert(name.clone(), audience.clone());
        }
    }
    // The watch's copy is shared with the cache, and a reply's is not.
    if !is_reply || facts.object != new {
        facts.object = new;
    }
    true
}

/// Whether it follows any object of that kind in that namespace.
pub fn reads(facts: &TunnelFacts, kind: Touched, namespace: &str) -> bool {
    let reads_any = match kind {
        Touched::Service => !facts.services.is_empty(),
        Touched::Secret => !facts.authorities.is_empty(),
        Touched::Child => true,
    };
    reads_any && facts.object.namespace_name() == namespace
}

/// Says whether it concerns this Tunnel. Without a name, anything of that kind may have changed.
pub fn touch(facts: &mut TunnelFacts, kind: Touched, name: Option<&str>, now: Moment) -> bool {
    let fits = |other: &str| name.is_none_or(|name| name == other);
    match kind {
        Touched::Service => {
            facts.services.iter_mut().filter(|(name, _)| fits(name)).map(|(_, it)| it.doubt(now)).count() > 0
        }
        Touched::Secret => {
            facts.authorities.iter_mut().filter(|(secret, _)| fits(&secret.name)).map(|(_, it)| it.doubt(now)).count()
                > 0
        }
        Touched::Child => {
            facts.workload.doubt(now);
            facts.applied = None;
            true
        }
    }
}

pub fn begin(facts: &mut TunnelFacts, step: &Step) {
    match step {
        // So that a change while it is read is not missed.
        Step::ReadService(name) => drop(facts.services.entry(name.clone()).or_default()),
        Step::ReadAuthority(secret) => drop(facts.authorities.entry(secret.clone()).or_default()),
        Step::ApplyWorkload(workload) => facts.workload.begin_write(Some(expected(facts.connector(), workload))),
        Step::StopConnector | Step::RemoveWorkload => facts.workload.begin_write(None),
        _ => {}
    }
}

pub fn end(facts: &mut TunnelFacts, task: &Task, result: Result<Fact, Failure>, now: Moment) {
    match (&task.step, result) {
        (Step::ReadService(name), Ok(Fact::Service(service))) => {
            facts.services.get_mut(name).into_iter().for_each(|known| known.read(service.clone(), task.began));
        }
        (Step::ReadAuthority(secret), Ok(Fact::Authority(pem))) => {
            facts.authorities.get_mut(secret).into_iter().for_each(|known| known.read(pem.clone(), task.began));
        }
        (Step::ReadWorkload, Ok(Fact::Workload(workload))) => {
            facts.token = facts.token.take().or_else(|| workload.token.clone().and_then(Token::read));
            facts.workload.read(Some(workload), task.began);
        }
        (step, Ok(Fact::Workload(workload))) => {
            let was_touched = facts.workload.at() > task.began;
            facts.workload.begin_write(Some(workload));
            facts.workload.end_write(Outcome::Done, now);
            facts.applied = match step {
                Step::ApplyWorkload(applied) => {
                    Some((applied.clone(), task.tunnel.as_ref().and_then(|it| it.metadata.generation)))
                }
                _ => None,
            };
            if was_touched {
                touch(facts, Touched::Child, None, now);
            }
        }
        (Step::ApplyWorkload(_) | Step::StopConnector | Step::RemoveWorkload, Err(_)) => {
            facts.workload.end_write(Outcome::Unsure, now);
            facts.applied = None;
        }
        (step, Ok(Fact::Object(Some(tunnel)))) => {
            // An older CRD drops the fields that it does not know, and writing them again would never end.
            if let Step::WriteStatus(sent) = step {
                facts.pruned = (**sent != *tunnel.state()).then(|| ((**sent).clone(), tunnel.state().clone()).into());
            }
            take_object(facts, tunnel, true, now);
            facts.is_stale = false;
        }
        (_, Ok(Fact::Object(None))) => facts.is_gone = true,
        (Step::AddFinalizer | Step::RemoveFinalizer | Step::WriteStatus(_) | Step::Delete, Err(_)) => {
            facts.is_stale = true
        }
        _ => {}
    }
}

/// As far as the pods' files go, what applying a workload will leave.
fn expected(running: Option<&ConnectorFacts>, workload: &Workload) -> WorkloadFacts {
    let connector = workload.connector.clone().map(|files_hash| ConnectorFacts {
        is_rolled_out: running.is_none_or(|running| running.files_hash == files_hash),
        files_hash,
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
