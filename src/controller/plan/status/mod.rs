//! Builds a Tunnel's status, and decides when it is written.
//!
//! The status is written before any resource that it must name is created. Otherwise it is written once the steps have
//! ended, so that a change costs one write.

mod conditions;
mod logins;
mod progress;

use std::time::Duration;

use self::conditions::{true_unless, waiting};
pub use self::{
    conditions::fault_condition,
    logins::access,
    progress::{Progress, hosts},
};
use super::{
    builder::{Plan, Timer},
    hostname::Host,
    view::View,
};
use crate::{
    controller::{
        step::{Key, Step},
        time::seconds,
    },
    resource::{ConditionType, Hostname, HostnameStatus, Phase, Problem, Reason, StopStatus, TunnelStatus, annotation},
};

/// How long a status that is out of date waits for steps that are slow to end.
const MAX_WRITE_DELAY: Duration = seconds(5);

pub fn report(view: &View, plan: &mut Plan, status: TunnelStatus) {
    write(view, plan, status, false);
}

/// Like [`report`], but the change to the Stopping phase is written at once.
pub fn report_stop(view: &View, plan: &mut Plan, status: TunnelStatus) {
    write(view, plan, status, view.status().phase != Some(Phase::Stopping));
}

/// Allows the plan's writes to Cloudflare if the stored status covers them. Otherwise writes such a status first.
///
/// The next leader learns from the status who holds each hostname and where a cleanup has to look. It also trusts
/// the stored hash of the rules, so the hash must be removed before the rules change.
pub fn declare_and_report(view: &View, plan: &mut Plan, status: TunnelStatus, restrictions: Option<String>) {
    let (stored, is_observed) = (view.status(), view.tunnel().is_observed());
    let ahead = write_ahead(view, &status, restrictions);
    let outdates_rules = is_observed && stored.rules_hash.is_some() && stored.rules_hash != status.rules_hash;
    if is_observed && stored.uses_cloudflare && (outdates_rules || ahead.is_some()) {
        return write(view, plan, status, true);
    }
    if let Some(ahead) = ahead {
        return write(view, plan, ahead, true);
    }
    if !plan.is_running(&Key::Object) {
        plan.allow_writes();
    }
    let is_wrongly_ready =
        is_observed && stored.is_true(ConditionType::Ready) && !status.is_true(ConditionType::Published);
    let is_closing = status.ready_reason_is(Reason::NotEnforced);
    let is_urgent = is_wrongly_ready || is_closing || is_awaited_by_owner(view, &status);
    write(view, plan, status, is_urgent);
}

/// A cloudflared with rules of its own starts once there is a token, and serves once the records do.
fn is_awaited_by_owner(view: &View, status: &TunnelStatus) -> bool {
    let milestones = |status: &TunnelStatus| (status.is_true(ConditionType::ConnectorReady), status.is_reachable());
    view.status().activated_at.is_none()
        && view.starts_with_own_rules()
        && milestones(status) != milestones(view.status())
        // With only some hostnames published the Tunnel would count as having served, and a conflict would not fail it.
        && (status.is_reachable() || !status.may_have_served())
}

/// The stored status with only what must change before the writes. None if nothing must.
fn write_ahead(view: &View, status: &TunnelStatus, restrictions: Option<String>) -> Option<TunnelStatus> {
    let stored = view.status();
    let newly_held: Vec<&HostnameStatus> =
        status.hostnames.iter().filter(|host| host.held && !stored.holds(&host.name)).collect();
    let is_access_old =
        stored.access.as_ref().is_some_and(|access| !access.policy_hash.is_empty()) && view.trusted_access().is_none();
    let is_current = |name: &Hostname, hash: &String| view.login_hash(name).as_ref() == Some(hash);
    let are_logins_old =
        stored.access.iter().flat_map(|access| &access.logins).any(|(name, hash)| !is_current(name, hash));
    let are_restrictions_old = stored.restrictions_hash.is_some() && stored.restrictions_hash != restrictions;
    let is_covered = stored.uses_cloudflare && newly_held.is_empty() && (stored.uses_access || !status.uses_access);
    if is_covered && !is_access_old && !are_logins_old && !are_restrictions_old {
        return None;
    }
    let mut ahead = match stored.uses_cloudflare {
        true => stored.clone(),
        false => TunnelStatus {
            phase: Some(Phase::Creating),
            uses_cloudflare: true,
            conditions: waiting(view, &creating(view)),
            hostnames: status.hostnames.iter().filter(|host| !host.held || stored.holds(&host.name)).cloned().collect(),
            ..base_status(view)
        },
    };
    ahead.hostnames.retain(|old| newly_held.iter().all(|new| new.name != old.name));
    ahead.hostnames.extend(newly_held.into_iter().map(|new| HostnameStatus {
        reason: None,
        message: None,
        ..new.clone()
    }));
    ahead.uses_access |= status.uses_access;
    if let Some(access) = &mut ahead.access {
        access.logins.retain(|name, hash| is_current(name, hash));
        if is_access_old {
            access.policy_hash.clear();
        }
    }
    if are_restrictions_old {
        ahead.restrictions_hash = None;
    }
    Some(ahead)
}

