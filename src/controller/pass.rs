//! One pass over one Tunnel, and its writes to the Tunnel itself.

use std::{sync::Arc, time::Duration};

use chrono::Utc;
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, Preconditions},
};
use kube_runtime::controller::Action;
use serde_json::{Value, json};
use tokio::time::Instant;
use tracing::Instrument;

use super::{
    Operator, audit, backoff,
    memo::Memo,
    outlook::Verdict,
    patch_params,
    remote::{Belief, Trust},
    report::Report,
    term::Term,
    workload::Workload,
};
use crate::{
    cluster::{describe, revision},
    resource::{FINALIZER, StopReason, StopStatus, Tunnel, TunnelStatus},
};

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Error {
    cause: String,
    retry_in: Duration,
}

pub async fn reconcile(tunnel: Arc<Tunnel>, term: Arc<Term>) -> Result<Action, Error> {
    if !term.operator.tunnels.is_ours(&tunnel) {
        return Ok(Action::await_change());
    }
    // The API server gives every Tunnel a status, but only a pass gives it a phase.
    let is_new = tunnel.state().phase.is_none() && tunnel.deleted_at().is_none();
    if is_new && !term.take_turn(&tunnel) {
        return Ok(Action::await_change());
    }
    // Boxed, so that a pass takes its memory only once it has its turn.
    let outcome = Box::pin(make_pass(tunnel.clone(), &term)).await;
    term.end_turn(&tunnel.id());
    outcome
}

async fn make_pass(tunnel: Arc<Tunnel>, term: &Term) -> Result<Action, Error> {
    let (uid, began) = (tunnel.id(), Instant::now());
    let memo = term.memos.lock().remove(&uid);
    let memo = memo.unwrap_or_else(|| Memo { belief: Belief::from_status(&tunnel), ..Memo::default() });
    let span = tracing::error_span!("reconcile", tunnel = tunnel.full_name());
    let mut pass = Pass { term, operator: &term.operator, tunnel, memo };

    let outcome = match pass.run().instrument(span).await {
        // The Tunnel went in the middle of the pass.
        Err(kube::Error::Api(status)) if status.is_not_found() && !term.operator.tunnels.exists(&uid) => Ok(None),
        outcome => outcome,
    };
    term.operator.metrics.count_pass(began.elapsed(), outcome.is_err());
    let mut memo = pass.memo;
    let outcome = match outcome {
        Ok(again_in) => Ok(again_in.map_or_else(Action::await_change, Action::requeue)),
        Err(error) => {
            memo.stumbles += 1;
            // A write may have landed without its reply, so the next pass reads the Tunnel afresh.
            memo.written = u64::MAX;
            Err(Error { cause: describe(&error), retry_in: backoff::after_fault(memo.stumbles) })
        }
    };
    term.memos.lock().insert(uid.clone(), memo);
    if !term.operator.tunnels.exists(&uid) {
        term.forget(&uid);
    }
    outcome
}

pub fn retry(tunnel: Arc<Tunnel>, error: &Error, _: Arc<Term>) -> Action {
    tracing::warn!(tunnel = tunnel.full_name(), %error, "a Kubernetes call failed; trying again");
    Action::requeue(error.retry_in)
}

/// When to look at the Tunnel again if nothing changes.
pub type Again = Option<Duration>;

pub fn sooner(one: Again, other: Again) -> Again {
    one.into_iter().chain(other).min()
}

pub struct Pass<'a> {
    pub term: &'a Term,
    pub operator: &'a Operator,
    /// Kept up to date with this pass's own writes.
    pub tunnel: Arc<Tunnel>,
    pub memo: Memo,
}

