//! When a pass calls Cloudflare, and when it waits out an earlier failure instead.

use tokio::{sync::oneshot, time::Instant};

use super::{
    backoff,
    memo::Setback,
    pass::{Again, Pass},
    plan::Plan,
    remote::{Remote, Trust},
    workload::Workload,
};
use crate::cloudflare::{self, Priority, Recovery};

impl Pass<'_> {
    /// Gives what went wrong, if anything, and when to try again.
    pub async fn publish(&mut self, plan: &Plan) -> (Option<cloudflare::Error>, Again) {
        let (mended_at, survey_error) = {
            let outlook = self.term.outlook.lock();
            (outlook.mended_at, outlook.error.clone())
        };
        // While the bulk listing fails, a read for each Tunnel would only fail a thousand times more.
        if self.memo.belief.trust == Trust::Unchecked && survey_error.is_some() {
            self.memo.belief.compare_rules(plan);
            return (survey_error, None);
        }
        let setback = self.memo.setback.take().filter(|setback| setback.plan == *plan && !self.tunnel.asks_for_retry());
        let failures = setback.as_ref().map_or(0, |setback| setback.failures);
        let setback = match setback {
            Some(setback) if !setback.is_due(mended_at) => setback,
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
        let priority = if only_checking { Priority::Background } else { Priority::Foreground };
        let remote = Remote::new(self.operator, &self.tunnel, priority);
        let (made, token) = oneshot::channel();
        let publish = remote.publish(belief, plan, self.term.owned.stored_token(&self.tunnel), made);
        // Someone is waiting for a local tunnel, so its Secret is written while Cloudflare does the rest.
        let head_start = async {
            if let (Ok(token), Some(_)) = (token.await, &self.tunnel.spec.local) {
                let mut workload = Workload::new(self.operator, &self.term.owned, &self.tunnel, &mut self.memo.applied);
                // The pass comes to this again, and reports a failure then.
                workload.ensure(plan, &token).await.ok();
            }
        };
        let error = tokio::join!(publish, head_start).0.err();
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
}