fn write(view: &View, plan: &mut Plan, status: TunnelStatus, is_urgent: bool) {
    if plan.is_running(&Key::Object) {
        plan.awaits_quietly(Key::Object);
    } else if status != *view.status() {
        plan.awaits_quietly(Key::Object);
        if plan.has_lasted(Timer::StatusDiffers, MAX_WRITE_DELAY) || is_urgent || !plan.is_busy() {
            plan.ask(Step::WriteStatus(status.into()));
        }
    }
}

pub fn queued(view: &View, problem: &Problem) -> TunnelStatus {
    let mut conditions = waiting(view, problem);
    conditions.push(true_unless(view, ConditionType::Admitted, Some(problem), ""));
    TunnelStatus { phase: Some(Phase::Pending), conditions, ..base_status(view) }
}

/// The Tunnel is Stalled from the start, so that `up` stops its cloudflared however long Cloudflare takes.
pub fn rolling_back(view: &View, problem: &Problem, hosts: &[Host]) -> TunnelStatus {
    let TunnelStatus { observed_generation, conditions, .. } = failed(view, problem);
    let phase = Some(Phase::Pending);
    TunnelStatus { phase, url: None, rules_hash: None, conditions, observed_generation, ..withdrawing(view, hosts) }
}

/// Replaces the problem in a rollback's status.
pub fn restate_failure(view: &View, mut status: TunnelStatus, problem: &Problem) -> TunnelStatus {
    status.conditions.retain(|condition| condition.type_ == ConditionType::CacheNotPurged);
    status.conditions.extend(failed(view, problem).conditions);
    status
}

pub fn failed(view: &View, problem: &Problem) -> TunnelStatus {
    let conditions = vec![
        true_unless(view, ConditionType::Ready, Some(problem), ""),
        fault_condition(view, ConditionType::Stalled, problem),
    ];
    TunnelStatus { phase: Some(Phase::Failed), conditions, ..base_status(view) }
}

/// Every hostname stays listed, for the history.
pub fn stopping(view: &View, stop: StopStatus, problem: &Problem, hosts: Option<&[Host]>) -> TunnelStatus {
    let status = withdrawing(view, hosts.unwrap_or_default());
    // In the history, only the Stalled condition tells a failed Tunnel from a stopped one.
    let stalled = status.condition(ConditionType::Stalled).cloned();
    let TunnelStatus { observed_generation, observed_retry, .. } = base_status(view);
    TunnelStatus {
        phase: Some(Phase::Stopping),
        stop: Some(stop),
        conditions: [true_unless(view, ConditionType::Ready, Some(problem), "")].into_iter().chain(stalled).collect(),
        observed_generation,
        observed_retry,
        ..status
    }
}

/// Replaces the problem and the stop details in a cleanup's status.
pub fn restate_stop(view: &View, mut status: TunnelStatus, stop: StopStatus, problem: &Problem) -> TunnelStatus {
    status.conditions.retain(|condition| condition.type_ != ConditionType::Ready);
    status.conditions.insert(0, true_unless(view, ConditionType::Ready, Some(problem), ""));
    TunnelStatus { stop: Some(stop), ..status }
}

/// The stored status, with what is left of each hostname.
fn withdrawing(view: &View, hosts: &[Host]) -> TunnelStatus {
    let mut status = view.status().clone();
    for recorded in &mut status.hostnames {
        if let Some(host) = hosts.iter().find(|host| host.name == recorded.name) {
            recorded.held = host.held;
            recorded.published = host.published;
        }
        recorded.waiting = false;
    }
    status
}

/// The fields that every status has, however far the Tunnel got.
fn base_status(view: &View) -> TunnelStatus {
    let (settings, tunnel) = (&view.config.settings, view.tunnel());
    TunnelStatus {
        lease: settings.lease_terms(tunnel),
        expires_at: settings.expiry(tunnel),
        activated_at: tunnel.status_or_empty().activated_at,
        served_by: view.config.release(),
        relies_on: view.config.relied_on_by(tunnel),
        unpurged: tunnel.status_or_empty().unpurged.clone(),
        purged_revision: tunnel.status_or_empty().purged_revision,
        token_rotation: view.facts.rotation.clone(),
        own_rules_refused: view.are_own_rules_refused(),
        observed_generation: tunnel.metadata.generation,
        observed_retry: tunnel.annotation(annotation::RETRY).map(Into::into),
        ..TunnelStatus::default()
    }
}

fn creating(view: &View) -> Problem {
    let verb = if view.status().activated_at.is_some() { "updating" } else { "creating" };
    Problem::new(Reason::Creating, format!("{verb} the tunnel in Cloudflare"))
}
