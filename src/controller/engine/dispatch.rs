//! Turns planned steps into tasks. Only one step runs for each key, and a failed step waits out its backoff.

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
    /// The attempts at the reads that serve every Tunnel.
    pub shared: Attempts,
    pub work: BTreeMap<Uid, TunnelWork>,
}

/// What lasts from one decision about a Tunnel to the next.
#[derive(Default)]
pub struct TunnelWork {
    pub attempts: Attempts,
    pub timers: Timers,
    /// The keys of the steps whose results the Tunnel needs.
    awaited: BTreeSet<Key>,
}

impl Dispatcher {
    pub fn add(&mut self, uid: Uid) {
        self.work.insert(uid.clone(), TunnelWork::default());
        self.shared.hasten();
        self.schedule.wake([uid]);
    }

    pub fn remove(&mut self, uid: &Uid) {
        for key in self.work.remove(uid).into_iter().flat_map(|work| work.awaited) {
            self.schedule.stop_waiting(&key, uid);
        }
        self.schedule.wake_at(uid, None);
    }

    /// Shortens the backoff of a Tunnel that has just been edited, because a user is probably waiting.
    pub fn hasten(&mut self, uid: &Uid) {
        self.shared.hasten();
        if let Some(work) = self.work.get_mut(uid) {
            work.attempts.hasten();
        }
    }

    /// Wakes every Tunnel. If the API token works again, also shortens every backoff.
    pub fn hasten_all(&mut self, is_token_mended: bool) {
        if is_token_mended {
            self.shared.hasten();
            for work in self.work.values_mut() {
                work.attempts.hasten();
            }
        }
        self.schedule.wake(self.work.keys().cloned());
    }

    /// Starts the steps of one Tunnel's decision, and schedules the Tunnel's next one.
    pub fn start_for(&mut self, uid: &Uid, decision: Decision, world: &mut World, now: Moment, tasks: &mut Vec<Task>) {
        let Some(mut work) = self.work.remove(uid) else { return };
        let Decision { steps, mut awaited, timers, wake_at, is_interim, failing, .. } = decision;
        if let Some(facts) = world.tunnels.get_mut(uid).filter(|facts| facts.object.status_or_empty().uses_cloudflare) {
            facts.failing = facts.failing.take().or(failing);
        }
        if is_interim {
            awaited.extend(work.awaited.iter().cloned());
        } else {
            work.timers = timers;
        }
        awaited.extend(work.attempts.running().cloned());
        work.attempts.retain_failures(|key, _| awaited.contains(key));
        for key in work.awaited.difference(&awaited) {
            self.schedule.stop_waiting(key, uid);
        }
        for key in awaited.difference(&work.awaited) {
            self.schedule.wait_for(key, uid);
        }
        work.awaited = awaited;

        let retry_at = self.start(Some(uid), steps, &mut work.attempts, world, now, tasks);
        self.schedule.wake_at(uid, wake_at.into_iter().chain(retry_at).min());
        self.work.insert(uid.clone(), work);
    }

    /// Starts the steps of the resync, which belong to no Tunnel. Returns when the resync is next due.
    pub fn start_for_all(
        &mut self,
        decision: Decision,
        own_attempts: &mut Attempts,
        world: &mut World,
        now: Moment,
        tasks: &mut Vec<Task>,
    ) -> Option<Moment> {
        self.start(None, decision.steps, own_attempts, world, now, tasks).into_iter().chain(decision.wake_at).min()
    }

    /// Records that a task has ended. Returns the Tunnels that waited for its result.
    pub fn end(&mut self, task: &Task, failure: Option<Failure>, sweep: &mut Attempts, now: Moment) -> Vec<Uid> {
        let (key, uid) = (task.step.key(), task.tunnel.as_ref().map(|tunnel| tunnel.id()));
        let attempts = match &uid {
            Some(uid) => self.work.get_mut(uid).map(|work| &mut work.attempts),
            None => Some(if key.is_shared() { &mut self.shared } else { sweep }),
        };
        match (attempts, failure) {
            (Some(attempts), Some(failure)) => attempts.fail(task.step.clone(), failure, now, jitter(uid.as_ref())),
            (Some(attempts), None) => attempts.succeed(&key),
            (None, _) => {}
        }
        self.schedule.wake(uid);
        self.schedule.end_wait(&key, task.began)
    }

    /// Starts the steps that may start now. Returns the earliest time at which a delayed step may start.
    fn start(
        &mut self,
        uid: Option<&Uid>,
        steps: Vec<(Step, Priority)>,
        own_attempts: &mut Attempts,
        world: &mut World,
        now: Moment,
        tasks: &mut Vec<Task>,
    ) -> Option<Moment> {
        let mut retry_times = Vec::new();
        for (step, priority) in steps {
            let key = step.key();
            let (attempts, uid) = if key.is_shared() { (&mut self.shared, None) } else { (&mut *own_attempts, uid) };
            if attempts.is_running(&key) {
                continue;
            }
            if let Some(until) = attempts.retry_at(&step).max(self.schedule.paused_until(&key)).filter(|&at| at > now) {
                retry_times.push(until);
                continue;
            }
            attempts.start(key, priority);
            learn::begin(world, uid, &step, now);
            let mut tunnel = None;
            let mut rank = Moment::default();
            if let Some(facts) = uid.and_then(|uid| world.tunnels.get_mut(uid)) {
                cluster::begin(facts, &step);
                tunnel = Some(facts.object.clone());
                rank = facts.changed_at;
            }
            tasks.push(Task { step, tunnel, priority, rank, began: now });
        }
        retry_times.into_iter().min()
    }
}

/// A factor from 0.75 to 1. It is fixed for each Tunnel, so that the Tunnel's records are retried in one batch.
fn jitter(uid: Option<&Uid>) -> f64 {
    let byte =
        uid.map_or(0, |uid| uid.as_str().bytes().fold(0_u8, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte)));
    1.0 - f64::from(byte) / 1024.0
}
