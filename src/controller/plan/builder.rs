//! [`Plan`] collects the steps, timers and wake-up time that one reconcile asks for, and yields a [`Decision`].
//!
//! A plan also answers questions about earlier attempts: which steps are running, and why a step last failed.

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

/// Something that a step requires is not in place yet.
#[derive(Clone, Debug, PartialEq)]
pub struct Delay {
    /// The problem to report. None while the work is merely in progress.
    pub cause: Option<Problem>,
}

impl Delay {
    pub const IN_PROGRESS: Self = Self { cause: None };

    pub fn new(cause: Option<Problem>) -> Self {
        Self { cause }
    }

    pub fn because(problem: Problem) -> Self {
        Self { cause: Some(problem) }
    }

    /// The problem to report for a result, if the result is a delay that has one.
    pub fn cause_of<T>(result: Result<T, Self>) -> Option<Problem> {
        result.err()?.cause
    }
}

/// Whose requests reach a hostname.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Visitors {
    None,
    LoggedIn,
    All,
}

/// Measures how long a state has lasted. A timer resets when a decision does not read it.
///
/// A *table* is the routing table that the translator, in `routing`, compiles for a Tunnel's router pods.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The hostname's DNS record has needed a change.
    Record(Hostname),
    /// The hostname's Access application has needed a change.
    App(Hostname),
    /// The Tunnel could serve a hostname whose record it is about to take over.
    ReadyToServe(Hostname),
    /// Taking over the hostname waits only for ready pods of these Services.
    Pods(Hostname, Services),
    /// Cloudflare's cache of the hostname must be purged. The other parts say whose requests can fill the cache, and
    /// which revision of the table made the cache stale, if a table did. A change of either needs a new purge.
    Stale(Hostname, Visitors, Option<u64>),
    /// The hostname's record is in place, and the name servers are being polled.
    Resolving(Hostname),
    /// The Tunnel no longer wants the hostname.
    Leaving(Hostname),
    /// The record of an unwanted hostname leads elsewhere now.
    Moved(Hostname),
    /// A change of the Cloudflare tunnel's rules waits for an Access application.
    RulesWait,
    /// A hostname that needs a login may be reachable without one.
    Exposed,
    /// The connector's Deployment is replacing its pods.
    Rollout,
    /// The tunnel's token has been rotated, and the rotation is not complete.
    Rotated,
    /// The connector runs with the new token, so the old token's connections can be closed.
    NewTokenServes,
    /// None of the connector's pods is connected to Cloudflare.
    NoPodConnected,
    /// Some of the connector's pods are not connected to Cloudflare.
    PodNotConnected,
    /// Cloudflare lists more connectors than the Tunnel runs.
    ExtraConnector,
    /// Every pod has a router that could serve the hostname.
    RouterEverywhere(Hostname),
    /// The translator has yet to answer for the spec as it is now.
    Untranslated,
    /// Some pod has yet to confirm a hostname's routes.
    Pending(Hostname),
    /// The pods have confirmed no table since this revision, though there is a later one.
    Unconfirmed(u64),
    /// Some pod has yet to confirm this revision, which keeps more visitors out.
    Unenforced(u64),
    /// The stored status is out of date.
    StatusDiffers,
    /// A stopping Tunnel is being removed from Cloudflare.
    Cleanup,
    /// A stopping Tunnel's pods still serve, while its DNS records are being removed.
    Withdrawing,
    /// The connector's pods are finishing their requests.
    Draining,
}

/// When each running timer started.
pub type Timers = BTreeMap<Timer, Moment>;

/// The result of planning, for the engine to carry out.
#[derive(Debug, Default)]
pub struct Decision {
    pub steps: Vec<(Step, Priority)>,
    /// The steps whose outcome it depends on. The failures of any others no longer matter.
    pub awaited: BTreeSet<Key>,
    pub timers: Timers,
    pub wake_at: Option<Moment>,
    /// Whether something should soon happen that changes the status.
    pub is_busy: bool,
    /// Set if planning ended early. The previous decision's timers and failures then stay in force.
    pub is_interim: bool,
    /// Set if the Tunnel fails. Later reconciles then remove what has been created for the Tunnel.
    pub failing: Option<Problem>,
}

/// A [`Decision`] under construction.
pub struct Plan<'a> {
    tunnel_attempts: &'a Attempts,
    /// The attempts at reads that all Tunnels share, such as listing a zone.
    shared_attempts: &'a Attempts,
    previous_timers: &'a Timers,
    /// When the Tunnel's spec last changed, or it was deleted or retried. Earlier failures of shared steps are ignored.
    changed_at: Moment,
    now: Moment,
    /// Steps that wait for the status to name what they make.
    writes: Vec<Step>,
    cloudflare_failures: Vec<&'a Failed>,
    decision: Decision,
}

