//! The controller without its I/O: events and results go in, and tasks come out.
//!
//! It keeps what is known, has each Tunnel decided on when something that concerns it changes, and
//! starts the steps that are not running or waiting out a failure. The driver runs it against the
//! real world, and the simulation against a model.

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
use self::{dispatch::Dispatcher, resync::Resync, rollouts::Rollouts, task::Concerned};
use super::{
    Metrics,
    claims::{self, Admission, Intake, Ledger},
    config::Config,
    messages::{ClaimRequests, ClaimResults, FromTranslator},
    observed::{Marked, TunnelFacts, World},
    plan::{self, Plan, View},
    step::{Fact, Failure, Key, Step},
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
    /// Those that the translator has yet to be told.
    claim_results: BTreeMap<Uid, ClaimResults>,
    intake: Intake,
    rollouts: Rollouts,
    dispatcher: Dispatcher,
    resync: Resync,
    /// When the resync is next due. It is also due after each step that is not one Tunnel's.
    survey_at: Option<Moment>,
    /// No Tunnel is decided on before the first survey has ended, well or badly.
    has_started: bool,
    /// Whether the last result was a read of Cloudflare, so that a repair now is for drift.
    has_just_read: bool,
    clock: Moment,
}

impl Engine {
    /// It must be told of every Tunnel before it is first polled.
    pub fn new(config: Arc<Config>, metrics: Metrics) -> Self {
        let (ledger, survey_at) = (slots::ledger(&config), Some(Moment::default()));
        let (world, intake, dispatcher, resync, has_started, has_just_read, clock) = Default::default();
        Self {
            config,
            metrics,
            world,
            ledger,
            claim_results: BTreeMap::new(),
            intake,
            rollouts: Rollouts::default(),
            dispatcher,
            resync,
            survey_at,
            has_started,
            has_just_read,
            clock,
        }
    }

    /// None until the first survey has ended.
    pub fn health(&self) -> Option<&Health> {
        self.resync.health.as_ref()
    }

    pub fn tunnels(&self) -> impl Iterator<Item = &Uid> {
        self.world.tunnels.keys()
    }

    /// When to poll if nothing happens before.
    pub fn next_poll(&self) -> Option<Moment> {
        [self.survey_at, self.dispatcher.schedule.next_alarm(), self.rollouts.next_due()].into_iter().flatten().min()
    }

