//! Turns what a pass found into a status. No I/O.

use chrono::{DateTime, SubsecRound, Utc};
use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};

use super::{
    Settings,
    plan::{Plan, PlannedHostname},
    remote::Belief,
};
use crate::resource::{
    ConditionType, HostnameStatus, InstallId, Phase, Problem, Reason, StopStatus, Tunnel, TunnelStatus, annotation,
};

#[derive(Default)]
pub struct Findings {
    /// Whether anything was asked of Cloudflare.
    pub started: bool,
    /// Whether Cloudflare did all of it, removals included.
    pub converged: bool,
    pub cloudflare: Option<Problem>,
    /// None if the pass did not get that far.
    pub connector: Option<Result<(), Problem>>,
    pub too_deep: Option<Problem>,
}

pub struct Report<'a> {
    pub settings: &'a Settings,
    pub install: &'a InstallId,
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
        if status.tunnel_name.is_some() {
            return status;
        }
        TunnelStatus {
            phase: Some(Phase::Creating),
            tunnel_name: Some(self.install.tunnel_name(&self.tunnel.id())),
            hostnames: status.hostnames,
            uses_access: status.uses_access,
            conditions: self.waiting(&creating()),
            ..self.blank()
        }
    }

    pub fn progress(&self, plan: &Plan, belief: &Belief, findings: Findings) -> TunnelStatus {
        let old = self.tunnel.state();
        let is_published = |planned: &PlannedHostname| planned.held && belief.published.contains(&planned.name);
        let obstacle =
            |planned: &PlannedHostname| Some(&belief.obstacles.get(&planned.name).filter(|_| planned.held)?.problem);

        let admission =
            plan.hostnames.iter().filter(|planned| !planned.held).find_map(|planned| planned.problem.clone());
        let in_place = belief.rules_match && belief.published == plan.held();
        let publication =
            (plan.hostnames.iter().find_map(|planned| obstacle(planned).or(planned.problem.as_ref())).cloned())
                .or_else(|| (!in_place).then(|| findings.cloudflare.clone().unwrap_or_else(creating)));
        let connector = findings
            .connector
            .clone()
            .unwrap_or_else(|| Err(findings.cloudflare.clone().unwrap_or_else(creating)))
            .err();
        let unready = admission.as_ref().or(publication.as_ref()).or(connector.as_ref());

        let serving = belief.rules_match
            && connector.is_none()
            && plan.hostnames.iter().any(|planned| planned.routed && is_published(planned));
        let activated_at = old.activated_at.or(serving.then(|| self.now.trunc_subsecs(0)));
        let phase = match unready {
            Some(problem) if !serving && !problem.reason.is_passing() => Phase::Pending,
            _ if activated_at.is_some() => Phase::Active,
            _ => Phase::Creating,
        };
        let url = plan.url.clone().filter(|_| plan.hostnames.first().is_some_and(is_published));

        let mut conditions = match unready {
            Some(problem) => self.waiting(problem),
            None => vec![self.verdict(
                ConditionType::Ready,
                None,
                &self.serving_message(url.as_deref().unwrap_or_default()),
            )],
        };
        conditions.push(self.verdict(ConditionType::Admitted, admission.as_ref(), "it has its slot and its hostnames"));
        if findings.started {
            conditions.push(self.verdict(
                ConditionType::Published,
                publication.as_ref(),
                "Cloudflare has its rules and records",
            ));
        }
        if findings.connector.is_some() {
            let message = if self.tunnel.spec.local.is_some() {
                "its owner can read the token"
            } else {
                "a cloudflared pod is connected"
            };
            conditions.push(self.verdict(ConditionType::ConnectorReady, connector.as_ref(), message));
        }
        let degraded = findings.cloudflare.as_ref().filter(|&problem| Some(problem) != unready);
        conditions.extend(degraded.map(|problem| self.alarm(ConditionType::Degraded, problem)));
        conditions.extend(
            findings.too_deep.as_ref().map(|problem| self.alarm(ConditionType::CertificateNotCovered, problem)),
        );

        let mut hostnames: Vec<HostnameStatus> = (plan.hostnames.iter())
            .map(|planned| {
                let problem = obstacle(planned).or(planned.problem.as_ref());
                HostnameStatus {
                    name: planned.name.clone(),
                    held: planned.held,
                    published: is_published(planned),
                    reason: problem.map(|problem| problem.reason.as_str().into()),
                    message: problem.map(|problem| problem.message.clone()),
                }
            })
            .collect();
        // A hostname that is no longer wanted stays held until its record is known to be gone.
        for lingering in old.hostnames.iter().filter(|old| old.held && findings.started && !findings.converged) {
            match hostnames.iter_mut().find(|hostname| hostname.name == lingering.name) {
                Some(hostname) if !hostname.held => (hostname.held, hostname.published) = (true, lingering.published),
                Some(_) => {}
                None => hostnames.push(lingering.clone()),
            }
        }

        let has_secret = findings.connector.as_ref().is_some_and(|outcome| {
            outcome.as_ref().err().is_none_or(|problem| problem.reason == Reason::ConnectorNotReady)
        });
        TunnelStatus {
            phase: Some(phase),
            tunnel_id: belief.tunnel.as_ref().map(ToString::to_string),
            tunnel_name: findings.started.then(|| self.install.tunnel_name(&self.tunnel.id())),
            rules_hash: belief.rules.clone(),
            uses_access: belief.uses_access,
            protected: belief.access.as_ref().is_some_and(|access| !access.audiences.is_empty())
                || (old.protected && !findings.converged),
            access: belief.access.clone(),
            secret_name: has_secret.then(|| self.tunnel.child_name()).or(old.secret_name.clone()),
            url,
            hostnames,
            activated_at,
            conditions,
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

    fn serving_message(&self, url: &str) -> String {
        if self.tunnel.spec.local.is_some() {
            format!("the owner's cloudflared may serve {url}")
        } else {
            format!("serving {url}")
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
