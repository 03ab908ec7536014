//! The status of a Tunnel that was admitted, however far it got.

use chrono::SubsecRound;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::{Report, creating};
use crate::{
    controller::{
        plan::{Plan, PlannedHostname},
        remote::Belief,
    },
    resource::{ConditionType, HostnameStatus, Phase, Problem, Reason, TunnelStatus},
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

/// What was planned, beside what came of it.
struct Progress<'a> {
    plan: &'a Plan,
    belief: &'a Belief,
    findings: Findings,
}

impl Report<'_> {
    pub fn progress(&self, plan: &Plan, belief: &Belief, findings: Findings) -> TunnelStatus {
        let (progress, old) = (Progress { plan, belief, findings }, self.tunnel.state());
        let Findings { started, converged, .. } = progress.findings;
        let serving = progress.is_serving();
        let activated_at = old.activated_at.or(serving.then(|| self.now.trunc_subsecs(0)));
        let phase = match progress.first_problem() {
            Some(problem) if !serving && !problem.reason.is_passing() => Phase::Pending,
            _ if activated_at.is_some() => Phase::Active,
            _ => Phase::Creating,
        };
        let guards_some = belief.access.as_ref().is_some_and(|access| !access.audiences.is_empty());
        TunnelStatus {
            phase: Some(phase),
            url: progress.url().map(Into::into),
            hostnames: progress.hostnames(old),
            tunnel_id: belief.tunnel.as_ref().map(ToString::to_string),
            uses_cloudflare: started,
            rules_hash: belief.rules.clone(),
            uses_access: belief.uses_access,
            protected: guards_some || (old.protected && !converged),
            access: belief.access.clone(),
            secret_name: progress.has_secret().then(|| self.tunnel.child_name()).or(old.secret_name.clone()),
            conditions: self.conditions(&progress),
            activated_at,
            ..self.blank()
        }
    }

    fn conditions(&self, progress: &Progress) -> Vec<Condition> {
        use ConditionType::{Admitted, CertificateNotCovered, ConnectorReady, Degraded, Published, Ready};
        let (findings, unready) = (&progress.findings, progress.first_problem());
        let (serving, connected) = match self.tunnel.spec.local {
            Some(_) => ("the owner's cloudflared may serve", "its owner can read the token"),
            None => ("serving", "a cloudflared pod is connected"),
        };
        let mut conditions = match &unready {
            Some(problem) => self.waiting(problem),
            None => vec![self.verdict(Ready, None, &format!("{serving} {}", progress.url().unwrap_or_default()))],
        };
        conditions.push(self.verdict(Admitted, progress.admission().as_ref(), "it has its slot and its hostnames"));
        if findings.started {
            let problem = progress.publication();
            conditions.push(self.verdict(Published, problem.as_ref(), "Cloudflare has its rules and records"));
        }
        if findings.connector.is_some() {
            conditions.push(self.verdict(ConnectorReady, progress.connector().as_ref(), connected));
        }
        let untold = findings.cloudflare.as_ref().filter(|_| findings.cloudflare != unready);
        conditions.extend(untold.map(|problem| self.alarm(Degraded, problem)));
        conditions.extend(findings.too_deep.as_ref().map(|problem| self.alarm(CertificateNotCovered, problem)));
        conditions
    }
}

impl Progress<'_> {
    fn first_problem(&self) -> Option<Problem> {
        self.admission().or_else(|| self.publication()).or_else(|| self.connector())
    }

    fn admission(&self) -> Option<Problem> {
        self.plan.hostnames.iter().filter(|planned| !planned.held).find_map(|planned| planned.problem.clone())
    }

    fn publication(&self) -> Option<Problem> {
        let in_place = self.belief.rules_match && self.belief.published == self.plan.held();
        let of_a_hostname = self.plan.hostnames.iter().find_map(|planned| self.problem_of(planned));
        of_a_hostname.cloned().or_else(|| (!in_place).then(|| self.delay()))
    }

    fn connector(&self) -> Option<Problem> {
        self.findings.connector.clone().unwrap_or_else(|| Err(self.delay())).err()
    }

    /// Why a step has not been reached.
    fn delay(&self) -> Problem {
        self.findings.cloudflare.clone().unwrap_or_else(creating)
    }

    /// Whether any request can be served, even if some routes are broken.
    fn is_serving(&self) -> bool {
        let any_route = self.plan.hostnames.iter().any(|planned| planned.routed && self.is_published(planned));
        any_route && self.belief.rules_match && self.connector().is_none()
    }

    fn has_secret(&self) -> bool {
        self.findings.connector.is_some()
            && self.connector().is_none_or(|problem| problem.reason == Reason::ConnectorNotReady)
    }

    fn url(&self) -> Option<&str> {
        self.plan.url.as_deref().filter(|_| self.plan.hostnames.first().is_some_and(|first| self.is_published(first)))
    }

    fn hostnames(&self, old: &TunnelStatus) -> Vec<HostnameStatus> {
        let describe = |planned: &PlannedHostname| HostnameStatus {
            name: planned.name.clone(),
            held: planned.held,
            published: self.is_published(planned),
            reason: self.problem_of(planned).map(|problem| problem.reason.as_str().into()),
            message: self.problem_of(planned).map(|problem| problem.message.clone()),
        };
        let mut hostnames: Vec<HostnameStatus> = self.plan.hostnames.iter().map(describe).collect();
        if !self.findings.started || self.findings.converged {
            return hostnames;
        }
        // A hostname that is no longer wanted stays held until its record is known to be gone.
        for lingering in old.hostnames.iter().filter(|old| old.held) {
            match hostnames.iter_mut().find(|hostname| hostname.name == lingering.name) {
                Some(hostname) if !hostname.held => (hostname.held, hostname.published) = (true, lingering.published),
                Some(_) => {}
                None => hostnames.push(lingering.clone()),
            }
        }
        hostnames
    }

    fn is_published(&self, planned: &PlannedHostname) -> bool {
        planned.held && self.belief.published.contains(&planned.name)
    }

    fn problem_of<'a>(&'a self, planned: &'a PlannedHostname) -> Option<&'a Problem> {
        let obstacle = self.belief.obstacles.get(&planned.name).filter(|_| planned.held);
        obstacle.map(|obstacle| &obstacle.problem).or(planned.problem.as_ref())
    }
}