    /// What the translator is to be told since the last call.
    pub fn take_claim_results(&mut self) -> BTreeMap<Uid, ClaimResults> {
        std::mem::take(&mut self.claim_results)
    }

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
            Event::Child(namespace, name) => {
                let owner = self.world.named(&namespace, &name).cloned();
                self.doubt_workloads(owner.into_iter().collect(), now);
            }
            Event::Gap => self.doubt_workloads(self.tunnels().cloned().collect(), now),
            Event::TokenReplaced => {
                self.resync.try_new_token(now);
                self.survey_at = Some(now);
            }
        }
    }

    pub fn complete(&mut self, task: Task, result: Result<Fact, Failure>, now: Now) {
        let (now, key, uid) = (self.tick(now).at, task.step.key(), task.tunnel.as_ref().map(|tunnel| tunnel.id()));
        let failure = result.as_ref().map_or_else(|failure| Some(failure.clone()), Fact::gap);
        let is_unauthorized = failure.as_ref().is_some_and(|failure| failure.recovery() == Recovery::FixToken);
        if matches!(key, Key::App(_)) && failure.iter().filter_map(Failure::cloudflare).any(|it| it.may_land_late()) {
            self.resync.expect_late_app(now);
        }
        let waiters = self.dispatcher.end(&task, failure, &mut self.resync.attempts, now);
        for uid in waiters.iter().chain(&uid).filter(|_| is_unauthorized) {
            self.world.tunnels.get_mut(uid).into_iter().for_each(|facts| facts.unauthorized_at = Some(now));
        }
        self.has_just_read |= key.is_shared() || key == Key::ReadRules;
        if uid.is_none() {
            self.survey_at = Some(now);
        }

        let concerned = match result {
            Ok(Fact::Live(live)) => return self.resync.live = Some(live),
            Ok(fact) if key.is_shared() => learn::shared(&self.config, &mut self.world, &task, fact, now),
            result => {
                let concerned = learn::of_account(&mut self.world, &task, &result, now);
                match uid.as_ref().and_then(|uid| self.world.tunnels.get_mut(uid)) {
                    Some(facts) => {
                        let before = facts.object.clone();
                        learn::of_tunnel(facts, &task, &result, now);
                        // The refusal was for how the tunnel was managed, if its replacement takes the rules.
                        self.world.account.refuses_own_rules |=
                            key == Key::PutRules && result.is_ok() && facts.are_own_rules_refused;
                        cluster::end(facts, &task, result, now);
                        self.follow_object(&before, now);
                    }
                    None if uid.is_none() && result.is_ok() => self.resync.count_deletion(&task.step, &self.metrics),
                    None => {}
                }
                concerned
            }
        };
        let Concerned { tunnels, hostnames, is_everyone } = concerned;
        self.dispatcher.schedule.wake(if is_everyone { self.tunnels().cloned().collect() } else { tunnels });
        hostnames.iter().for_each(|name| self.wake_around(name));
    }

    /// Makes every decision that is due, and returns the steps to start.
    pub fn poll(&mut self, now: Now) -> Vec<Task> {
        let (now, mut tasks) = (self.tick(now), Vec::new());
        if self.survey_at.is_some_and(|due| due <= now.at) {
            self.survey(now, &mut tasks);
        }
        while self.has_started {
            self.dispatcher.schedule.wake(self.ledger.take_affected());
            self.dispatcher.schedule.wake(self.rollouts.take_due(now.at));
            let due = self.dispatcher.schedule.take_due(now.at);
            if due.is_empty() {
                break;
            }
            // All ask first, so that a Tunnel that leaves a hostname knows of one that came for it with the same news.
            let due: Vec<Uid> = due.into_iter().filter(|uid| self.has_its_turn(uid)).collect();
            let admissions: Vec<Option<Admission>> = due.iter().map(|uid| self.admit(uid, now)).collect();
            for (uid, admission) in due.iter().zip(admissions) {
                self.decide(uid, admission.as_ref(), now, &mut tasks);
            }
        }
        self.has_just_read = false;
        tasks
    }

    /// No two things happen at the same moment, so which came first is always known.
    fn tick(&mut self, now: Now) -> Now {
        self.clock = now.at.max(self.clock + Duration::from_nanos(1));
        Now { at: self.clock, ..now }
    }

    fn survey(&mut self, now: Now, tasks: &mut Vec<Task>) {
        let turn = self.resync.turn(&self.config, &mut self.world, &mut self.dispatcher.shared, &self.metrics, now.at);
        self.survey_at =
            self.dispatcher.start_for_all(turn.decision, &mut self.resync.attempts, &mut self.world, now.at, tasks);
        if !self.has_started && self.health().is_some() {
            self.start(now);
        }
        if turn.concerns_all {
            self.dispatcher.hasten_all(self.world.token_mended_at == Some(now.at));
        }
        for uid in turn.inspect {
            self.world.tunnels.get_mut(&uid).into_iter().for_each(|facts| facts.inspect_since = now.at);
            self.dispatcher.schedule.wake([uid]);
        }
    }

    /// Rebuilds the ledger as the last leader left it: first what each status holds, then the queues.
    fn start(&mut self, now: Now) {
        let mut tunnels: Vec<Arc<Tunnel>> = self.world.tunnels.values().map(|facts| facts.object.clone()).collect();
        tunnels.sort_by_cached_key(|tunnel| (tunnel.created_at(), tunnel.full_name()));
        tunnels.iter().for_each(|tunnel| claims::restore(&mut self.ledger, tunnel));
        tunnels.iter().for_each(|tunnel| self.restore_requests(&tunnel.id()));
        tunnels.iter().for_each(|tunnel| drop(self.admit(&tunnel.id(), now)));
        self.dispatcher.schedule.take_due(now.at);
        self.dispatcher.schedule.wake(tunnels.iter().map(|tunnel| tunnel.id()));
        self.has_started = true;
    }

    fn restore_requests(&mut self, uid: &Uid) {
        if let Some((facts, tenants)) = self.world.tunnels.get(uid).zip(self.world.claim_requests.get(uid)) {
            claims::restore_requests(&mut self.ledger, &facts.object, tenants);
        }
    }

    fn has_its_turn(&mut self, uid: &Uid) -> bool {
        self.world.tunnels.get(uid).map(|facts| &facts.object).is_some_and(|tunnel| {
            // The API server gives every Tunnel a status, but only the controller gives it a phase.
            let is_new = tunnel.state().phase.is_none() && tunnel.deleted_at().is_none();
            !is_new || self.intake.enter(tunnel.namespace_name(), uid)
        })
    }

    fn admit(&mut self, uid: &Uid, now: Now) -> Option<Admission> {
        let facts = self.world.tunnels.get(uid)?;
        let is_settled = !facts.is_stale && !self.dispatcher.work.get(uid)?.attempts.is_running(&Key::Object);
        let admission = slots::update(&self.config, &self.world, &mut self.ledger, facts, is_settled, now);
        let results = claim_results::of(&self.config, (&self.world, &self.ledger), facts, admission.as_ref());
        self.claim_results.extend(results.map(|results| (uid.clone(), results)));
        admission
    }

    fn take_claim_requests(&mut self, uid: Uid, requests: Arc<ClaimRequests>) {
        let is_first = self.world.claim_requests.insert(uid.clone(), requests).is_none();
        if is_first && self.has_started {
            // Before the Tunnels that have been kept from asking for names below its wildcards.
            self.restore_requests(&uid);
            self.dispatcher.schedule.wake(self.world.tunnels.keys().cloned());
        }
        self.dispatcher.schedule.wake([uid]);
    }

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
            && is_published(facts.object.state())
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
            return self.follow_object(&before, now);
        }
        if let Some(namesake) = self.world.named(tunnel.namespace_name(), &tunnel.name_any()).cloned() {
            self.forget(&namesake);
        }
        self.world.account.refuses_own_rules |=
            tunnel.state().own_rules_refused && tunnel.state().activated_at.is_some();
        self.world.insert(TunnelFacts::new(tunnel, &self.config.install, now));
        self.dispatcher.add(uid);
    }

    /// Wakes whoever is concerned, if a Tunnel is no longer as it was.
    fn follow_object(&mut self, before: &Arc<Tunnel>, now: Moment) {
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
        before.state().hostnames.iter().chain(&after.state().hostnames).for_each(|told| self.wake_around(&told.name));
    }

    fn forget(&mut self, uid: &Uid) {
        let Some(facts) = self.world.remove(uid) else { return };
        if facts.object.state().uses_cloudflare && facts.tunnel.last().is_some() {
            self.resync.expect_orphan();
        }
        self.dispatcher.remove(uid);
        self.rollouts.forget(uid);
        self.dispatcher.schedule.wake(self.intake.leave(uid));
        self.ledger.retain(uid, |_, _| false);
        facts.object.state().hostnames.iter().for_each(|told| self.wake_around(&told.name));
    }

    fn doubt_workloads(&mut self, tunnels: Vec<Uid>, now: Moment) {
        for uid in tunnels {
            if let Some(facts) = self.world.tunnels.get_mut(&uid) {
                cluster::doubt_workload(facts, now);
                self.dispatcher.schedule.wake([uid]);
            }
        }
    }

    /// Wakes those who want a hostname, those whose marks are at it, and those of the wildcard above it or the names below.
    fn wake_around(&mut self, name: &Hostname) {
        let (ledger, account) = (&self.ledger, &self.world.account);
        let records = account.records.values().filter_map(|records| records.last(name)).map(Marked::mark);
        let marks = records.chain(account.apps.last(name).map(Marked::mark));
        let owners = marks.filter_map(|mark| self.world.owner_of(mark)).map(|facts| facts.object.id());
        let name = &name.split_path().0;
        let above = name.wildcard().and_then(|wildcard| ledger.holder(&wildcard));
        let is_gateways = |uid: &&Uid| self.world.claim_requests.contains_key(*uid);
        let far_above = name.wildcards_above().skip(1).filter_map(|it| ledger.holder(&it)).filter(is_gateways);
        let below = name.is_wildcard().then(|| ledger.hostnames().filter(|(other, _)| name.covers(other)));
        let below = below.into_iter().flatten().map(|(_, holder)| holder);
        self.dispatcher
            .schedule
            .wake(ledger.line(name).chain(above).chain(far_above).chain(below).cloned().chain(owners));
    }
}
