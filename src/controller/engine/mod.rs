//! The controller without its I/O: events and results go in, and tasks come out.
//!
//! The engine keeps the observed state, and plans for a Tunnel whenever a change affects that Tunnel. It starts each
//! planned step that is neither running nor in backoff. The driver runs the engine against the real world, and the
//! simulation runs it against a model.

mod apps;
mod claim_results;
mod cluster;
mod dispatch;
mod learn;
mod records;
mod resync;
mod rollouts;
mod schedule;
mod slots;
mod task;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use kube::ResourceExt;

pub use self::task::{Event, Health, Task};
use self::{dispatch::Dispatcher, resync::Resync, rollouts::Rollouts, task::Affected};
use super::{
    Metrics,
    claims::{self, Admission, Intake, Ledger},
    config::Config,
    messages::{ClaimRequests, ClaimResults, FromTranslator},
    observed::{Marked, TunnelFacts, World},
    plan::{self, Plan, View},
    step::{Failure, Key, Step, StepOutput},
    time::{Moment, Now},
};
use crate::{
    cloudflare::Recovery,
    resource::{ConditionType, Hostname, Tunnel, TunnelStatus, Uid},
};

/// All that one leader remembers. It is dropped whole when the leadership ends.
pub struct Engine {
    config: Arc<Config>,
    metrics: Metrics,
    world: World,
    ledger: Ledger,
    /// The results that have not yet been sent to the translator.
    claim_results: BTreeMap<Uid, ClaimResults>,
    intake: Intake,
    rollouts: Rollouts,
    dispatcher: Dispatcher,
    resync: Resync,
    /// When the resync is next due. The end of a step that belongs to no Tunnel makes it due at once.
    resync_at: Option<Moment>,
    /// False until the first listing of Cloudflare has succeeded or failed. No Tunnel is planned for before that.
    has_started: bool,
    /// Whether the last result was a read of Cloudflare, so that a repair now is for drift.
    has_just_read: bool,
    clock: Moment,
}

impl Engine {
    /// The caller must pass every existing Tunnel to `observe` before the first `poll`.
    pub fn new(config: Arc<Config>, metrics: Metrics) -> Self {
        Self {
            ledger: slots::ledger(&config),
            config,
            metrics,
            world: World::default(),
            claim_results: BTreeMap::new(),
            intake: Intake::default(),
            rollouts: Rollouts::default(),
            dispatcher: Dispatcher::default(),
            resync: Resync::default(),
            resync_at: Some(Moment::default()),
            has_started: false,
            has_just_read: false,
            clock: Moment::default(),
        }
    }

    /// None until the first listing of Cloudflare has ended.
    pub fn health(&self) -> Option<&Health> {
        self.resync.health.as_ref()
    }

    pub fn tunnels(&self) -> impl Iterator<Item = &Uid> {
        self.world.tunnels.keys()
    }

    /// When to poll if nothing happens before.
    pub fn next_poll(&self) -> Option<Moment> {
        [self.resync_at, self.dispatcher.schedule.next_alarm(), self.rollouts.next_due()].into_iter().flatten().min()
    }

    /// The claim results for the translator that have arisen since the last call.
    pub fn take_claim_results(&mut self) -> BTreeMap<Uid, ClaimResults> {
        std::mem::take(&mut self.claim_results)
    }

    /// Takes in an event from a watch or from the translator.
    pub fn observe(&mut self, event: Event, now: Now) {
        let now = self.tick(now).at;
        match event {
            Event::Tunnel(tunnel) if self.config.serves(&tunnel) => self.take_tunnel(tunnel, now),
            Event::Tunnel(_) => {}
            Event::TunnelGone(uid) => self.forget(&uid),
            Event::Translator(uid, FromTranslator::Claims(requests)) => self.take_claim_requests(uid, requests),
            Event::Translator(uid, FromTranslator::Routes(summary)) => {
                self.world.routes.insert(uid.clone(), summary);
                self.dispatcher.schedule.wake([uid]);
            }
            Event::ChildChanged { namespace, tunnel_name } => {
                let owner = self.world.named(&namespace, &tunnel_name).cloned();
                self.doubt_workloads(owner.into_iter().collect(), now);
            }
            Event::WatchInterrupted => self.doubt_workloads(self.tunnels().cloned().collect(), now),
            Event::TokenReplaced => {
                self.resync.try_new_token(now);
                self.resync_at = Some(now);
            }
        }
    }

