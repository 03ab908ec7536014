//! One call: the budget, the deadline and the envelope.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url, header::AUTHORIZATION};
use serde::de::DeserializeOwned;
use tokio::{sync::Semaphore, time::Instant};

use super::{
    ApiToken, Caller, Error, Id, Metrics, Priority, Result,
    batch::Batcher,
    budget::{Budget, retry_after},
    envelope::{self, Reply},
    error::Cause,
    name_servers::NameServers,
    record::Write,
};
use crate::{
    net::{body_within, root_cause},
    resource::Hostname,
};

pub(super) const PURGE: &str = "purge the cache";
/// A free account gets five purges a minute.
const PURGE_REFILL: Duration = Duration::from_secs(12);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_IN_FLIGHT: usize = 32;
const MAX_REPLY_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub struct Config {
    pub base_url: Url,
    pub token: ApiToken,
    pub account: Id,
    pub base_domain: Hostname,
    /// The zone of the base domain, for a token that cannot look it up.
    pub base_zone: Option<Id>,
    /// The share of the account's rate limit to use.
    pub budget_percent: u8,
}

pub struct Cloudflare {
    pub(super) config: Config,
    pub(super) record_writes: Batcher<Write, Result<()>>,
    pub(super) purges: Batcher<Hostname, Result<()>>,
    /// The last refusal in each zone, and until when it is the answer to every purge there.
    pub(super) purge_refusals: Mutex<HashMap<Id, (Error, Instant)>>,
    pub(super) name_servers: NameServers,
    http: reqwest::Client,
    budget: Budget,
    in_flight: Semaphore,
    metrics: Metrics,
    may_call: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Cloudflare {
    /// `may_call` is asked just before each call is sent, however long the call has waited.
    pub fn new(
        config: Config,
        metrics: Metrics,
        may_call: impl Fn() -> bool + Send + Sync + 'static,
    ) -> reqwest::Result<Self> {
        let http = reqwest::Client::builder()
            .user_agent(concat!("tunnel-operator/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(CALL_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        // Plain HTTP needs no roots, and a system that has none would fail to load them.
        let http = if config.base_url.scheme() == "http" { http.tls_certs_only([]) } else { http };
        Ok(Self {
            http: http.build()?,
            budget: Budget::new(config.budget_percent),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            record_writes: Batcher::default(),
            purges: Batcher::default(),
            purge_refusals: Mutex::default(),
            name_servers: NameServers::default(),
            may_call: Box::new(may_call),
            config,
            metrics,
        })
    }

    pub fn session(&self, caller: Caller) -> Session<'_> {
        Session { client: self, caller, midway: AtomicBool::new(false) }
    }

    pub fn token(&self) -> &ApiToken {
        &self.config.token
    }

    /// The budget refills between calls too, so its gauge is set just before it is read.
    pub fn refresh_metrics(&self) {
        self.metrics.budget.set(self.budget.remaining().into());
    }
}

/// The client, doing one job for one caller.
pub struct Session<'a> {
    pub(super) client: &'a Cloudflare,
    caller: Caller,
    /// Whether it has had a turn.
    midway: AtomicBool,
}

impl Session<'_> {
    /// For a call that serves several callers, and so waits in no one's lane.
    pub(super) fn for_many(&self) -> Self {
        Self { client: self.client, caller: Caller::install(Priority::Foreground), midway: AtomicBool::new(true) }
    }

    /// Each segment is escaped, so no id can reach another path.
    pub(super) fn request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        let mut url = self.client.config.base_url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        self.client.http.request(method, url)
    }

    pub(super) fn account_request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        self.request(method, &[&["accounts", self.client.config.account.as_str()], segments].concat())
    }

    /// `operation` completes the sentence "cannot ...", and labels the call's metrics.
    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        operation: &'static str,
        request: RequestBuilder,
    ) -> Result<T> {
        Ok(self.exchange(operation, request).await?.result)
    }

    pub(super) async fn exchange<T: DeserializeOwned>(
        &self,
        operation: &'static str,
        request: RequestBuilder,
    ) -> Result<Reply<T>> {
        // Boxed, so that no step has room for a call that it does not make.
        let reply = Box::pin(self.send(operation, request)).await;
        let reply = reply.and_then(|(status, body)| envelope::open(status, &body));
        reply.map_err(|cause| Error { operation, cause })
    }

    async fn send(
        &self,
        operation: &'static str,
        request: RequestBuilder,
    ) -> std::result::Result<(StatusCode, Vec<u8>), Cause> {
        let Cloudflare { config, budget, in_flight, metrics, may_call, .. } = self.client;
        budget.acquire(&self.caller, self.midway.load(Ordering::Relaxed)).await?;
        self.midway.store(true, Ordering::Relaxed);
        let _slot = in_flight.acquire().await;
        budget.check_not_paused()?;
        if !may_call() {
            return Err(Cause::NotLeading);
        }

        let started = Instant::now();
        let response = request.header(AUTHORIZATION, config.token.header()).send().await;
        let status = response.as_ref().ok().map(Response::status);
        metrics.count(operation, status, started.elapsed());
        tracing::debug!(operation, status = status.map(|status| status.as_u16()), "called Cloudflare");

        let mut response = response.map_err(unreachable)?;
        // Purges have a far lower limit of their own, which must not pause any other call.
        if response.status() == StatusCode::TOO_MANY_REQUESTS && operation == PURGE {
            return Err(Cause::PurgeLimited(retry_after(response.headers(), PURGE_REFILL)));
        }
        let pause = (response.status() == StatusCode::TOO_MANY_REQUESTS).then(|| budget.block(response.headers()));
        if pause.is_none() {
            budget.observe(response.headers());
        }
        let body = body_within(MAX_REPLY_BYTES, &mut response).await.map_err(unreachable);
        // A lock-out looks the same, but only another token ends it.
        if let Some(pause) = pause.filter(|_| !body.iter().flatten().any(|body| envelope::is_lockout(body))) {
            tracing::warn!(seconds = pause.as_secs(), "Cloudflare's rate limit was reached; pausing every call");
            return Err(Cause::RateLimited(pause));
        }
        Ok((response.status(), body?.ok_or(Cause::Unreadable(response.status()))?))
    }
}

fn unreachable(error: reqwest::Error) -> Cause {
    if error.is_timeout() {
        return Cause::Unreachable("the call timed out".into());
    }
    Cause::Unreachable(root_cause(&error.without_url()))
}
