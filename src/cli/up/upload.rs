//! Sends a local tunnel's traffic to the operator, for `logs`, `metrics` and `top`.
//!
//! The queue is the traffic feed, which has a fixed length and drops the oldest requests. The counters
//! come from running totals, so they are right even when requests are dropped from the log.

use std::{convert::Infallible, time::Duration};

use anyhow::{Context, Result};
use secrecy::SecretString;
use serde::de::IgnoredAny;
use tokio::{
    sync::broadcast::{Receiver, error::TryRecvError},
    time::{sleep, timeout},
};

use crate::{
    cli::{
        account::Account,
        cluster::ApiError,
        operator_api::OperatorApi,
        session::Session,
        traffic::{FinishedRequest, Snapshot, Traffic},
    },
    resource::{Hostname, Uid, secret_key},
    wire::{self, Batch, Metrics, Protocol, Region},
};

const INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);
/// A round sends more than one batch only to catch up. Five busy tunnels stay within a user's limit.
const BATCHES_PER_ROUND: usize = 6;
/// About half a minute of failures.
const FAILURES_BEFORE_WARNING: u32 = 5;
/// How long the exit waits for the last round.
const FINISH_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Upload<'a> {
    account: &'a Account,
    session: &'a Session,
    traffic: &'a Traffic,
    tunnel: Uid,
    api: Option<OperatorApi>,
    feed: Receiver<FinishedRequest>,
    /// The requests of a batch that was rejected, to be sent again.
    unsent: Vec<wire::Request>,
    /// The totals that the operator has been told of.
    reported: Snapshot,
}

impl<'a> Upload<'a> {
    /// None for a Service, whose figures the operator gathers itself.
    pub fn new(account: &'a Account, session: &'a Session, tunnel: Uid) -> Option<Self> {
        let traffic = session.traffic.as_deref()?;
        let (feed, reported) = (traffic.subscribe(), traffic.snapshot());
        Some(Self { account, session, traffic, tunnel, api: None, feed, unsent: Vec::new(), reported })
    }

    pub async fn run(&mut self) -> Infallible {
        let mut failures = 0_u32;
        loop {
            sleep(LONGEST_PAUSE.min(INTERVAL.saturating_mul(2_u32.saturating_pow(failures)))).await;
            match self.send_round().await {
                Ok(()) => failures = 0,
                Err(error) => {
                    failures = failures.saturating_add(1);
                    if failures == FAILURES_BEFORE_WARNING {
                        self.session.warn(format!("The tunnel is not affected, but its history is behind: {error:#}"));
                    }
                }
            }
        }
    }

    /// Sends what is left. The operator takes nothing once the Tunnel is deleted.
    pub async fn finish(mut self) {
        if !self.unsent.is_empty() || !self.feed.is_empty() {
            let _ = timeout(FINISH_TIMEOUT, self.send_round()).await;
        }
    }

    async fn send_round(&mut self) -> Result<()> {
        let Some(token) = self.run_token() else { return Ok(()) };
        if self.api.is_none() {
            self.api = Some(self.account.operator().await?);
        }
        for _ in 0..BATCHES_PER_ROUND {
            self.send_batch(&token).await?;
            if self.feed.len() < Batch::MAX_REQUESTS / 2 {
                break;
            }
        }
        Ok(())
    }

    /// A batch that gets no answer may have arrived. It is not sent again, so nothing counts twice.
    async fn send_batch(&mut self, token: &SecretString) -> Result<()> {
        let mut requests = std::mem::take(&mut self.unsent);
        while requests.len() < Batch::MAX_REQUESTS {
            match self.feed.try_recv() {
                Ok(finished) => requests.push(to_wire(&finished, self.hostname_of(&finished))),
                Err(TryRecvError::Lagged(_)) => {}
                Err(TryRecvError::Empty | TryRecvError::Closed) => break,
            }
        }
        let before = std::mem::replace(&mut self.reported, self.traffic.snapshot());
        let region = self.session.region.borrow().as_deref().map(Region::tidy);
        let batch = Batch { region, metrics: metrics(&self.reported, &before), requests };

        let api = self.api.as_ref().context("the operator has not been found")?;
        let sent = api.post::<IgnoredAny>(&format!("/tunnels/{}/telemetry", self.tunnel), Some(token), &batch).await;
        if sent.as_ref().is_err_and(was_rejected_unread) {
            self.unsent = batch.requests;
            self.reported = before;
        }
        sent?;
        Ok(())
    }

    /// None if the tunnel has only one hostname, whose log has the paths alone.
    fn hostname_of(&self, request: &FinishedRequest) -> Option<Hostname> {
        let tunnel = self.session.tunnel.borrow().clone()?;
        let has_several = tunnel.spec.local.as_ref().is_some_and(|local| !local.more.is_empty());
        if !has_several {
            return None;
        }
        self.session.forwards[request.app?].site.at(&tunnel)
    }

    fn run_token(&self) -> Option<SecretString> {
        let secret = self.session.secret.borrow().clone()?;
        secret_key::read(&secret, secret_key::RUN_TOKEN).map(SecretString::from)
    }
}

/// Whether a good batch was refused unread. The API server also answers 503 when it loses a reply.
fn was_rejected_unread(error: &ApiError) -> bool {
    match error.code() {
        Some(503) => !error.is_proxy_failure(),
        code => matches!(code, Some(401..500)),
    }
}

fn metrics(now: &Snapshot, before: &Snapshot) -> Metrics {
    Metrics {
        ttl: Some(now.ttl.into()),
        opn: now.opn.into(),
        rt1_ms: now.rt1.map(Into::into),
        rt5_ms: now.rt5.map(Into::into),
        p50_ms: now.p50.map(Into::into),
        p90_ms: now.p90.map(Into::into),
        requests: (now.requests - before.requests).into(),
        errors: (now.errors - before.errors).into(),
        bytes: Some((now.bytes - before.bytes).into()),
    }
}

/// Visitors and apps choose these values, and one out of bounds would have the whole batch refused.
fn to_wire(finished: &FinishedRequest, hostname: Option<Hostname>) -> wire::Request {
    let prefix = hostname.map(|hostname| format!("//{hostname}")).unwrap_or_default();
    wire::Request {
        started_at_epoch_ms: finished.started_at.into(),
        method: wire::Method(finished.method.as_str().chars().take(wire::Method::MAX_CHARS).collect()),
        path: wire::Path::tidy(&format!("{prefix}{}", finished.path)),
        status_code: wire::StatusCode(finished.status.as_u16().min(599).into()),
        duration_ms: finished.duration.into(),
        response_bytes: finished.response_bytes.map(Into::into),
        error: finished.error,
        protocol: if finished.websocket { Protocol::Ws } else { Protocol::Http },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_request_is_still_one_that_the_operator_takes() {
        let odd = FinishedRequest {
            method: "A-METHOD-OF-GREAT-LENGTH".parse().unwrap(),
            path: "".into(),
            status: 999.try_into().unwrap(),
            ..FinishedRequest::fixture(Duration::from_micros(1500))
        };
        let read: wire::Request = serde_json::from_value(serde_json::json!(to_wire(&odd, None))).unwrap();
        assert_eq!((&*read.method.0, &*read.path.0, read.status_code.0), ("A-METHOD-OF-GREA", "/", 599));
    }
}