    /// Takes in the result of a task that `poll` returned, and wakes the Tunnels that the result affects.
    pub fn complete(&mut self, task: Task, result: Result<StepOutput, Failure>, now: Now) {
        let now = self.tick(now).at;
        self.end_attempt(&task, &result, now);

        let key = task.step.key();
        self.has_just_read |= key.is_shared() || key == Key::ReadRules;
        if task.tunnel.is_none() {
            self.resync_at = Some(now);
        }

        let affected = match result {
            Ok(StepOutput::Live(live)) => {
                self.resync.live = Some(live);
                return;
            }
            Ok(fact) if key.is_shared() => learn::shared(&self.config, &mut self.world, &task, fact, now),
            result => {
                let affected = learn::of_account(&mut self.world, &task, &result, now);
                match &task.tunnel {
                    Some(tunnel) => self.complete_for_tunnel(&tunnel.id(), &task, result, now),
                    None => self.resync.note_deletion(&task.step, result.as_ref().err(), &self.metrics),
                }
                affected
            }
        };
        self.wake_affected(affected);
    }

    /// Records the task's success or failure for the backoff, and notes the failures that have a wider effect.
    fn end_attempt(&mut self, task: &Task, result: &Result<StepOutput, Failure>, now: Moment) {
        let failure = match result {
            Ok(fact) => fact.gap(),
            Err(failure) => Some(failure.clone()),
        };
        let is_unauthorized = failure.as_ref().is_some_and(|failure| failure.recovery() == Recovery::FixToken);
        let may_land_late = failure.as_ref().and_then(Failure::cloudflare).is_some_and(|error| error.may_land_late());
        if may_land_late && matches!(task.step.key(), Key::App(_)) {
            self.resync.expect_late_app(now);
        }
        let waiters = self.dispatcher.end(task, failure, &mut self.resync.attempts, now);
        if is_unauthorized {
            let requester = task.tunnel.as_ref().map(|tunnel| tunnel.id());
            for uid in waiters.iter().chain(&requester) {
                if let Some(facts) = self.world.tunnels.get_mut(uid) {
                    facts.unauthorized_at = Some(now);
                }
            }
        }
    }

    fn complete_for_tunnel(&mut self, uid: &Uid, task: &Task, result: Result<StepOutput, Failure>, now: Moment) {
        let Some(facts) = self.world.tunnels.get_mut(uid) else { return };
        let before = facts.object.clone();
        learn::of_tunnel(facts, task, &result, now);
        // If the replacement tunnel accepts the rules, Cloudflare refused them because the first was locally managed.
        self.world.account.refuses_own_rules |=
            task.step.key() == Key::PutRules && result.is_ok() && facts.are_own_rules_refused;
        cluster::end(facts, task, result, now);
        self.wake_if_changed(&before, now);
    }

    fn wake_affected(&mut self, affected: Affected) {
        let tunnels = if affected.all_tunnels { self.tunnels().cloned().collect() } else { affected.tunnels };
        self.dispatcher.schedule.wake(tunnels);
        for name in &affected.hostnames {
            self.wake_for_hostname(name);
        }
    }

    /// Makes every decision that is due, and returns the steps to start.
    pub fn poll(&mut self, now: Now) -> Vec<Task> {
        let now = self.tick(now);
        let mut tasks = Vec::new();
        if self.resync_at.is_some_and(|due| due <= now.at) {
            self.run_resync(now, &mut tasks);
        }
        while self.has_started {
            self.dispatcher.schedule.wake(self.ledger.take_affected());
            self.dispatcher.schedule.wake(self.rollouts.take_due(now.at));
            let due = self.dispatcher.schedule.take_due(now.at);
            if due.is_empty() {
                break;
            }
            // Every due Tunnel claims before any is planned for. A Tunnel that releases a hostname then sees a
            // successor that arrived in the same batch of events.
            let due: Vec<Uid> = due.into_iter().filter(|uid| self.passes_intake(uid)).collect();
            let admissions: Vec<Option<Admission>> = due.iter().map(|uid| self.admit(uid, now)).collect();
            for (uid, admission) in due.iter().zip(admissions) {
                self.decide(uid, admission.as_ref(), now, &mut tasks);
            }
        }
        self.has_just_read = false;
        tasks
    }

    /// Makes the time strictly increasing, so that any two inputs have a known order.
    fn tick(&mut self, now: Now) -> Now {
        self.clock = now.at.max(self.clock + Duration::from_nanos(1));
        Now { at: self.clock, ..now }
    }

