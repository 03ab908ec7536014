//! Takes the install through its rounds: list everything, sweep, rest.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::task::Health;
use crate::{
    backoff::doubling,
    cloudflare::Recovery,
    controller::{
        Metrics,
        config::Config,
        observed::{Unanswered, Whereabouts, World},
        plan::{
            Decision, Plan, Timers,
            survey::{self, Findings, Round},
            sweep::{self, Orphan},
            wildcard,
        },
        retry::Attempts,
        settings::SweepMode,
        step::{Failure, Live, Step},
        time::{Moment, seconds},
    },
    resource::Uid,
};

/// Rules and tokens cannot be listed, so each round has those of a few Tunnels read.
const INSPECTIONS_PER_ROUND: usize = 5;
/// Each may cost a call or two, and a mistake should be slow.
const MAX_DELETIONS: usize = 50;
/// While no Tunnel has a login. An earlier leader may have left an application behind.
const IDLE_APPS_INTERVAL: Duration = seconds(900);

enum Stage {
    Listing,
    KeepingWildcard,
    Tracing,
    /// With the ids of the orphans whose grace is over.
    Deleting(BTreeSet<String>),
    Resting(Moment),
}

pub struct Resync {
    /// The sweep's.
    pub attempts: Attempts,
    /// The API server's answer in this round. A stalled watch would make a live Tunnel look gone.
    pub live: Option<Live>,
    /// How many orphans this round has deleted.
    deletions: usize,
    /// None until the first round has listed.
    pub health: Option<Health>,
    round: Round,
    stage: Stage,
    next_round: Moment,
    /// When applications are next listed, even if none is known.
    apps_due: Moment,
    failures: u32,
    /// Whether the token has yet to show that it works.
    doubts_token: bool,
    last_inspected: Option<Uid>,
    /// When each orphan was first seen, and whether it has been reported.
    orphans: BTreeMap<String, (Moment, bool)>,
}

/// What a turn of the resync asks of the engine.
#[derive(Default)]
pub struct Turn {
    pub decision: Decision,
    pub concerns_all: bool,
    pub inspect: Vec<Uid>,
}

impl Default for Resync {
    fn default() -> Self {
        let round =
            Round { began: Moment::default(), is_urgent: true, lists_apps: true, doubted_zones: BTreeSet::new() };
        let (attempts, live, deletions, health, next_round, failures, last_inspected, orphans) = Default::default();
        let (stage, doubts_token) = (Stage::Resting(Moment::default()), true);
        Self {
            attempts,
            live,
            deletions,
            health,
            round,
            stage,
            next_round,
            apps_due: Moment::default(),
            failures,
            doubts_token,
            last_inspected,
            orphans,
        }
    }
}

impl Resync {
    pub fn try_new_token(&mut self, now: Moment) {
        (self.doubts_token, self.stage) = (true, Stage::Resting(now));
    }

    /// For a write to an application that went unanswered.
    pub fn expect_late_app(&mut self, now: Moment) {
        self.apps_due = now + Unanswered::WATCHED_FOR / 2;
    }

    /// For a Tunnel that has gone and left its tunnel. The next round counts again.
    pub fn expect_orphan(&mut self) {
        self.health.iter_mut().for_each(|health| health.orphans += 1);
    }

    pub fn count_deletion(&mut self, step: &Step, metrics: &Metrics) {
        let (orphan, id) = match step {
            Step::DeleteRecord(zone, record) => (Orphan::Record(zone, record).describe(), record.id.as_str()),
            Step::DeleteApp(_, app) => (Orphan::App(app).describe(), app.id.as_str()),
            Step::DeletePolicies(mark) => (Orphan::Policies(mark).describe(), mark.as_str()),
            Step::DeleteTunnel(id) => (Orphan::Tunnel(id).describe(), id.as_str()),
            _ => return,
        };
        tracing::info!(event = "orphan.deleted", orphan, id);
        metrics.swept.inc();
        self.deletions += 1;
    }

    pub fn turn(
        &mut self,
        config: &Config,
        world: &mut World,
        shared: &mut Attempts,
        metrics: &Metrics,
        now: Moment,
    ) -> Turn {
        let mut turn = Turn::default();
        loop {
            let no_timers = Timers::new();
            let mut plan = Plan::new(&self.attempts, shared, &no_timers, self.round.began, now);
            self.stage = match &self.stage {
                Stage::Resting(until) if plan.has_come(*until) => self.begin(world, shared, now),
                Stage::Listing if let Some(findings) = survey::decide(config, world, &self.round, &mut plan) => {
                    metrics.cloudflare_up.set(findings.failure.is_none().into());
                    self.conclude(config, world, findings, &mut turn, now)
                }
                Stage::KeepingWildcard
                    if wildcard::keep_standing(config, world, (self.round.began, now), &mut plan) =>
                {
                    let has_wildcard = wildcard::has_standing(config, world);
                    self.health.iter_mut().for_each(|health| health.has_standing_wildcard = has_wildcard);
                    Stage::Tracing
                }
                Stage::Tracing if sweep::trace(config, world, self.round.began, &mut plan) => {
                    let orphans = self.age_orphans(config, world, now);
                    metrics.orphans.set(orphans as i64);
                    self.health.iter_mut().for_each(|health| health.orphans = orphans);
                    self.doom(config, world, now)
                }
                Stage::Deleting(doomed) if self.delete(config, world, doomed, &mut plan, now) => {
                    Stage::Resting(self.next_round)
                }
                _ => return Turn { decision: plan.finish(), ..turn },
            };
        }
    }

