//! A pass over a Tunnel that is being deleted.

use std::time::Duration;

use chrono::{SubsecRound, Utc};
use tokio::time::Instant;

use super::{
    audit::{self, Happening},
    backoff,
    ledger::Pool,
    pass::{Again, Pass},
    remote::{self, Remote},
};
use crate::{
    cloudflare::{self, Priority, Recovery},
    resource::{Phase, Problem, Reason, StopReason, StopStatus, annotation},
};

enum Teardown {
    Done,
    Draining(Duration),
    Failed(cloudflare::Error),
}

impl Pass<'_> {
    pub async fn stop(&mut self) -> kube::Result<Again> {
        self.term.with_ledger(|ledger| ledger.retain(&self.tunnel.id(), |_, held| held));
        if !self.has_finalizer() {
            self.free_hostnames();
            return Ok(None);
        }
        let reason = self.tunnel.stop_reason().unwrap_or(StopReason::UserRequested);
        let stop = self.tunnel.state().stop.clone().unwrap_or(StopStatus::new(reason));

        if self.tunnel.annotation(annotation::RELEASE).is_some_and(|value| value.trim().eq_ignore_ascii_case("true")) {
            self.announce(&stop).await?;
            tracing::warn!("released without cleaning up; the sweep will remove what is left in Cloudflare");
        } else if let Some(wait) = self.backoff_left(&stop) {
            return Ok(Some(wait));
        } else {
            match self.tear_down(&stop).await? {
                Teardown::Done => {}
                Teardown::Draining(time_left) => {
                    let message = format!("{}; waiting for cloudflared to finish its requests", explain(reason));
                    self.write_stop(stop, &Problem::new(Reason::Stopping, message)).await?;
                    return Ok(Some(time_left));
                }
                Teardown::Failed(error) => return self.back_off(stop, &error).await.map(Some),
            }
        }
        // Before the finalizer goes, so that a crash repeats it and cannot lose it.
        audit::record(self.operator, &self.tunnel, self.tunnel.state(), Happening::Stopped(reason)).await;
        self.set_finalizer(false).await.map(|()| None)
    }

    async fn tear_down(&mut self, stop: &StopStatus) -> kube::Result<Teardown> {
        let (operator, tunnel) = (self.operator, self.tunnel.clone());
        if !tunnel.state().uses_cloudflare {
            return self.announce(stop).await.map(|()| Teardown::Done);
        }
        let remote = Remote::new(operator, &tunnel, Priority::Foreground);
        let withdrawn_at = match self.memo.withdrawn_at {
            Some(at) => at,
            None => match self.announce_and_withdraw(stop, &remote).await? {
                Ok(()) => *self.memo.withdrawn_at.insert(Instant::now()),
                Err(error) => {
                    // Whatever Cloudflare says, a deleted Tunnel must stop serving.
                    self.workload().stop_connector().await?;
                    return Ok(Teardown::Failed(error));
                }
            },
        };
        self.free_hostnames();

        let mut workload = self.workload();
        let time_left = workload.drain_limit().saturating_sub(withdrawn_at.elapsed());
        if !workload.stop_connector().await? && !time_left.is_zero() {
            return Ok(Teardown::Draining(time_left));
        }
        Ok(remote.withdraw_tunnel(&mut self.memo.belief).await.map_or_else(Teardown::Failed, |()| Teardown::Done))
    }

    /// Side by side: in a burst the status can queue for seconds, and the hostnames must not wait for it.
    async fn announce_and_withdraw(
        &mut self,
        stop: &StopStatus,
        remote: &Remote<'_>,
    ) -> kube::Result<cloudflare::Result<()>> {
        let mut belief = std::mem::take(&mut self.memo.belief);
        let (announced, withdrawn) = tokio::join!(self.announce(stop), remote.withdraw_hostnames(&mut belief));
        self.memo.belief = belief;
        announced.map(|()| withdrawn)
    }

    async fn announce(&mut self, stop: &StopStatus) -> kube::Result<()> {
        if self.tunnel.state().phase == Some(Phase::Stopping) {
            return Ok(());
        }
        if stop.reason == StopReason::StaleLease {
            // The API server's time goes first to the lapsed Tunnels that still have their hostnames.
            drop(self.term.reaping.read().await);
        }
        self.write_stop(stop.clone(), &Problem::new(Reason::Stopping, explain(stop.reason))).await
    }

    fn free_hostnames(&self) {
        self.term.with_ledger(|ledger| ledger.retain(&self.tunnel.id(), |pool, _| !matches!(pool, Pool::Hostname(_))));
    }

    /// Only a person's request, or proof that a refused token was mended, cuts the wait short.
    fn backoff_left(&self, stop: &StopStatus) -> Option<Duration> {
        let status = self.tunnel.state();
        let mended = status.ready_reason_is(Reason::CloudflareUnauthorized)
            && self.term.outlook.lock().mended_at > self.memo.unauthorized_at;
        let left =
            (stop.next_attempt_at? - Utc::now()).to_std().ok().filter(|_| !self.tunnel.asks_for_retry() && !mended)?;
        // A clock that was set back must not stretch it.
        Some(left).filter(|left| *left <= backoff::after_cleanup(stop.attempts) + Duration::from_secs(1))
    }

    async fn back_off(&mut self, mut stop: StopStatus, error: &cloudflare::Error) -> kube::Result<Duration> {
        let mut problem = remote::problem(error);
        // Waiting for the rate limit is no failed attempt.
        if let Recovery::Wait(pause) = error.recovery() {
            self.write_stop(StopStatus { next_attempt_at: None, ..stop }, &problem).await?;
            return Ok(pause);
        }
        let failure = if error.has_connections() { "active_connections" } else { "deletion_failed" };
        match error.recovery() {
            Recovery::FixToken => self.memo.unauthorized_at = Some(Instant::now()),
            _ if error.has_connections() => problem.reason = Reason::ActiveConnections,
            _ => problem.reason = Reason::DeletionFailed,
        }
        stop.attempts = stop.attempts.saturating_add(1);
        let wait = backoff::after_cleanup(stop.attempts);
        let next_attempt_at = (Utc::now() + wait).trunc_subsecs(3);
        (stop.failure, stop.next_attempt_at) = (Some(failure.into()), Some(next_attempt_at));

        let happening =
            Happening::CleanupFailed { failure, attempts: stop.attempts, message: &problem.message, next_attempt_at };
        audit::record(self.operator, &self.tunnel, self.tunnel.state(), happening).await;
        self.write_stop(stop, &problem).await?;
        Ok(wait)
    }

    async fn write_stop(&mut self, stop: StopStatus, problem: &Problem) -> kube::Result<()> {
        self.write_status(self.report().stopping(stop, problem, self.memo.withdrawn_at.is_some())).await
    }
}

fn explain(reason: StopReason) -> &'static str {
    match reason {
        StopReason::UserRequested => "stopping because it was deleted",
        StopReason::StaleLease => "stopping because no heartbeat came for a whole lease timeout",
        StopReason::TtlExpired => "stopping because it reached its time limit",
    }
}