    fn run_resync(&mut self, now: Now, tasks: &mut Vec<Task>) {
        let output =
            self.resync.advance(&self.config, &mut self.world, &mut self.dispatcher.shared, &self.metrics, now.at);
        self.resync_at =
            self.dispatcher.start_for_all(output.decision, &mut self.resync.attempts, &mut self.world, now.at, tasks);
        if !self.has_started && self.health().is_some() {
            self.start(now);
        }
        if output.affects_all {
            self.dispatcher.hasten_all(self.world.token_mended_at == Some(now.at));
        }
        for uid in output.inspect {
            if let Some(facts) = self.world.tunnels.get_mut(&uid) {
                facts.inspect_since = now.at;
            }
            self.dispatcher.schedule.wake([uid]);
        }
    }

    /// Rebuilds the ledger as the last leader left it: first what each status holds, then the queues.
    fn start(&mut self, now: Now) {
        let mut tunnels: Vec<Arc<Tunnel>> = self.world.tunnels.values().map(|facts| facts.object.clone()).collect();
        tunnels.sort_by_cached_key(|tunnel| (tunnel.created_at(), tunnel.full_name()));
        for tunnel in &tunnels {
            claims::restore(&mut self.ledger, tunnel);
        }
        for tunnel in &tunnels {
            self.restore_requests(&tunnel.id());
        }
        for tunnel in &tunnels {
            self.admit(&tunnel.id(), now);
        }
        // Empty the queue and fill it again, so that the oldest Tunnel is planned for first.
        self.dispatcher.schedule.take_due(now.at);
        self.dispatcher.schedule.wake(tunnels.iter().map(|tunnel| tunnel.id()));
        self.has_started = true;
    }

    fn restore_requests(&mut self, uid: &Uid) {
        if let Some((facts, requests)) = self.world.tunnels.get(uid).zip(self.world.claim_requests.get(uid)) {
            claims::restore_requests(&mut self.ledger, &facts.object, requests);
        }
    }

    /// Whether the Tunnel may be planned for now. A new Tunnel may have to queue in the intake.
    fn passes_intake(&mut self, uid: &Uid) -> bool {
        let Some(facts) = self.world.tunnels.get(uid) else { return false };
        let tunnel = &facts.object;
        // The API server gives every Tunnel a status, but only the controller gives it a phase.
        let is_new = tunnel.status_or_empty().phase.is_none() && tunnel.deleted_at().is_none();
        !is_new || self.intake.enter(tunnel.namespace_name(), uid)
    }

    /// Updates the Tunnel's claims in the ledger, and queues the results for the translator.
    fn admit(&mut self, uid: &Uid, now: Now) -> Option<Admission> {
        let facts = self.world.tunnels.get(uid)?;
        let is_settled = !facts.is_stale && !self.dispatcher.work.get(uid)?.attempts.is_running(&Key::Object);
        let admission = slots::update(&self.config, &self.world, &mut self.ledger, facts, is_settled, now);
        let results = claim_results::of(&self.config, (&self.world, &self.ledger), facts, admission.as_ref());
        if let Some(results) = results {
            self.claim_results.insert(uid.clone(), results);
        }
        admission
    }

    fn take_claim_requests(&mut self, uid: Uid, requests: Arc<ClaimRequests>) {
        let is_first = self.world.claim_requests.insert(uid.clone(), requests).is_none();
        if is_first && self.has_started {
            // The Gateway's routes get their hostnames back first. Other Tunnels may then claim below its wildcards.
            self.restore_requests(&uid);
            self.dispatcher.schedule.wake(self.world.tunnels.keys().cloned());
        }
        self.dispatcher.schedule.wake([uid]);
    }

    /// Plans for one Tunnel, and adds the steps that can start to `tasks`.
    fn decide(&mut self, uid: &Uid, admission: Option<&Admission>, now: Now, tasks: &mut Vec<Task>) {
        let (Some(facts), Some(work)) = (self.world.tunnels.get(uid), self.dispatcher.work.get(uid)) else { return };
        let mut plan = Plan::new(&work.attempts, &self.dispatcher.shared, &work.timers, facts.changed_at, now.at);
        if !facts.is_gone {
            plan::decide(&View::new(&self.config, &self.world, &self.ledger, (uid, facts), now), admission, &mut plan);
        }
        let mut decision = plan.finish();
        self.rollouts.pace(facts, self.world.routes.get(uid).map(Arc::as_ref), &mut decision, now.at);
        let is_published = |status: &TunnelStatus| status.is_true(ConditionType::Published);
        let needs_repair = |(step, _): &(Step, _)| matches!(step, Step::WriteStatus(new) if !is_published(new));
        if self.has_just_read
            && facts.object.is_observed()
            && is_published(facts.object.status_or_empty())
            && decision.steps.iter().any(needs_repair)
        {
            tracing::info!(tunnel = facts.object.full_name(), "Cloudflare differs from its status");
            self.metrics.drift.inc();
        }
        if !decision.is_busy {
            self.dispatcher.schedule.wake(self.intake.leave(uid));
        }
        self.dispatcher.start_for(uid, decision, &mut self.world, now.at, tasks);
    }

