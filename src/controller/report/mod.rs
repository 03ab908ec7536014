//! Turns what a pass found into a status. No I/O.

mod progress;

use chrono::{DateTime, Utc};
use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};

pub use self::progress::Findings;
use super::{Settings, plan::Plan};
use crate::resource::{
    ConditionType, HostnameStatus, Phase, Problem, Reason, StopStatus, Tunnel, TunnelStatus, annotation,
};

pub struct Report<'a> {
    pub settings: &'a Settings,
    pub tunnel: &'a Tunnel,
    pub now: DateTime<Utc>,
}

impl Report<'_> {
    pub fn queued(&self, problem: Problem) -> TunnelStatus {
        let mut conditions = self.waiting(&problem);
        conditions.push(self.verdict(ConditionType::Admitted, Some(&problem), ""));
        TunnelStatus { phase: Some(Phase::Pending), conditions, ..self.blank() }
    }

    /// Adds what the plan may make to what may already exist.
    pub fn intent(&self, plan: &Plan) -> TunnelStatus {
        let mut status = self.tunnel.state().clone();
        for name in plan.held() {
            status.hostnames.retain(|hostname| hostname.name != name || hostname.held);
            if !status.held_hostnames().any(|held| *held == name) {
                status.hostnames.push(HostnameStatus {
                    name,
                    held: true,
                    published: false,
                    reason: None,
                    message: None,
                });
            }
        }
        status.uses_access |= !plan.policies.is_empty();
        if status.uses_cloudflare {
            return status;
        }
        TunnelStatus {
            phase: Some(Phase::Creating),
            uses_cloudflare: true,
            hostnames: status.hostnames,
            uses_access: status.uses_access,
            conditions: self.waiting(&creating()),
            ..self.blank()
        }
    }

    pub fn rolling_back(&self, problem: Problem) -> TunnelStatus {
        TunnelStatus {
            phase: Some(Phase::Pending),
            url: None,
            conditions: self.waiting(&problem),
            ..self.tunnel.state().clone()
        }
    }

    pub fn failed(&self, problem: Problem) -> TunnelStatus {
        let conditions =
            vec![self.verdict(ConditionType::Ready, Some(&problem), ""), self.alarm(ConditionType::Stalled, &problem)];
        TunnelStatus { phase: Some(Phase::Failed), conditions, ..self.blank() }
    }

    pub fn stopping(&self, stop: StopStatus, problem: &Problem, withdrawn: bool) -> TunnelStatus {
        let mut status = self.tunnel.state().clone();
        for hostname in status.hostnames.iter_mut().filter(|_| withdrawn) {
            (hostname.held, hostname.published) = (false, false);
        }
        // The reason that it failed is all that tells a failed Tunnel's history from a stopped one's.
        let stalled = status.condition(ConditionType::Stalled).cloned();
        let TunnelStatus { observed_generation, observed_retry, .. } = self.blank();
        TunnelStatus {
            phase: Some(Phase::Stopping),
            stop: Some(stop),
            conditions: [self.verdict(ConditionType::Ready, Some(problem), "")].into_iter().chain(stalled).collect(),
            observed_generation,
            observed_retry,
            ..status
        }
    }

    /// What every status says, however far the Tunnel got.
    fn blank(&self) -> TunnelStatus {
        TunnelStatus {
            lease: self.settings.lease_terms(self.tunnel),
            expires_at: self.settings.expiry(self.tunnel),
            activated_at: self.tunnel.state().activated_at,
            observed_generation: self.tunnel.metadata.generation,
            observed_retry: self.tunnel.annotation(annotation::RETRY).map(Into::into),
            ..TunnelStatus::default()
        }
    }

    fn waiting(&self, problem: &Problem) -> Vec<Condition> {
        vec![self.verdict(ConditionType::Ready, Some(problem), ""), self.alarm(ConditionType::Reconciling, problem)]
    }

    /// A condition that is true unless there is a problem.
    fn verdict(&self, kind: ConditionType, problem: Option<&Problem>, all_well: &str) -> Condition {
        match problem {
            Some(problem) => self.condition(kind, "False", problem.reason.as_str(), &problem.message),
            None => self.condition(kind, "True", kind.as_str(), all_well),
        }
    }

    /// A condition that exists only while there is a problem.
    fn alarm(&self, kind: ConditionType, problem: &Problem) -> Condition {
        self.condition(kind, "True", problem.reason.as_str(), &problem.message)
    }

    fn condition(&self, kind: ConditionType, status: &str, reason: &str, message: &str) -> Condition {
        let unchanged = self.tunnel.state().condition(kind).filter(|old| old.status == status);
        let now = || Time(Timestamp::from_second(self.now.timestamp()).unwrap_or_default());
        Condition {
            type_: kind.as_str().into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            observed_generation: self.tunnel.metadata.generation,
            last_transition_time: unchanged.map_or_else(now, |old| old.last_transition_time.clone()),
        }
    }
}

fn creating() -> Problem {
    Problem::new(Reason::Creating, "creating the tunnel in Cloudflare")
}
