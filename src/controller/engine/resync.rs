//! The periodic resync of the whole install. Each round lists everything in Cloudflare, sweeps the orphans, and rests.
//!
//! An orphan is a resource with this install's mark whose Tunnel is gone.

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
        observed::{Unanswered, World, ZoneLookup},
        plan::{
            Decision, Plan, Timers,
            listing::{self, Findings, Round},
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

/// Rules and tokens cannot be listed, so each round reads them for a few Tunnels.
const INSPECTIONS_PER_ROUND: usize = 5;
/// Per round. Each deletion costs a call or two, and a mistaken sweep should do its harm slowly.
const MAX_DELETIONS: usize = 50;
/// How often Access applications are listed while no Tunnel has a login. An earlier leader may have left one behind.
const IDLE_APPS_INTERVAL: Duration = seconds(900);

enum Stage {
    Listing,
    /// Makes the standing wildcard record match the settings.
    KeepingWildcard,
    /// Reads what is needed to tell which resources are orphans.
    Tracing,
    /// With the ids of the orphans whose grace is over.
    Deleting(BTreeSet<String>),
    /// Until the next round.
    Resting(Moment),
}

pub struct Resync {
    /// The attempts at the resync's own writes.
    pub attempts: Attempts,
    /// The Tunnels that the API server listed in this round.
    /// The cache will not do, because a stalled watch would make a live Tunnel look gone.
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
    /// How many rounds in a row have failed.
    failures: u32,
    /// Whether the token has yet to show that it works.
    doubts_token: bool,
    last_inspected: Option<Uid>,
    /// By the orphan's id.
    orphans: BTreeMap<String, SeenOrphan>,
}

#[derive(Clone, Copy)]
struct SeenOrphan {
    first_seen: Moment,
    is_reported: bool,
}

/// What the resync asks of the engine.
#[derive(Default)]
pub struct ResyncOutput {
    pub decision: Decision,
    /// Whether every Tunnel must be planned for again.
    pub affects_all: bool,
    /// The Tunnels whose rules and tokens are to be read again.
    pub inspect: Vec<Uid>,
}

impl Default for Resync {
    fn default() -> Self {
        let round =
            Round { began: Moment::default(), is_urgent: true, lists_apps: true, doubted_zones: BTreeSet::new() };
        Self {
            attempts: Attempts::default(),
            live: None,
            deletions: 0,
            health: None,
            round,
            stage: Stage::Resting(Moment::default()),
            next_round: Moment::default(),
            apps_due: Moment::default(),
            failures: 0,
            doubts_token: true,
            last_inspected: None,
            orphans: BTreeMap::new(),
        }
    }
}

impl Resync {
    pub fn try_new_token(&mut self, now: Moment) {
        self.doubts_token = true;
        self.stage = Stage::Resting(now);
    }

    /// Schedules a listing of applications, because a write that got no reply may still take effect.
    pub fn expect_late_app(&mut self, now: Moment) {
        self.apps_due = now + Unanswered::WATCHED_FOR / 2;
    }

    /// Counts the Cloudflare tunnel that a vanished Tunnel left behind, until the next round recounts.
    pub fn expect_orphan(&mut self) {
        if let Some(health) = &mut self.health {
            health.orphans += 1;
        }
    }

    /// Logs and counts the end of a step, if the step was to delete an orphan.
    pub fn note_deletion(&mut self, step: &Step, failure: Option<&Failure>, metrics: &Metrics) {
        let (orphan, id) = match step {
            Step::DeleteRecord(zone, record) => (Orphan::Record(zone, record).describe(), record.id.as_str()),
            Step::DeleteApp(_, app) => (Orphan::App(app).describe(), app.id.as_str()),
            Step::DeletePolicies(mark) => (Orphan::Policies(mark).describe(), mark.as_str()),
            Step::DeleteTunnel(id) => (Orphan::Tunnel(id).describe(), id.as_str()),
            _ => return,
        };
        if let Some(failure) = failure {
            tracing::warn!(orphan, id, "cannot delete an orphan: {}", failure.problem());
            return;
        }
        tracing::info!(event = "orphan.deleted", orphan, id);
        metrics.swept.inc();
        self.deletions += 1;
    }

    /// Moves through the stages until one has to wait for a step or for its time.
    pub fn advance(
        &mut self,
        config: &Config,
        world: &mut World,
        shared: &mut Attempts,
        metrics: &Metrics,
        now: Moment,
    ) -> ResyncOutput {
        let mut output = ResyncOutput::default();
        loop {
            let no_timers = Timers::new();
            let mut plan = Plan::new(&self.attempts, shared, &no_timers, self.round.began, now);
            self.stage = match &self.stage {
                Stage::Resting(until) if plan.has_come(*until) => self.begin_round(world, shared, now),
                Stage::Listing if let Some(findings) = listing::decide(config, world, &self.round, &mut plan) => {
                    metrics.cloudflare_up.set(findings.failure.is_none().into());
                    self.end_listing(config, world, findings, &mut output, now)
                }
                Stage::KeepingWildcard
                    if wildcard::keep_standing(config, world, (self.round.began, now), &mut plan) =>
                {
                    let has_wildcard = wildcard::has_standing(config, world);
                    if let Some(health) = &mut self.health {
                        health.has_standing_wildcard = has_wildcard;
                    }
                    Stage::Tracing
                }
                Stage::Tracing if sweep::trace(config, world, self.round.began, &mut plan) => {
                    let orphans = self.track_orphans(config, world, now);
                    metrics.orphans.set(orphans as i64);
                    if let Some(health) = &mut self.health {
                        health.orphans = orphans;
                    }
                    self.select_expired(config, world, now)
                }
                Stage::Deleting(expired) if self.delete(config, world, expired, &mut plan, now) => {
                    Stage::Resting(self.next_round)
                }
                _ => return ResyncOutput { decision: plan.finish(), ..output },
            };
        }
    }

    fn begin_round(&mut self, world: &mut World, shared: &mut Attempts, now: Moment) -> Stage {
        self.round.began = now;
        self.round.is_urgent = self.doubts_token;
        self.live = None;
        self.deletions = 0;
        self.round.lists_apps |= now >= self.apps_due
            || !self.orphans.is_empty()
            || world.tunnels.values().any(|facts| facts.object.status_or_empty().uses_access);
        if now >= self.apps_due {
            self.apps_due = now + IDLE_APPS_INTERVAL;
        }
        self.attempts.retain_failures(|_, _| false);
        shared.retain_failures(|_, failed| now - failed.retry_at < seconds(300));
        shared.hasten();
        world.account.forget_unused(now);
        Stage::Listing
    }

    fn end_listing(
        &mut self,
        config: &Config,
        world: &mut World,
        findings: Findings,
        output: &mut ResyncOutput,
        now: Moment,
    ) -> Stage {
        let Findings { failure, complaint, dormant, admits_guests, unlisted_zones, is_whole, may_have_apps } = findings;
        self.schedule_next_round(config, failure.as_ref(), now);
        // A listing that the operator's own request budget put off says nothing about Cloudflare.
        let problem = failure.as_ref().filter(|failure| !failure.is_over_budget()).map(Failure::problem);
        if let Some(problem) = &problem {
            tracing::warn!("{problem}");
        }

        let is_refused = failure.as_ref().is_some_and(|failure| failure.recovery() == Recovery::FixToken);
        let is_mended = is_whole && self.doubts_token;
        self.doubts_token = !is_whole && (self.doubts_token || is_refused || failure.is_none());
        let refusal = problem.clone().filter(|_| is_refused);
        output.affects_all = is_mended
            || refusal != world.token_refusal
            || !(unlisted_zones.is_empty() && self.round.doubted_zones.is_empty());
        world.token_refusal = refusal;
        if is_mended {
            world.token_mended_at = Some(now);
        }
        self.round.doubted_zones = unlisted_zones;
        self.round.lists_apps = may_have_apps;

        if failure.is_none() && self.health.is_some() {
            output.inspect = self.next_to_inspect(world);
        }
        let zone = match world.account.locate(&config.domains, &config.domains.base) {
            ZoneLookup::Found(zone, _) => Some(zone.name.clone()),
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

    fn schedule_next_round(&mut self, config: &Config, failure: Option<&Failure>, now: Moment) {
        let interval = seconds(config.settings.drift_interval_sec.into());
        self.failures = if failure.is_some() { self.failures.saturating_add(1) } else { 0 };
        let wait = match failure.map(Failure::recovery) {
            None => interval,
            Some(Recovery::Wait(pause)) => pause.max(seconds(1)),
            Some(_) => doubling(1, 60, self.failures).min(interval),
        };
        self.next_round = now + wait;
    }

    /// The next few Tunnels, round robin in the order of their uids.
    fn next_to_inspect(&mut self, world: &World) -> Vec<Uid> {
        let started = world.tunnels.iter().filter(|(_, facts)| facts.tunnel.seen().is_some()).map(|(uid, _)| uid);
        let (done, due): (Vec<&Uid>, Vec<&Uid>) = started.partition(|&uid| Some(uid) <= self.last_inspected.as_ref());
        let next: Vec<Uid> = due.into_iter().chain(done).take(INSPECTIONS_PER_ROUND).cloned().collect();
        self.last_inspected = next.last().cloned();
        next
    }

    /// Updates the list of orphans, and keeps the time at which each was first seen. Returns their number.
    fn track_orphans(&mut self, config: &Config, world: &World, now: Moment) -> usize {
        let newly_seen = SeenOrphan { first_seen: now, is_reported: false };
        let aged = |orphan: Orphan| (orphan.id().into(), self.orphans.get(orphan.id()).copied().unwrap_or(newly_seen));
        self.orphans = sweep::find(config, world, None).into_iter().map(aged).collect();
        self.orphans.len()
    }

    /// Selects the orphans whose grace is over for deletion. In report mode it only logs each, once.
    fn select_expired(&mut self, config: &Config, world: &World, now: Moment) -> Stage {
        let grace = seconds(config.settings.sweep_grace_sec.into());
        let mut expired = BTreeSet::new();
        for orphan in sweep::find(config, world, None) {
            let due = self.orphans.get_mut(orphan.id()).filter(|seen| now - seen.first_seen >= grace);
            let Some(seen) = due else { continue };
            if config.settings.sweep_mode == SweepMode::Delete {
                expired.insert(orphan.id().into());
            } else if !seen.is_reported {
                seen.is_reported = true;
                let (orphan, id) = (orphan.describe(), orphan.id());
                tracing::warn!(event = "orphan.found", orphan, id, "left, as SWEEP_MODE is report");
            }
        }
        if expired.is_empty() { Stage::Resting(self.next_round) } else { Stage::Deleting(expired) }
    }

    /// Plans the deletions. Returns whether the sweep is over.
    fn delete(&self, config: &Config, world: &World, expired: &BTreeSet<String>, plan: &mut Plan, now: Moment) -> bool {
        let Some(live) = &self.live else { return sweep::ask_once(vec![Step::ListLive], self.round.began, plan) };
        let orphans = sweep::find(config, world, Some(live)).into_iter().filter(|orphan| expired.contains(orphan.id()));
        let orphans: Vec<Orphan> =
            orphans.take(MAX_DELETIONS.saturating_sub(self.deletions + self.attempts.running().count())).collect();
        sweep::delete(config, world, &orphans, (self.round.began, now), plan)
            && self.attempts.running().next().is_none()
    }
}
