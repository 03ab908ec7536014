//! A pass over a Tunnel that should be up.

use std::time::Duration;

use chrono::Utc;
use tokio::time::Instant;

use super::{
    admission::{self, Admission},
    audit::{self, Happening},
    backoff,
    ledger::Pool,
    pass::{Again, Pass, sooner},
    plan::Plan,
    remote::{self, Remote, Trust},
    report::{Findings, Report},
    targets,
    workload::Failure,
};
use crate::{
    cloudflare::{self, Priority, Recovery},
    resource::{Hostname, Problem, Reason, annotation},
};

/// A plan that Cloudflare did not wholly take. Until it is due again, passes that are woken for
/// other reasons make no call.
pub struct Setback {
    plan: Plan,
    error: Option<cloudflare::Error>,
    failures: u32,
    at: Instant,
    due: Instant,
}

impl Pass<'_> {
    pub async fn serve(&mut self) -> kube::Result<Again> {
        self.set_finalizer(true).await?;
        if admission::stays_failed(&self.tunnel) {
            return Ok(None);
        }
        let claims = match self.term.with_ledger(|ledger| admission::admit(self.operator, ledger, &self.tunnel)) {
            Admission::Refused(problem) => return self.fail(problem).await,
            Admission::Queued(problem) => return self.write_status(self.report().queued(problem)).await.map(|()| None),
            Admission::Admitted(claims) => claims,
        };
        let targets = targets::resolve(self.operator, &self.tunnel).await?;
        let access = self.operator.settings.access(&self.tunnel);
        let plan = Plan::new(&self.tunnel, &self.operator.domains.base, claims, targets, access);

        let mut findings = Findings::default();
        let mut again = None;
        // Nothing is made in Cloudflare until there is something to serve.
        if self.tunnel.state().tunnel_name.is_some() || plan.serves_anything() {
            self.declare_intent(&plan).await?;
            let (error, retry_in) = self.publish(&plan).await;
            if let Some(problem) = self.fatal_problem(error.as_ref()) {
                return self.fail(problem).await;
            }
            self.yield_hostnames_marked_for_others();
            let (connector, reapply_in) = self.ensure_workload(&plan).await?;
            let standing =
                self.term.outlook.lock().error.clone().filter(|error| error.recovery() == Recovery::FixToken);
            findings = Findings {
                started: true,
                converged: error.is_none(),
                cloudflare: error.or(standing).as_ref().map(remote::problem),
                connector,
                too_deep: self.too_deep(&plan),
            };
            again = sooner(retry_in, reapply_in);
        }

        let status = self.report().progress(&plan, &self.memo.belief, findings);
        if status.activated_at.is_some() && self.tunnel.state().activated_at.is_none() {
            // Before the write, so that a crash repeats it and cannot lose it.
            audit::record(self.operator, &self.tunnel, &status, Happening::Created).await;
        }
        self.write_status(status).await?;
        self.release_unlisted_hostnames();
        Ok(again)
    }

    pub fn report(&self) -> Report<'_> {
        Report {
            settings: &self.operator.settings,
            install: &self.operator.install,
            tunnel: &self.tunnel,
            now: Utc::now(),
        }
    }

    /// The status names whatever may come to exist before it does, so that the next leader knows
    /// who holds what, and where a cleanup has to look.
    async fn declare_intent(&mut self, plan: &Plan) -> kube::Result<()> {
        self.memo.belief.uses_access |= !plan.policies.is_empty();
        let status = self.tunnel.state();
        let declared = status.tunnel_name.is_some()
            && (status.uses_access || plan.policies.is_empty())
            && plan.held().iter().all(|name| status.held_hostnames().any(|held| held == name));
        if declared {
            return Ok(());
        }
        self.write_status(self.report().intent(plan)).await
    }

    async fn publish(&mut self, plan: &Plan) -> (Option<cloudflare::Error>, Again) {
        let (surveyed_at, survey_error) = {
            let outlook = self.term.outlook.lock();
            (outlook.surveyed_at, outlook.error.clone())
        };
        // While the bulk listing fails, a read for each Tunnel would only fail a thousand times more.
        if self.memo.belief.trust == Trust::Unchecked && survey_error.is_some() {
            self.memo.belief.compare_rules(plan);
            return (survey_error, None);
        }
        let asked_to_retry = self.tunnel.state().observed_retry.as_deref() != self.tunnel.annotation(annotation::RETRY);
        let setback = self.memo.setback.take().filter(|setback| setback.plan == *plan && !asked_to_retry);
        let failures = setback.as_ref().map_or(0, |setback| setback.failures);
        let setback = match setback {
            Some(setback) if !setback.is_due(surveyed_at) => setback,
            _ => match self.call_cloudflare(plan, failures).await {
                Some(setback) => setback,
                None => return (None, None),
            },
        };
        let outcome = (setback.error.clone(), Some(setback.due - Instant::now()));
        self.memo.setback = Some(setback);
        outcome
    }

    async fn call_cloudflare(&mut self, plan: &Plan, failures: u32) -> Option<Setback> {
        let belief = &mut self.memo.belief;
        let only_checking = failures > 0 && belief.trust == Trust::Trusted && !belief.obstacles.is_empty();
        let remote = Remote::new(
            self.operator,
            &self.tunnel,
            if only_checking { Priority::Background } else { Priority::Foreground },
        );
        let error = remote.publish(belief, plan, self.term.owned.stored_token(&self.tunnel)).await.err();
        if belief.uses_access {
            self.term.outlook.lock().uses_access = true;
        }
        let (failures, wait) = match error.as_ref().map(cloudflare::Error::recovery) {
            None if belief.obstacles.is_empty() => return None,
            Some(Recovery::Wait(pause)) => (failures, pause),
            _ => (failures + 1, backoff::after_fault(failures + 1)),
        };
        let now = Instant::now();
        Some(Setback { plan: plan.clone(), error, failures, at: now, due: now + wait })
    }

    /// A Tunnel that has served is never torn down over a refusal: what is left may still work.
    fn fatal_problem(&self, error: Option<&cloudflare::Error>) -> Option<Problem> {
        let belief = &self.memo.belief;
        let conflict = belief.obstacles.values().map(|obstacle| &obstacle.problem).find(|problem| {
            self.tunnel.spec.owner.is_some() && matches!(problem.reason, Reason::DnsConflict | Reason::AccessConflict)
        });
        let serves_some = belief.rules_match && !belief.published.is_empty();
        let refusal = error.filter(|error| {
            error.recovery() == Recovery::GiveUp && self.tunnel.state().activated_at.is_none() && !serves_some
        });
        conflict.cloned().or_else(|| refusal.map(remote::problem))
    }

    /// Undoes what was made, and only then lets go of the hostnames and the slot.
    async fn fail(&mut self, problem: Problem) -> kube::Result<Again> {
        if self.tunnel.state().tunnel_name.is_some() {
            self.workload().roll_back().await?;
            let remote = Remote::new(self.operator, &self.tunnel, Priority::Foreground);
            let belief = &mut self.memo.belief;
            let undone = async {
                remote.withdraw_hostnames(belief).await?;
                remote.withdraw_tunnel(belief).await
            };
            if let Err(error) = undone.await {
                belief.trust = Trust::Doubted;
                self.memo.stumbles += 1;
                let message = format!("{problem}; rolling back, but {error}");
                self.write_status(self.report().rolling_back(Problem::new(problem.reason, message))).await?;
                return Ok(Some(backoff::after_fault(self.memo.stumbles)));
            }
        }
        self.memo.setback = None;
        self.write_status(self.report().failed(problem)).await?;
        self.term.with_ledger(|ledger| ledger.retain(&self.tunnel.id(), |_, _| false));
        Ok(None)
    }

    /// None until there is a token for a connector to use.
    async fn ensure_workload(&mut self, plan: &Plan) -> kube::Result<(Option<Result<(), Problem>>, Again)> {
        let belief = &self.memo.belief;
        let tokens = [belief.token.clone(), self.term.owned.stored_token(&self.tunnel)];
        let token =
            tokens.into_iter().flatten().find(|token| belief.tunnel.as_ref().is_some_and(|id| token.is_for(id)));
        let Some(token) = token.filter(|_| !belief.published.is_empty() || self.tunnel.state().secret_name.is_some())
        else {
            return Ok((None, None));
        };
        let outcome = match self.workload().ensure(plan, &token).await {
            Ok(()) => Ok(()),
            Err(Failure::Waiting(problem)) => Err(problem),
            Err(Failure::Kubernetes(error)) => return Err(error),
        };
        // A watch tells when the connector is ready, but not when a refusal's cause has gone.
        let refused = outcome.as_ref().is_err_and(|problem| problem.reason != Reason::ConnectorNotReady);
        self.memo.stumbles = if refused { self.memo.stumbles + 1 } else { 0 };
        let again = refused.then(|| backoff::after_fault(self.memo.stumbles).min(Duration::from_secs(15)));
        Ok((Some(outcome), again))
    }

    /// After a restore, the wrong one of two rivals may have come first. The record knows which held it.
    fn yield_hostnames_marked_for_others(&self) {
        for (hostname, obstacle) in &self.memo.belief.obstacles {
            let Some(comment) = &obstacle.comment else { continue };
            let marked = self.operator.tunnels.store().find(|other| {
                let waits = other.state().hostnames.iter().any(|wanted| wanted.name == *hostname);
                waits && self.operator.install.record_comment(other) == *comment
            });
            if let Some(marked) = marked {
                let pool = Pool::Hostname(hostname.clone());
                self.term.with_ledger(|ledger| ledger.hand_over(&pool, &self.tunnel.id(), &marked.id()));
            }
        }
    }

    fn release_unlisted_hostnames(&self) {
        let listed = |name: &Hostname| self.tunnel.state().hostnames.iter().any(|hostname| hostname.name == *name);
        let keep = |pool: &Pool, _: bool| !matches!(pool, Pool::Hostname(name) if !listed(name));
        self.term.with_ledger(|ledger| ledger.retain(&self.tunnel.id(), keep));
    }

    fn too_deep(&self, plan: &Plan) -> Option<Problem> {
        plan.held().iter().find_map(|hostname| {
            let zone = self.operator.cloudflare.known_zone(hostname)?.name;
            let message = format!(
                "Cloudflare's free certificate covers one level below {zone}, so HTTPS to {hostname} fails \
                 unless the zone has an advanced certificate for it"
            );
            (hostname.depth_below(&zone)? > 1).then(|| Problem::new(Reason::HostnameTooDeep, message))
        })
    }
}

impl Setback {
    /// A survey that succeeded since a token was refused shows that the token has been mended.
    fn is_due(&self, surveyed_at: Option<Instant>) -> bool {
        let unauthorized = self.error.as_ref().is_some_and(|error| error.recovery() == Recovery::FixToken);
        Instant::now() >= self.due || (unauthorized && surveyed_at > Some(self.at))
    }
}
