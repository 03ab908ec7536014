//! What fails a Tunnel for good, and the undoing of what was made for it.

use super::{
    backoff,
    pass::{Again, Pass},
    remote::{self, Remote, Trust},
};
use crate::{
    cloudflare::{self, Priority, Recovery},
    resource::{Problem, Reason},
};

impl Pass<'_> {
    /// A Tunnel that has served is never torn down over a refusal: what is left may still work.
    pub fn fatal_problem(&self, error: Option<&cloudflare::Error>) -> Option<Problem> {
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
    pub async fn fail(&mut self, problem: Problem) -> kube::Result<Again> {
        if self.tunnel.state().uses_cloudflare {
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
        self.release_everything();
        Ok(None)
    }

    pub fn release_everything(&self) {
        self.term.with_ledger(|ledger| ledger.retain(&self.tunnel.id(), |_, _| false));
    }
}
