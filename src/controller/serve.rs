//! A pass over a Tunnel that should be up.

use std::time::Duration;

use super::{
    admission::{self, Admission},
    audit::{self, Happening},
    backoff,
    ledger::Pool,
    pass::{Again, Pass, sooner},
    plan::Plan,
    remote,
    report::Findings,
    targets,
    workload::Failure,
};
use crate::resource::{HostnameStatus, Problem, Reason};

impl Pass<'_> {
    pub async fn serve(&mut self) -> kube::Result<Again> {
        self.set_finalizer(true).await?;
        if admission::stays_failed(self.operator, &self.tunnel) {
            // The reply to the write that failed it may have been lost.
            self.release_everything();
            return Ok(None);
        }
        let claims = match self.term.with_ledger(|ledger| admission::admit(self.operator, ledger, &self.tunnel)) {
            Admission::Refused(problem) => return self.fail(problem).await,
            Admission::Queued(problem) => return self.write_status(self.report().queued(problem)).await.map(|()| None),
            Admission::Admitted(claims) => claims,
        };
        // Before they are read, so that no change falls in between.
        self.term.waker.mentions().note(&self.tunnel);
        let targets = targets::resolve(self.operator, &self.tunnel).await?;
        let access = self.operator.settings.access(&self.tunnel);
        let plan = Plan::new(&self.tunnel, &self.operator.domains.base, claims, targets, access);

        // Nothing is made in Cloudflare until there is something to serve. But an owner must not sit
        // on a name without finding out whether it has a record.
        if !self.tunnel.state().uses_cloudflare && !plan.serves_anything() && self.tunnel.spec.owner.is_none() {
            return self.conclude(&plan, Findings::default()).await.map(|()| None);
        }
        self.declare_intent(&plan).await?;
        let (error, republish_in) = self.publish(&plan).await;
        if let Some(problem) = self.fatal_problem(error.as_ref()) {
            return self.fail(problem).await;
        }
        self.yield_hostnames_marked_for_others();
        let (connector, reapply_in) = self.ensure_workload(&plan).await?;

        let findings = Findings {
            started: true,
            converged: error.is_none(),
            cloudflare: error
                .or_else(|| self.term.outlook.lock().token_refusal().cloned())
                .as_ref()
                .map(remote::problem),
            connector,
            too_deep: self.too_deep(&plan),
        };
        self.conclude(&plan, findings).await?;
        Ok(sooner(republish_in, reapply_in))
    }

    async fn conclude(&mut self, plan: &Plan, findings: Findings) -> kube::Result<()> {
        let status = self.report().progress(plan, &self.memo.belief, findings);
        if status.activated_at.is_some() && self.tunnel.state().activated_at.is_none() {
            // Before the write, so that a crash repeats it and cannot lose it.
            audit::record(self.operator, &self.tunnel, &status, Happening::Created).await;
        }
        self.write_status(status).await?;
        self.release_unwanted_hostnames();
        Ok(())
    }

    /// The status names whatever may come to exist before it does, so that the next leader knows
    /// who holds what, and where a cleanup has to look.
    async fn declare_intent(&mut self, plan: &Plan) -> kube::Result<()> {
        self.memo.belief.uses_access |= !plan.policies.is_empty();
        let status = self.tunnel.state();
        let declared = status.uses_cloudflare
            && (status.uses_access || plan.policies.is_empty())
            && plan.held().iter().all(|name| status.held_hostnames().any(|held| held == name));
        if declared {
            return Ok(());
        }
        self.write_status(self.report().intent(plan)).await
    }

    /// None until there is a token for a connector to use.
    async fn ensure_workload(&mut self, plan: &Plan) -> kube::Result<(Option<Result<(), Problem>>, Again)> {
        let belief = &self.memo.belief;
        let tokens = [belief.token.clone(), self.term.owned.stored_token(&self.tunnel)];
        let token =
            tokens.into_iter().flatten().find(|token| belief.tunnel.as_ref().is_some_and(|id| token.is_for(id)));
        let has_work = plan.serves_anything() && !belief.published.is_empty();
        let Some(token) = token.filter(|_| has_work || self.tunnel.state().secret_name.is_some()) else {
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

    /// Lets go of each hostname that the status neither holds nor waits in line for.
    fn release_unwanted_hostnames(&self) {
        let is_kept = |hostname: &&HostnameStatus| {
            hostname.held || hostname.reason.as_ref().is_some_and(|reason| *reason == Reason::SlugConflict)
        };
        let kept: Vec<&HostnameStatus> = self.tunnel.state().hostnames.iter().filter(is_kept).collect();
        let keep = |pool: &Pool, _: bool| match pool {
            Pool::Hostname(name) => kept.iter().any(|hostname| hostname.name == *name),
            _ => true,
        };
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