    fn begin(&mut self, world: &mut World, shared: &mut Attempts, now: Moment) -> Stage {
        (self.round.began, self.round.is_urgent) = (now, self.doubts_token);
        (self.live, self.deletions) = (None, 0);
        self.round.lists_apps |= now >= self.apps_due
            || !self.orphans.is_empty()
            || world.tunnels.values().any(|facts| facts.object.state().uses_access);
        if now >= self.apps_due {
            self.apps_due = now + IDLE_APPS_INTERVAL;
        }
        self.attempts.forget(|_, _| false);
        shared.forget(|_, failed| now - failed.retry_at < seconds(300));
        shared.hasten();
        world.account.forget_unused(now);
        Stage::Listing
    }

    fn conclude(
        &mut self,
        config: &Config,
        world: &mut World,
        findings: Findings,
        turn: &mut Turn,
        now: Moment,
    ) -> Stage {
        let Findings { failure, complaint, dormant, admits_guests, unlisted_zones, is_whole, may_have_apps } = findings;
        let interval = seconds(config.settings.drift_interval_sec.into());
        self.failures = if failure.is_some() { self.failures.saturating_add(1) } else { 0 };
        self.next_round = now
            + match failure.as_ref().map(Failure::recovery) {
                None => interval,
                Some(Recovery::Wait(pause)) => pause.max(seconds(1)),
                Some(_) => doubling(1, 60, self.failures).min(interval),
            };
        // A check that yields its turn to real work says nothing about Cloudflare.
        let problem = failure.as_ref().filter(|failure| !failure.is_over_budget()).map(Failure::problem);
        problem.iter().for_each(|problem| tracing::warn!("{problem}"));

        let is_refused = failure.as_ref().is_some_and(|failure| failure.recovery() == Recovery::FixToken);
        let is_mended = is_whole && self.doubts_token;
        self.doubts_token = !is_whole && (self.doubts_token || is_refused || failure.is_none());
        let refusal = problem.clone().filter(|_| is_refused);
        turn.concerns_all = is_mended
            || refusal != world.token_refusal
            || !(unlisted_zones.is_empty() && self.round.doubted_zones.is_empty());
        (world.token_refusal, world.token_mended_at) = (refusal, is_mended.then_some(now).or(world.token_mended_at));
        (self.round.doubted_zones, self.round.lists_apps) = (unlisted_zones, may_have_apps);

        if failure.is_none() && self.health.is_some() {
            turn.inspect = self.next_to_inspect(world);
        }
        let zone = match world.account.locate(&config.domains, &config.domains.base) {
            Whereabouts::In(zone, _) => Some(zone.name.clone()),
            _ => None,
        };
        self.health = Some(Health {
            zone,
            trouble: problem.map(|problem| problem.message).or(complaint),
            dormant,
            admits_guests,
            may_purge: world.account.zones().filter_map(|zone| zone.may_purge).min(),
            ..self.health.take().unwrap_or_default()
        });
        if is_whole { Stage::KeepingWildcard } else { Stage::Resting(self.next_round) }
    }

    fn next_to_inspect(&mut self, world: &World) -> Vec<Uid> {
        let started = world.tunnels.iter().filter(|(_, facts)| facts.tunnel.seen().is_some()).map(|(uid, _)| uid);
        let (done, due): (Vec<&Uid>, Vec<&Uid>) = started.partition(|&uid| Some(uid) <= self.last_inspected.as_ref());
        let next: Vec<Uid> = due.into_iter().chain(done).take(INSPECTIONS_PER_ROUND).cloned().collect();
        self.last_inspected = next.last().cloned();
        next
    }

    /// Returns how many there are.
    fn age_orphans(&mut self, config: &Config, world: &World, now: Moment) -> usize {
        let aged =
            |orphan: Orphan| (orphan.id().into(), self.orphans.get(orphan.id()).copied().unwrap_or((now, false)));
        self.orphans = sweep::find(config, world, None).into_iter().map(aged).collect();
        self.orphans.len()
    }

    fn doom(&mut self, config: &Config, world: &World, now: Moment) -> Stage {
        let (grace, mut doomed) = (seconds(config.settings.sweep_grace_sec.into()), BTreeSet::new());
        for orphan in sweep::find(config, world, None) {
            let due = self.orphans.get_mut(orphan.id()).filter(|(first_seen, _)| now - *first_seen >= grace);
            let Some((_, is_reported)) = due else { continue };
            if config.settings.sweep_mode == SweepMode::Delete {
                doomed.insert(orphan.id().into());
            } else if !std::mem::replace(is_reported, true) {
                let (orphan, id) = (orphan.describe(), orphan.id());
                tracing::warn!(event = "orphan.found", orphan, id, "left, as SWEEP_MODE is report");
            }
        }
        if doomed.is_empty() { Stage::Resting(self.next_round) } else { Stage::Deleting(doomed) }
    }

    /// Says whether the sweep is over.
    fn delete(&self, config: &Config, world: &World, doomed: &BTreeSet<String>, plan: &mut Plan, now: Moment) -> bool {
        let Some(live) = &self.live else { return sweep::ask_once(vec![Step::ListLive], self.round.began, plan) };
        let orphans = sweep::find(config, world, Some(live)).into_iter().filter(|orphan| doomed.contains(orphan.id()));
        let orphans: Vec<Orphan> =
            orphans.take(MAX_DELETIONS.saturating_sub(self.deletions + self.attempts.running().count())).collect();
        sweep::delete(config, world, &orphans, (self.round.began, now), plan)
            && self.attempts.running().next().is_none()
    }
}
