//! Collects what a decision asks for.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    cloudflare::{self, App, Priority},
    controller::{
        messages::Services,
        retry::{Attempts, Failed},
        step::{Failure, Key, Step},
        time::{Moment, seconds},
    },
    resource::{Hostname, Problem},
};

const LONGEST_RECHECK: Duration = seconds(60);

/// Whose requests reach a hostname.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Visitors {
    None,
    LoggedIn,
    All,
}

/// Something whose duration matters. It runs for as long as each decision in a row looks at it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The reason to change a hostname's record or application.
    Record(Hostname),
    App(Hostname),
    /// It could serve a name that the admin has handed over.
    Able(Hostname),
    /// Only the pods of these Services stand between a handed-over name and its move.
    Pods(Hostname, Services),
    /// The reason to purge a hostname, with who can fill its cache and the revision of the table that has changed it.
    /// A change of either is a new reason.
    Stale(Hostname, Visitors, Option<u64>),
    Resolving(Hostname),
    Leaving(Hostname),
    Moved(Hostname),
    RulesWait,
    Exposed,
    Rollout,
    Rotated,
    NewTokenServes,
    NoPodConnected,
    PodNotConnected,
    ExtraConnector,
    /// Every pod has a router that could serve the hostname.
    RouterEverywhere(Hostname),
    /// The translator has yet to answer for the spec as it is now.
    Untranslated,
    /// Some pod has yet to confirm a hostname's routes.
    Pending(Hostname),
    /// The pods have confirmed no table since this revision, though there is a later one.
    Unconfirmed(u64),
    /// Some pod has yet to confirm this revision, which brought a restriction.
    Unenforced(u64),
    StatusDiffers,
    Cleanup,
    Withdrawing,
    Draining,
}

pub type Timers = BTreeMap<Timer, Moment>;

#[derive(Debug, Default)]
pub struct Decision {
    pub steps: Vec<(Step, Priority)>,
    /// The steps whose outcome it depends on. The failures of any others no longer matter.
    pub awaited: BTreeSet<Key>,
    pub timers: Timers,
    pub wake_at: Option<Moment>,
    /// Whether something should soon happen that changes the status.
    pub is_busy: bool,
    /// Set if it decided nothing else, so that the last decision's timers and failures stand.
    pub is_interim: bool,
    /// Set if it began a rollback.
    pub failing: Option<Problem>,
}

pub struct Plan<'a> {
    own: &'a Attempts,
    shared: &'a Attempts,
    earlier: &'a Timers,
    /// A shared step that failed before this says nothing about what is wanted now.
    changed_at: Moment,
    now: Moment,
    /// Steps that wait for the status to name what they make.
    writes: Vec<Step>,
    troubles: Vec<&'a Failed>,
    decision: Decision,
}

impl<'a> Plan<'a> {
    pub fn new(own: &'a Attempts, shared: &'a Attempts, earlier: &'a Timers, changed_at: Moment, now: Moment) -> Self {
        let decision = Decision { is_busy: own.is_busy(), ..Decision::default() };
        Self { own, shared, earlier, changed_at, now, writes: Vec::new(), troubles: Vec::new(), decision }
    }

    pub fn finish(self) -> Decision {
        self.decision
    }

    /// Asks for a step that something is waiting for. Returns why it last failed, if it did.
    pub fn ask(&mut self, step: Step) -> Option<Problem> {
        let problem = self.awaits(step.key());
        self.decision.is_busy |= problem.is_none();
        self.decision.steps.push((step, Priority::Foreground));
        problem
    }

    /// The same, for a step that makes or changes something in Cloudflare. See [`Self::allow_writes`].
    pub fn write(&mut self, step: Step) -> Option<Problem> {
        let problem = self.awaits(step.key());
        self.decision.is_busy |= problem.is_none();
        self.writes.push(step);
        problem
    }

    /// To be called once the stored status names whatever the writes may make.
    pub fn allow_writes(&mut self) {
        self.decision.steps.extend(self.writes.drain(..).map(|step| (step, Priority::Foreground)));
    }

    /// Asks for a step that nothing waits for.
    pub fn check(&mut self, step: Step) {
        self.decision.awaited.insert(step.key());
        self.decision.steps.push((step, Priority::Background));
    }

