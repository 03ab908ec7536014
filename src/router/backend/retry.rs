//! Sends a request to one of a backend's endpoints, and to others if that fails.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use prometheus_client::metrics::counter::Counter;
use tokio::time::{Instant, sleep};
use tower::retry::budget::Budget;

use super::{Backend, Endpoint, Failure, Lease, affinity::Preference, limits};
use crate::{
    forward::{Body, Replica, full},
    router::refusal::Refusal,
    table::{Repeatable, Retry, Rule},
};

/// A request with a longer body, or with one of unknown length, is not sent twice.
const MAX_REPEATED_BODY: u64 = 32 << 10;

pub type Attempt = Result<(Response<Body>, Lease), Failure>;

/// `retries` counts every try but the first.
pub async fn send(
    backend: &Backend,
    mut request: Request<Body>,
    rule: &Rule,
    preference: Preference,
    retries: &Counter,
) -> Attempt {
    let retry = rule.retry.as_deref().unwrap_or(Retry::USUAL);
    let replica = match retry.methods {
        Repeatable::Safe => Replica::if_safe(&request),
        Repeatable::Idempotent if !request.method().is_idempotent() => None,
        Repeatable::Idempotent | Repeatable::Any => Box::pin(replicate(&mut request)).await?,
    };
    let Some(endpoint) = backend.choose(preference, &[]) else {
        let cause = format!("{} has no ready pod", backend.destination().host);
        return Err(Failure { cause: Some(cause), ..Refusal::NotReady.into() });
    };
    backend.retries.deposit();
    let deadline = retry.window_ms.and_then(|ms| Instant::now().checked_add(Duration::from_millis(ms)));
    let replica = replica.as_ref();
    Tries { backend, rule, retry, preference, replica, retries, deadline, tried: Vec::new() }
        .run(endpoint, request)
        .await
}

/// Copies a request for a retry, if its body is small. The body is read and put back.
async fn replicate(request: &mut Request<Body>) -> Result<Option<Replica>, Refusal> {
    let Some(length) = request.body().size_hint().exact().filter(|&length| length <= MAX_REPEATED_BODY) else {
        return Ok(None);
    };
    let mut bytes = Vec::with_capacity(length as usize);
    while let Some(frame) = request.body_mut().frame().await {
        bytes.extend_from_slice(&frame.map_err(|_| Refusal::BrokenBody)?.into_data().unwrap_or_default());
    }
    let bytes = Bytes::from(bytes);
    *request.body_mut() = full(bytes.clone());
    Ok(Some(Replica::new(request, bytes)))
}

struct Tries<'a> {
    backend: &'a Backend,
    rule: &'a Rule,
    retry: &'a Retry,
    preference: Preference,
    replica: Option<&'a Replica>,
    retries: &'a Counter,
    /// No try begins after this.
    deadline: Option<Instant>,
    tried: Vec<Arc<Endpoint>>,
}

impl Tries<'_> {
    async fn run(&mut self, mut endpoint: Arc<Endpoint>, mut request: Request<Body>) -> Attempt {
        loop {
            let mut outcome = {
                let mut attempt = pin!(attempt(&endpoint, request, self.replica, self.rule));
                tokio::select! {
                    biased;
                    outcome = &mut attempt => outcome,
                    () = endpoint.until_silent(), if self.may_hedge() => {
                        return Box::pin(self.hedge(&endpoint, attempt)).await;
                    }
                }
            };
            if !self.calls_for_retry(&outcome) {
                return outcome;
            }
            let unsent = outcome.as_mut().err().and_then(|failure| failure.unsent.take());
            let Some(again) = unsent.map(|it| *it).or_else(|| self.replica.map(Replica::request)) else {
                return outcome;
            };
            let Some(next) = self.next_after(&endpoint) else { return outcome };
            drop(outcome);
            if self.retry.backoff_ms > 0 {
                sleep(Duration::from_millis(self.retry.backoff_ms)).await;
            }
            (endpoint, request) = (next, again);
        }
    }

    /// A request is not hedged if its rule has a timeout or a retry policy, or if it belongs to one pod.
    fn may_hedge(&self) -> bool {
        let rule = self.rule;
        let has_timeout = rule.timeout_ms.is_some() || rule.limits.as_ref().is_some_and(|it| it.read_ms.is_some());
        let is_for_any_pod = matches!(self.preference, Preference::LessLoaded | Preference::RoundRobin);
        self.replica.is_some()
            && rule.retry.is_none()
            && !has_timeout
            && is_for_any_pod
            && self.backend.has_several_pods()
    }

    /// Sends the request to another pod too. The `silent` pod may only be slow, so its answer is still awaited.
    async fn hedge(&mut self, silent: &Arc<Endpoint>, first: impl Future<Output = Attempt>) -> Attempt {
        let Some((other, replica)) = self.next_after(silent).zip(self.replica) else { return first.await };
        let (mut first, mut second) = (pin!(first), self.run_boxed(other, replica.request()));
        tokio::select! {
            outcome = &mut first => if outcome.is_ok() { outcome } else { second.await },
            outcome = &mut second => match outcome {
                Ok((response, lease)) if response.status().as_u16() < 400 => Ok((response, lease)),
                // The first try may have used up something, such as a code that works once.
                refused => first.await.or(refused),
            },
        }
    }

    /// Boxed, because `run` and `hedge` call each other.
    fn run_boxed(&mut self, endpoint: Arc<Endpoint>, request: Request<Body>) -> BoxFuture<'_, Attempt> {
        self.run(endpoint, request).boxed()
    }

    fn calls_for_retry(&self, outcome: &Attempt) -> bool {
        match outcome {
            Ok((response, _)) => self.retry.after_statuses.contains(&response.status().as_u16()),
            Err(failure) => match failure.refusal {
                Refusal::BadGateway | Refusal::NotReady => self.retry.after_error,
                Refusal::Timeout => self.retry.after_timeout,
                _ => false,
            },
        }
    }

    /// None once the tries, the time, the pods or the backend's budget have run out.
    fn next_after(&mut self, last: &Arc<Endpoint>) -> Option<Arc<Endpoint>> {
        self.tried.push(last.clone());
        if self.tried.len() >= self.retry.tries.into() || self.deadline.is_some_and(|it| it <= Instant::now()) {
            return None;
        }
        let untried = self.backend.choose(self.preference, &self.tried);
        let next = untried.or_else(|| self.backend.choose(self.preference, &[]).filter(|_| self.retry.reuses_pods))?;
        if !self.backend.retries.withdraw() {
            return None;
        }
        self.retries.inc();
        Some(next)
    }
}

async fn attempt(endpoint: &Arc<Endpoint>, request: Request<Body>, replica: Option<&Replica>, rule: &Rule) -> Attempt {
    let mut lease = endpoint.lease();
    let try_timeout_ms = rule.retry.as_ref().and_then(|retry| retry.try_timeout_ms);
    let reply = match (rule.limits.as_deref(), try_timeout_ms) {
        (None, None) => endpoint.send(request, replica).await,
        (own, _) => {
            let sent = limits::send(endpoint, request, replica, own.copied().unwrap_or_default());
            limits::within(try_timeout_ms, Box::pin(sent)).await
        }
    };
    lease.record(&reply);
    Ok((reply?, lease))
}