impl Pass<'_> {
    async fn run(&mut self) -> kube::Result<Again> {
        if revision(&*self.tunnel) < self.memo.written {
            match self.api().get_opt(&self.tunnel.name_any()).await? {
                Some(fresh) if fresh.uid() == self.tunnel.uid() => {
                    (self.memo.written, self.tunnel) = (revision(&fresh), fresh.into())
                }
                _ => return Ok(None),
            }
        }
        self.take_verdict();
        if self.tunnel.deleted_at().is_some() {
            return self.stop().await;
        }
        // creationTimestamp is rounded down, so the full age is reached up to a second later.
        let expiry = self.operator.settings.expiry(&self.tunnel).map(|at| at + Duration::from_secs(1));
        match expiry.map(|at| (at - Utc::now()).to_std()).transpose() {
            Ok(time_left) => Ok(sooner(self.serve().await?, time_left)),
            Err(_) => self.expire().await.map(|()| None),
        }
    }

    fn take_verdict(&mut self) {
        let belief = &mut self.memo.belief;
        // In this order: the survey leaves its verdicts before it says that it is done.
        let surveyed = self.term.outlook.lock().surveyed;
        match self.term.verdicts.lock().remove(&self.tunnel.id()) {
            Some(Verdict::Confirmed) if belief.trust == Trust::Unchecked => belief.trust = Trust::Trusted,
            Some(Verdict::Drifted { token }) => {
                belief.trust = Trust::Doubted;
                belief.token = token.or(belief.token.take());
            }
            _ if surveyed && belief.trust == Trust::Unchecked => belief.trust = Trust::Doubted,
            _ => {}
        }
    }

    /// The reason goes in first, since a deletion cannot carry one.
    async fn expire(&mut self) -> kube::Result<()> {
        let stop = Some(StopStatus::new(StopReason::TtlExpired));
        self.write_status(TunnelStatus { stop, ..self.tunnel.state().clone() }).await?;
        let preconditions = Preconditions { uid: self.tunnel.uid(), resource_version: self.tunnel.resource_version() };
        self.api()
            .delete(&self.tunnel.name_any(), &DeleteParams::default().preconditions(preconditions))
            .await
            .map(drop)
    }

    pub fn report(&self) -> Report<'_> {
        Report { settings: &self.operator.settings, tunnel: &self.tunnel, now: Utc::now() }
    }

    pub fn workload(&mut self) -> Workload<'_> {
        Workload::new(self.operator, &self.term.owned, &self.tunnel, &mut self.memo.applied)
    }

    pub fn has_finalizer(&self) -> bool {
        self.tunnel.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
    }

    /// Tests the list and not the revision, so that a heartbeat is no conflict.
    pub async fn set_finalizer(&mut self, present: bool) -> kube::Result<()> {
        if self.has_finalizer() == present {
            return Ok(());
        }
        let others = self.tunnel.finalizers().iter().map(String::as_str).filter(|&finalizer| finalizer != FINALIZER);
        let finalizers: Vec<&str> = others.chain(present.then_some(FINALIZER)).collect();
        let patch = self.patch([
            json!({"op": "test", "path": "/metadata/finalizers", "value": self.tunnel.metadata.finalizers}),
            json!({"op": "add", "path": "/metadata/finalizers", "value": finalizers}),
        ])?;
        let written = self.api().patch(&self.tunnel.name_any(), &patch_params(), &patch).await?;
        self.adopt(written);
        // Removing the last finalizer deletes the Tunnel without giving it a new revision.
        self.memo.written += u64::from(!present);
        Ok(())
    }

    /// The one place where a status is written, and only if it changed.
    pub async fn write_status(&mut self, status: TunnelStatus) -> kube::Result<()> {
        if status == *self.tunnel.state() {
            return Ok(());
        }
        let before = self.tunnel.clone();
        let patch = self.patch([json!({"op": "add", "path": "/status", "value": status})])?;
        let written = self.api().patch_status(&before.name_any(), &patch_params(), &patch).await?;
        self.adopt(written);
        audit::announce_change(self.operator, before.state(), &self.tunnel).await;
        Ok(())
    }

    /// A patch that no other Tunnel of the same name will take.
    fn patch(&self, operations: impl IntoIterator<Item = Value>) -> kube::Result<Patch<()>> {
        let same_tunnel = json!({"op": "test", "path": "/metadata/uid", "value": self.tunnel.uid()});
        let operations: Value = std::iter::once(same_tunnel).chain(operations).collect();
        serde_json::from_value(operations).map(Patch::Json).map_err(kube::Error::SerdeError)
    }

    /// Takes in this pass's own write. Anyone else's that came with it is left for the next pass,
    /// so that one pass works on one spec.
    fn adopt(&mut self, written: Tunnel) {
        self.memo.written = revision(&written);
        let tunnel = Arc::make_mut(&mut self.tunnel);
        if written.metadata.generation == tunnel.metadata.generation {
            tunnel.metadata.resource_version = written.metadata.resource_version;
        }
        (tunnel.metadata.finalizers, tunnel.status) = (written.metadata.finalizers, written.status);
    }

    fn api(&self) -> Api<Tunnel> {
        Api::namespaced(self.operator.client.clone(), self.tunnel.namespace_name())
    }
}
