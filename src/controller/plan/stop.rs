//! Plans the cleanup of a Tunnel that is being deleted: first its hostnames, then its connector, then its Cloudflare
//! tunnel.

use std::time::Duration;

use chrono::SubsecRound;

use super::{
    builder::{Plan, Timer},
    cache, connector,
    exposure::{self, Exposure, Restrictions},
    hostname::{Host, State},
    leave::{self, Removal},
    router, status, tunnel,
    view::View,
};
use crate::{
    backoff::doubling,
    cloudflare::Recovery,
    controller::{
        step::{Failure, Step},
        time::{Moment, seconds},
    },
    resource::{Phase, Problem, Reason, StopReason, StopStatus, annotation},
};

/// How long the connector outlives records that are slow to go.
const WITHDRAWAL_WAIT: Duration = seconds(5);
/// How long the Tunnel goes on serving for a successor while its last spec has not been translated.
const TRANSLATION_WAIT: Duration = seconds(5);
/// How much longer than its drain period a pod is given to leave.
const EXIT_MARGIN: Duration = seconds(15);

pub fn decide(view: &View, plan: &mut Plan) {
    let (tunnel, stored) = (view.tunnel(), view.status());
    let reason = tunnel.stop_reason().unwrap_or(StopReason::UserRequested);
    let stop = stored.stop.clone().unwrap_or(StopStatus::new(reason));
    let stopping = Problem::new(Reason::Stopping, stop_message(reason));
    if !tunnel.has_finalizer() {
        return;
    }
    if tunnel.is_released() || !stored.uses_cloudflare {
        return finish(view, plan, stop, &stopping);
    }
    if !connector::observe(view, plan) {
        return;
    }
    if let Some(left) = backoff_left(view, &stop) {
        // Whatever Cloudflare says, a deleted Tunnel must stop serving.
        connector::stop(view, plan);
        return plan.wake_at(view.now.at + left);
    }
    let began = plan.timer_start(Timer::Cleanup).max(view.facts.changed_at);
    let stop = StopStatus { next_attempt_at: None, ..stop };

    // Under another install id the Tunnel's records would look like someone else's, and be left behind.
    tunnel::find(view, plan);
    if let Some(problem) = tunnel::held_back(view) {
        connector::stop(view, plan);
        return status::report(view, plan, status::stopping(view, stop, &problem, None));
    }
    clean_up(view, plan, stop, &stopping, began);
}

/// One attempt at the cleanup, which started at `began`. `stopping` is reported while nothing holds it up.
fn clean_up(view: &View, plan: &mut Plan, stop: StopStatus, stopping: &Problem, began: Moment) {
    let removal = if may_hand_over(view, plan, &stop) { Removal::HandOver } else { Removal::AtOnce };
    let hosts: Vec<Host> =
        leave::names(view).into_iter().map(|name| leave::decide(view, plan, name, removal)).collect();
    let mut problem = hosts.iter().find_map(|host| host.problem.clone()).unwrap_or(stopping.clone());
    let waiting = |what: &str| Problem::new(Reason::Stopping, format!("{stopping}; waiting for {what}"));

    let mut status = status::stopping(view, stop.clone(), &problem, Some(&hosts));
    let is_purged = cache::purge_last(view, plan, &mut status);
    let report = |plan: &mut Plan, stop: StopStatus, problem: &Problem| {
        status::report_stop(view, plan, status::restate_stop(view, status.clone(), stop, problem))
    };

    if hosts.iter().any(Host::keeps_its_rules) {
        let problem = waiting(match hosts.iter().any(|host| host.state == State::HandingOver) {
            true => "another Tunnel to take over",
            false => "its visitors to go back to the records that it replaced",
        });
        return report(plan, stop, &problem);
    }
    if hosts.iter().all(|host| host.state == State::Released) {
        let limit = seconds(view.config.settings.connector_drain_sec.into()) + EXIT_MARGIN;
        let is_cleared = leave::clear_access(view, plan);
        if !connector::stop(view, plan) && !plan.has_lasted(Timer::Draining, limit) {
            problem = waiting("cloudflared to finish its requests");
        } else if !is_purged {
            problem = waiting("Cloudflare to purge its cache");
        } else if is_cleared && tunnel::remove(view, plan) {
            return finish(view, plan, stop, stopping);
        }
    } else if problem != *stopping || plan.has_lasted(Timer::Withdrawing, WITHDRAWAL_WAIT) {
        connector::stop(view, plan);
    }

    let mut failures =
        plan.cloudflare_failures().iter().filter(|failed| failed.at >= began || failed.failure.is_rate_limit());
    let (stop, problem) = match failures.next().map(|failed| &failed.failure) {
        // Waiting for the rate limit is no failed attempt.
        Some(failure) if failure.is_rate_limit() => (stop, failure.problem()),
        Some(failure) => count_failure(view, stop, failure),
        None => (stop, problem),
    };
    report(plan, stop, &problem);
}