    /// Repeats a read at doubling intervals, counted from `since`, of at least `shortest`.
    pub fn recheck(&mut self, step: Step, last_read: Moment, since: Moment, shortest: Duration) {
        let due = last_read.max(since) + (last_read - since).min(LONGEST_RECHECK).max(shortest);
        if self.now >= due { self.check(step) } else { self.wake_at(due) }
    }

    /// For a step without which nothing else can be decided.
    pub fn only(&mut self, step: Step) {
        self.ask(step);
        self.decision.is_interim = true;
    }

    /// For when nothing can be decided until the translator has answered.
    pub fn wait(&mut self) {
        (self.decision.is_busy, self.decision.is_interim) = (true, true);
    }

    /// Takes back every step that was asked for, since the Tunnel fails.
    pub fn give_up(&mut self, problem: &Problem) {
        self.decision.failing = Some(problem.clone());
        (self.decision.steps, self.writes, self.troubles) = Default::default();
        self.decision.is_busy = self.own.is_busy();
    }

    /// Notes that the outcome of a step matters. Returns why it last failed, if it did.
    pub fn awaits(&mut self, key: Key) -> Option<Problem> {
        let failed = self.failed(&key);
        self.troubles.extend(failed.filter(|failed| failed.failure.cloudflare().is_some()));
        self.decision.awaited.insert(key);
        failed.map(|failed| failed.failure.problem())
    }

    /// The same, where a failure is no trouble of itself.
    pub fn awaits_quietly(&mut self, key: Key) {
        self.decision.awaited.insert(key);
    }

    /// If it is, the decision is made again when the step may be tried.
    pub fn is_backing_off(&mut self, key: &Key) -> bool {
        self.failed(key).is_some_and(|failed| !self.has_come(failed.retry_at))
    }

    pub fn failed(&self, key: &Key) -> Option<&'a Failed> {
        if !key.is_shared() {
            return self.own.failed(key);
        }
        self.shared.failed(key).filter(|failed| failed.at >= self.changed_at || failed.failure.is_rate_limit())
    }

    pub fn failure(&self, key: &Key) -> Option<&'a Failure> {
        self.failed(key).map(|failed| &failed.failure)
    }

    /// Cloudflare's failures that hold up something.
    pub fn troubles(&self) -> &[&'a Failed] {
        &self.troubles
    }

    pub fn is_running(&self, key: &Key) -> bool {
        if key.is_shared() { self.shared.is_running(key) } else { self.own.is_running(key) }
    }

    /// Whether some Access application is being written, or is about to be. One whose calls hang does not count.
    pub fn is_writing_an_app(&self) -> bool {
        let mut keys = self.own.running().cloned().chain(self.writes.iter().map(Step::key));
        keys.any(|key| matches!(key, Key::App(_)) && !self.is_waiting_to_retry(&key))
    }

    /// Whether this decision already writes an application, for the sake of another of its hostnames.
    pub fn is_rewriting(&self, app: &App) -> bool {
        let is_due = |step: &Step| self.own.retry_at(step).is_none_or(|at| at <= self.now);
        let mut steps = self.decision.steps.iter().map(|(step, _)| step).chain(&self.writes);
        steps.any(|step| matches!(step, Step::UpdateApp(_, old, _) if old.id == app.id) && is_due(step))
    }

    fn is_waiting_to_retry(&self, key: &Key) -> bool {
        self.own.failed(key).is_some_and(|failed| {
            failed.retry_at > self.now || failed.failure.cloudflare().is_some_and(cloudflare::Error::may_land_late)
        })
    }

    pub fn is_busy(&self) -> bool {
        self.decision.is_busy
    }

    /// For a short wait that the status should sit out.
    pub fn stay_busy(&mut self) {
        self.decision.is_busy = true;
    }

    /// Starts a timer or keeps it running, and says when it started.
    pub fn since(&mut self, timer: Timer) -> Moment {
        let started = self.earlier.get(&timer).copied().unwrap_or(self.now);
        *self.decision.timers.entry(timer).or_insert(started)
    }

    /// If it has not, the decision is made again when it has.
    pub fn has_lasted(&mut self, timer: Timer, length: Duration) -> bool {
        let end = self.since(timer) + length;
        self.has_come(end)
    }

    pub fn has_come(&mut self, moment: Moment) -> bool {
        if self.now < moment {
            self.wake_at(moment);
        }
        self.now >= moment
    }

    pub fn wake_at(&mut self, moment: Moment) {
        self.decision.wake_at = Some(self.decision.wake_at.map_or(moment, |other| other.min(moment)));
    }
}