    fn take_tunnel(&mut self, tunnel: Arc<Tunnel>, now: Moment) {
        let uid = tunnel.id();
        if let Some(facts) = self.world.tunnels.get_mut(&uid) {
            let before = facts.object.clone();
            cluster::take_object(facts, tunnel, false, now);
            return self.wake_if_changed(&before, now);
        }
        if let Some(predecessor) = self.world.named(tunnel.namespace_name(), &tunnel.name_any()).cloned() {
            self.forget(&predecessor);
        }
        self.world.account.refuses_own_rules |=
            tunnel.status_or_empty().own_rules_refused && tunnel.status_or_empty().activated_at.is_some();
        self.world.insert(TunnelFacts::new(tunnel, &self.config.install, now));
        self.dispatcher.add(uid);
    }

    /// If the Tunnel differs from `before`, wakes it and the Tunnels with an interest in its hostnames.
    fn wake_if_changed(&mut self, before: &Arc<Tunnel>, now: Moment) {
        let uid = before.id();
        let Some(facts) = self.world.tunnels.get(&uid).filter(|facts| !Arc::ptr_eq(&facts.object, before)) else {
            return;
        };
        let after = facts.object.clone();
        if facts.changed_at == now {
            self.dispatcher.hasten(&uid);
        } else if after.status == before.status
            && after.annotations() == before.annotations()
            && after.finalizers() == before.finalizers()
        {
            return;
        }
        self.dispatcher.schedule.wake([uid]);
        for hostname in before.status_or_empty().hostnames.iter().chain(&after.status_or_empty().hostnames) {
            self.wake_for_hostname(&hostname.name);
        }
    }

    fn forget(&mut self, uid: &Uid) {
        let Some(facts) = self.world.remove(uid) else { return };
        if facts.object.status_or_empty().uses_cloudflare && facts.tunnel.last().is_some() {
            self.resync.expect_orphan();
        }
        self.dispatcher.remove(uid);
        self.rollouts.forget(uid);
        self.dispatcher.schedule.wake(self.intake.leave(uid));
        self.ledger.retain(uid, |_, _| false);
        for hostname in &facts.object.status_or_empty().hostnames {
            self.wake_for_hostname(&hostname.name);
        }
    }

    fn doubt_workloads(&mut self, tunnels: Vec<Uid>, now: Moment) {
        for uid in tunnels {
            if let Some(facts) = self.world.tunnels.get_mut(&uid) {
                cluster::doubt_workload(facts, now);
                self.dispatcher.schedule.wake([uid]);
            }
        }
    }

    /// Wakes each Tunnel with an interest in a hostname: its holder and waiters, the holders of wildcards above it
    /// and of names below it, and the Tunnels whose marks are on its record or Access application.
    fn wake_for_hostname(&mut self, name: &Hostname) {
        let (ledger, account) = (&self.ledger, &self.world.account);
        let records = account.records.values().filter_map(|records| records.last(name)).map(Marked::mark);
        let marks = records.chain(account.apps.last(name).map(Marked::mark));
        let owners = marks.filter_map(|mark| self.world.owner_of(mark)).map(|facts| facts.object.id());
        let name = &name.split_path().0;
        let above = name.wildcard().and_then(|wildcard| ledger.holder(&wildcard));
        // Only a Gateway's wildcard covers more than one label.
        let belongs_to_gateway = |uid: &&Uid| self.world.claim_requests.contains_key(*uid);
        let far_above =
            name.wildcards_above().skip(1).filter_map(|wildcard| ledger.holder(&wildcard)).filter(belongs_to_gateway);
        let mut interested: Vec<Uid> = ledger.line(name).chain(above).chain(far_above).cloned().collect();
        if name.is_wildcard() {
            let below = ledger.hostnames().filter(|(other, _)| name.covers(other));
            interested.extend(below.map(|(_, holder)| holder.clone()));
        }
        interested.extend(owners);
        self.dispatcher.schedule.wake(interested);
    }
}
