//! The engine's work queue: the Tunnels to plan for now, at a set time, or when a step ends.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use hashlink::LinkedHashSet;

use crate::{
    controller::{step::Key, time::Moment},
    resource::Uid,
};

/// Each Tunnel that waited for a shared read holds the next one back this long, so that a lone
/// change is quick and a burst soon shares each call among many.
const PAUSE_PER_WAITER: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Schedule {
    /// The Tunnels to plan for now, in the order that they were woken.
    due: LinkedHashSet<Uid>,
    alarms: BTreeMap<Uid, Moment>,
    alarm_order: BTreeSet<(Moment, Uid)>,
    /// The Tunnels that wait for each step whose result can matter to several.
    waiters: BTreeMap<Key, BTreeSet<Uid>>,
    /// The earliest time at which each shared read may start again.
    paused: BTreeMap<Key, Moment>,
}

impl Schedule {
    pub fn wake(&mut self, tunnels: impl IntoIterator<Item = Uid>) {
        for uid in tunnels {
            self.due.replace(uid);
        }
    }

    /// Replaces the Tunnel's alarm.
    pub fn wake_at(&mut self, uid: &Uid, moment: Option<Moment>) {
        if let Some(old) = self.alarms.remove(uid) {
            self.alarm_order.remove(&(old, uid.clone()));
        }
        if let Some(moment) = moment {
            self.alarms.insert(uid.clone(), moment);
            self.alarm_order.insert((moment, uid.clone()));
        }
    }

    pub fn next_alarm(&self) -> Option<Moment> {
        self.alarm_order.first().map(|(moment, _)| *moment)
    }

    pub fn take_due(&mut self, now: Moment) -> Vec<Uid> {
        while let Some((_, uid)) = self.alarm_order.first().filter(|(moment, _)| *moment <= now).cloned() {
            self.wake_at(&uid, None);
            self.wake([uid]);
        }
        self.due.drain().collect()
    }

    pub fn wait_for(&mut self, key: &Key, uid: &Uid) {
        if key.is_shared() || matches!(key, Key::Record(_) | Key::App(_)) {
            self.waiters.entry(key.clone()).or_default().insert(uid.clone());
        }
    }

    pub fn stop_waiting(&mut self, key: &Key, uid: &Uid) {
        if self.waiters.get_mut(key).is_some_and(|waiters| waiters.remove(uid) && waiters.is_empty()) {
            self.waiters.remove(key);
        }
    }

    /// Wakes the Tunnels that waited for a step that has ended, and returns them.
    pub fn end_wait(&mut self, key: &Key, began: Moment) -> Vec<Uid> {
        let waiters: Vec<Uid> = self.waiters.get(key).into_iter().flatten().cloned().collect();
        self.paused.retain(|_, until| *until > began);
        if key.is_shared() && waiters.len() > 1 {
            let pause = PAUSE_PER_WAITER.saturating_mul(waiters.len() as u32).min(MAX_PAUSE);
            self.paused.insert(key.clone(), began + pause);
        }
        self.wake(waiters.iter().cloned());
        waiters
    }

    pub fn paused_until(&self, key: &Key) -> Option<Moment> {
        self.paused.get(key).copied()
    }
}
