//! The HTTP client. Each call waits for the rate-limit budget, is sent with a timeout, and has its reply parsed.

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

/// The operation name of a cache purge, which has a separate rate limit.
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
    /// Each zone's last purge error. Until the given time, purges in that zone fail with it and make no call.
    pub(super) purge_refusals: Mutex<HashMap<Id, (Error, Instant)>>,
    pub(super) name_servers: NameServers,
    http: reqwest::Client,
    budget: Budget,
    in_flight: Semaphore,
    metrics: Metrics,
    may_call: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Cloudflare {
    /// `may_call` says whether this replica is still the leader. It is checked just before each call is sent, however
    /// long the call has waited.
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
        Session { client: self, caller, is_mid_job: AtomicBool::new(false) }
    }

    pub fn token(&self) -> &ApiToken {
        &self.config.token
    }

    /// The budget refills between calls too, so its gauge is set just before it is read.
    pub fn refresh_metrics(&self) {
        self.metrics.budget.set(self.budget.remaining().into());
    }
}

/// A handle for the calls of one job, on behalf of one [`Caller`]. Each API's module adds its own methods.
pub struct Session<'a> {
    pub(super) client: &'a Cloudflare,
    caller: Caller,
    /// Whether the budget has already granted this job a call.
    is_mid_job: AtomicBool,
}

impl Session<'_> {
    /// A session for a call that serves several callers, and so queues in the install's lane and not in one caller's.
    pub(super) fn for_batch(&self) -> Self {
        Self { client: self.client, caller: Caller::install(Priority::Foreground), is_mid_job: AtomicBool::new(true) }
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

    /// Like [`call`](Self::call), but also returns a listing's total count.
    pub(super) async fn exchange<T: DeserializeOwned>(
        &self,
        operation: &'static str,
        request: RequestBuilder,
    ) -> Result<Reply<T>> {
        // Boxed, so that this large future does not add to the size of every future that might make a call.
        let reply = Box::pin(self.send(operation, request)).await;
        let reply = reply.and_then(|(status, body)| envelope::parse(status, &body));
        reply.map_err(|cause| Error { operation, cause })
    }

    async fn send(
        &self,
        operation: &'static str,
        request: RequestBuilder,
    ) -> std::result::Result<(StatusCode, Vec<u8>), Cause> {
        let Cloudflare { config, budget, in_flight, metrics, may_call, .. } = self.client;
        budget.acquire(&self.caller, self.is_mid_job.load(Ordering::Relaxed)).await?;
        self.is_mid_job.store(true, Ordering::Relaxed);
        let _permit = in_flight.acquire().await;
        budget.check_not_paused()?;
        if !may_call() {
            return Err(Cause::NotLeading);
        }

        let started = Instant::now();
        let response = request.header(AUTHORIZATION, config.token.header()).send().await;
        let status = response.as_ref().ok().map(Response::status);
        metrics.count(operation, status, started.elapsed());
        tracing::debug!(operation, status = status.map(|status| status.as_u16()), "called Cloudflare");

        let mut response = response.map_err(unreachable_cause)?;
        // Purges have a far lower limit of their own, which must not pause any other call.
        if response.status() == StatusCode::TOO_MANY_REQUESTS && operation == PURGE {
            return Err(Cause::PurgeLimited(retry_after(response.headers(), PURGE_REFILL)));
        }
        let pause = if response.status() == StatusCode::TOO_MANY_REQUESTS {
            Some(budget.block(response.headers()))
        } else {
            budget.observe(response.headers());
            None
        };
        let body = body_within(MAX_REPLY_BYTES, &mut response).await.map_err(unreachable_cause);
        // A lockout for bad credentials is a 429 too. It is reported as a refusal, because only a new token ends it.
        if let Some(pause) = pause
            && !matches!(&body, Ok(Some(body)) if envelope::is_lockout(body))
        {
            tracing::warn!(seconds = pause.as_secs(), "Cloudflare's rate limit was reached; pausing every call");
            return Err(Cause::RateLimited(pause));
        }
        let body = body?.ok_or(Cause::Unreadable(response.status()))?;
        Ok((response.status(), body))
    }
}

fn unreachable_cause(error: reqwest::Error) -> Cause {
    if error.is_timeout() {
        return Cause::Unreachable("the call timed out".into());
    }
    Cause::Unreachable(root_cause(&error.without_url()))
}