/// Removes the finalizer. The history takes a Tunnel's ending from its last status, so that status is written first.
fn finish(view: &View, plan: &mut Plan, stop: StopStatus, stopping: &Problem) {
    if view.status().phase == Some(Phase::Stopping) {
        plan.ask(Step::RemoveFinalizer);
    } else {
        status::report_stop(view, plan, status::stopping(view, stop, stopping, None));
    }
}

/// Whether hostnames may be served until another Tunnel takes them.
/// They may not after a lapsed lease, a time limit or `stop`, or while a restriction is not in force yet.
fn may_hand_over(view: &View, plan: &mut Plan, stop: &StopStatus) -> bool {
    let tunnel = view.tunnel();
    let closed = router::closed_hostnames(view, plan);
    // The last edit may have brought a restriction.
    let translated = view.routes().and_then(|routes| routes.names.as_ref()).map(|names| names.generation);
    let is_current = translated == Some(tunnel.metadata.generation);
    stop.reason == StopReason::UserRequested
        && tunnel.heartbeat() != annotation::LAST_HEARTBEAT
        && tunnel.spec.router.is_none()
        && view.facts.connector().is_some_and(|connector| connector.is_ready && !connector.is_stopping)
        && (is_current || !plan.has_lasted(Timer::Untranslated, TRANSLATION_WAIT))
        && exposure::assess(view, plan, Restrictions { endpoints: &[], closed: &closed }) == Exposure::None
}

/// The time until the next attempt. Only a retry request, or proof that a refused API token works again, cuts it short.
fn backoff_left(view: &View, stop: &StopStatus) -> Option<Duration> {
    let is_token_fixed = view.status().ready_reason_is(Reason::CloudflareUnauthorized)
        && view.world.token_mended_at > view.facts.unauthorized_at;
    let left = (stop.next_attempt_at? - view.now.wall).to_std().ok().filter(|left| !left.is_zero())?;
    // A clock that was set back must not stretch the wait.
    (!view.tunnel().asks_for_retry() && !is_token_fixed && left <= backoff(stop.attempts) + seconds(1)).then_some(left)
}

fn count_failure(view: &View, stop: StopStatus, failure: &Failure) -> (StopStatus, Problem) {
    let is_connected = failure.cloudflare().is_some_and(|error| error.has_connections());
    let reason = match failure.recovery() {
        Recovery::FixToken => Reason::CloudflareUnauthorized,
        _ if is_connected => Reason::ActiveConnections,
        _ => Reason::DeletionFailed,
    };
    let attempts = stop.attempts.saturating_add(1);
    let stop = StopStatus {
        attempts,
        failure: Some(if is_connected { "active_connections" } else { "deletion_failed" }.into()),
        next_attempt_at: Some((view.now.wall + backoff(attempts)).trunc_subsecs(3)),
        ..stop
    };
    (stop, Problem { reason, ..failure.problem() })
}

fn backoff(attempts: u32) -> Duration {
    doubling(30, 3600, attempts)
}

fn stop_message(reason: StopReason) -> &'static str {
    match reason {
        StopReason::UserRequested => "stopping because it was deleted",
        StopReason::StaleLease => "stopping because no heartbeat came for a whole lease timeout",
        StopReason::TtlExpired => "stopping because it reached its time limit",
        StopReason::SessionEnded => "stopping because its owner is no longer logged in",
    }
}