impl<'a> Plan<'a> {
    pub fn new(
        tunnel_attempts: &'a Attempts,
        shared_attempts: &'a Attempts,
        previous_timers: &'a Timers,
        changed_at: Moment,
        now: Moment,
    ) -> Self {
        let decision = Decision { is_busy: tunnel_attempts.is_busy(), ..Decision::default() };
        Self {
            tunnel_attempts,
            shared_attempts,
            previous_timers,
            changed_at,
            now,
            writes: Vec::new(),
            cloudflare_failures: Vec::new(),
            decision,
        }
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

    /// Like [`Self::ask`], for a step that creates or changes something in Cloudflare.
    /// The step is held until [`Self::allow_writes`].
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

    /// Asks for a step at background priority. The status does not wait for the step.
    pub fn check(&mut self, step: Step) {
        self.decision.awaited.insert(step.key());
        self.decision.steps.push((step, Priority::Background));
    }

    /// Repeats a read at doubling intervals, counted from `since`, of at least `shortest`.
    pub fn recheck(&mut self, step: Step, last_read: Moment, since: Moment, shortest: Duration) {
        let due = last_read.max(since) + (last_read - since).min(LONGEST_RECHECK).max(shortest);
        if self.now >= due { self.check(step) } else { self.wake_at(due) }
    }

    /// Asks for a step without which nothing else can be decided.
    pub fn ask_only(&mut self, step: Step) {
        self.ask(step);
        self.decision.is_interim = true;
    }

    /// Ends planning early, because nothing can be decided until the translator has answered.
    pub fn wait_for_translator(&mut self) {
        self.decision.is_busy = true;
        self.decision.is_interim = true;
    }

    /// Takes back every step that was asked for, since the Tunnel fails.
    pub fn give_up(&mut self, problem: &Problem) {
        self.decision.failing = Some(problem.clone());
        self.decision.steps.clear();
        self.writes.clear();
        self.cloudflare_failures.clear();
        self.decision.is_busy = self.tunnel_attempts.is_busy();
    }

    /// Notes that the outcome of a step matters. Returns why it last failed, if it did.
    pub fn awaits(&mut self, key: Key) -> Option<Problem> {
        let failed = self.failed(&key);
        if let Some(failed) = failed
            && failed.failure.cloudflare().is_some()
        {
            self.cloudflare_failures.push(failed);
        }
        self.decision.awaited.insert(key);
        failed.map(|failed| failed.failure.problem())
    }

    /// Like [`Self::awaits`], but a failure is not added to [`Self::cloudflare_failures`].
    pub fn awaits_quietly(&mut self, key: Key) {
        self.decision.awaited.insert(key);
    }

    /// Whether a failed step is waiting to be retried. If so, schedules a wake-up for the retry.
    pub fn is_backing_off(&mut self, key: &Key) -> bool {
        self.failed(key).is_some_and(|failed| !self.has_come(failed.retry_at))
    }

    pub fn failed(&self, key: &Key) -> Option<&'a Failed> {
        if !key.is_shared() {
            return self.tunnel_attempts.failed(key);
        }
        self.shared_attempts.failed(key).filter(|failed| failed.at >= self.changed_at || failed.failure.is_rate_limit())
    }

    pub fn failure(&self, key: &Key) -> Option<&'a Failure> {
        self.failed(key).map(|failed| &failed.failure)
    }

    /// The failed Cloudflare calls among the steps that this decision awaits.
    pub fn cloudflare_failures(&self) -> &[&'a Failed] {
        &self.cloudflare_failures
    }

    pub fn is_running(&self, key: &Key) -> bool {
        if key.is_shared() { self.shared_attempts.is_running(key) } else { self.tunnel_attempts.is_running(key) }
    }

    /// Whether an Access application is being written, or is about to be. A write whose calls hang does not count.
    pub fn is_writing_an_app(&self) -> bool {
        let mut keys = self.tunnel_attempts.running().cloned().chain(self.writes.iter().map(Step::key));
        keys.any(|key| matches!(key, Key::App(_)) && !self.is_backing_off_or_hung(&key))
    }

    /// Whether this decision already writes an application, for the sake of another of its hostnames.
    pub fn is_rewriting(&self, app: &App) -> bool {
        let is_due = |step: &Step| self.tunnel_attempts.retry_at(step).is_none_or(|at| at <= self.now);
        let mut steps = self.decision.steps.iter().map(|(step, _)| step).chain(&self.writes);
        steps.any(|step| matches!(step, Step::UpdateApp(_, old, _) if old.id == app.id) && is_due(step))
    }

    /// Whether a step is backing off, or last failed by timing out, so that the call may still take effect.
    fn is_backing_off_or_hung(&self, key: &Key) -> bool {
        self.tunnel_attempts.failed(key).is_some_and(|failed| {
            failed.retry_at > self.now || failed.failure.cloudflare().is_some_and(cloudflare::Error::may_land_late)
        })
    }

    pub fn is_busy(&self) -> bool {
        self.decision.is_busy
    }

    /// Defers the status write during a short wait.
    pub fn stay_busy(&mut self) {
        self.decision.is_busy = true;
    }

    /// Starts a timer or keeps it running. Returns when the timer started.
    pub fn timer_start(&mut self, timer: Timer) -> Moment {
        let started = self.previous_timers.get(&timer).copied().unwrap_or(self.now);
        *self.decision.timers.entry(timer).or_insert(started)
    }

    /// Whether a timer has run for `length`. If not, schedules a wake-up for that moment.
    pub fn has_lasted(&mut self, timer: Timer, length: Duration) -> bool {
        let end = self.timer_start(timer) + length;
        self.has_come(end)
    }

    /// Whether `moment` has been reached. If not, schedules a wake-up for it.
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
