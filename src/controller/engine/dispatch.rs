//! Turns the steps that decisions ask for into tasks, one at a time for each thing, and not before
//! a failure has been waited out.

use std::collections::{BTreeMap, BTreeSet};

use super::{cluster, learn, schedule::Schedule, task::Task};
use crate::{
    cloudflare::Priority,
    controller::{
        observed::World,
        plan::{Decision, Timers},
        retry::Attempts,
        step::{Failure, Key, Step},
        time::Moment,
    },
    resource::Uid,
};

#[derive(Default)]
pub struct Dispatcher {
    pub schedule: Schedule,
    /// Of the reads that serve every Tunnel.
    pub shared: Attempts,
    pub work: BTreeMap<Uid, Work>,
}

/// What lasts from one decision about a Tunnel to the next.
#[derive(Default)]
pub struct Work {
    pub attempts: Attempts,
    pub timers: Timers,
    awaited: BTreeSet<Key>,
}

impl Dispatcher {
    pub fn add(&mut self, uid: Uid) {
        self.work.insert(uid.clone(), Work::default());
        self.shared.hasten();
        self.schedule.wake([uid]);
    }

    pub fn remove(&mut self, uid: &Uid) {
        for key in self.work.remove(uid).into_iter().flat_map(|work| work.awaited) {
            self.schedule.stop_waiting(&key, uid);
        }
        self.schedule.wake_at(uid, None);
    }

    /// For a Tunnel that someone has just changed, and is waiting at.
    pub fn hasten(&mut self, uid: &Uid) {
        self.shared.hasten();
        self.work.get_mut(uid).into_iter().for_each(|work| work.attempts.hasten());
    }

    /// Wakes every Tunnel. If the token works again, nothing waits out its failures.
    pub fn hasten_all(&mut self, is_token_mended: bool) {
        if is_token_mended {
            self.shared.hasten();
            self.work.values_mut().for_each(|work| work.attempts.hasten());
        }
        self.schedule.wake(self.work.keys().cloned());
    }

    pub fn start_for(&mut self, uid: &Uid, decision: Decision, world: &mut World, now: Moment, tasks: &mut Vec<Task>) {
        let Some(mut work) = self.work.remove(uid) else { return };
        let Decision { steps, mut awaited, timers, wake_at, is_interim, failing, .. } = decision;
        if let Some(facts) = world.tunnels.get_mut(uid).filter(|facts| facts.object.state().uses_cloudflare) {
            facts.failing = facts.failing.take().or(failing);
        }
        if is_interim {
            awaited.extend(work.awaited.iter().cloned());
        } else {
            work.timers = timers;
        }
        awaited.extend(work.attempts.running().cloned());
        work.attempts.forget(|key, _| awaited.contains(key));
        work.awaited.difference(&awaited).for_each(|key| self.schedule.stop_waiting(key, uid));
        awaited.difference(&work.awaited).for_each(|key| self.schedule.wait_for(key, uid));
        work.awaited = awaited;

        let retry_at = self.start(Some(uid), steps, &mut work.attempts, world, now, tasks);
        self.schedule.wake_at(uid, wake_at.into_iter().chain(retry_at).min());
        self.work.insert(uid.clone(), work);
    }

    /// For the survey and the sweep. Returns when they are next due.
    pub fn start_for_all(
        &mut self,
        decision: Decision,
        own: &mut Attempts,
        world: &mut World,
        now: Moment,
        tasks: &mut Vec<Task>,
    ) -> Option<Moment> {
        self.start(None, decision.steps, own, world, now, tasks).into_iter().chain(decision.wake_at).min()
    }

    /// Returns the other Tunnels that waited for it.
    pub fn end(&mut self, task: &Task, failure: Option<Failure>, sweep: &mut Attempts, now: Moment) -> Vec<Uid> {
        let (key, uid) = (task.step.key(), task.tunnel.as_ref().map(|tunnel| tunnel.id()));
        let attempts = match &uid {
            Some(uid) => self.work.get_mut(uid).map(|work| &mut work.attempts),
            None => Some(if key.is_shared() { &mut self.shared } else { sweep }),
        };
        match (attempts, failure) {
            (Some(attempts), Some(failure)) => attempts.fail(task.step.clone(), failure, now, spread(uid.as_ref())),
            (Some(attempts), None) => attempts.succeed(&key),
            (None, _) => {}
        }
        self.schedule.wake(uid);
        self.schedule.end_wait(&key, task.began)
    }

    /// Returns when the first of the steps that must wait may start.
    fn start(
        &mut self,
        uid: Option<&Uid>,
        steps: Vec<(Step, Priority)>,
        own: &mut Attempts,
        world: &mut World,
        now: Moment,
        tasks: &mut Vec<Task>,
    ) -> Option<Moment> {
        let mut waits = Vec::new();
        for (step, priority) in steps {
            let key = step.key();
            let (attempts, uid) = if key.is_shared() { (&mut self.shared, None) } else { (&mut *own, uid) };
            if attempts.is_running(&key) {
                continue;
            }
            if let Some(until) = attempts.retry_at(&step).max(self.schedule.paused_until(&key)).filter(|&at| at > now) {
                waits.push(until);
                continue;
            }
            attempts.start(key, priority);
            learn::begin(world, uid, &step, now);
            let mut facts = uid.and_then(|uid| world.tunnels.get_mut(uid));
            facts.iter_mut().for_each(|facts| cluster::begin(facts, &step));
            let (tunnel, rank) = facts.map(|facts| (facts.object.clone(), facts.changed_at)).unzip();
            tasks.push(Task { step, tunnel, priority, rank: rank.unwrap_or_default(), began: now });
        }
        waits.into_iter().min()
    }
}

/// From 0.75 to 1, and always the same for one Tunnel, whose records then go on sharing a batch.
fn spread(uid: Option<&Uid>) -> f64 {
    let byte =
        uid.map_or(0, |uid| uid.as_str().bytes().fold(0_u8, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte)));
    1.0 - f64::from(byte) / 1024.0
}
