//! One address that a backend's requests go to: a pod's, or the Service's own.

use std::{
    fmt, io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{Request, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::{
    dialer::{Dialer, Probe, Transport},
    health::{Health, Symptom},
    pod::{Pod, PodId},
};
use crate::{
    forward::{self, Body, Replica, Upstream},
    router::{budget::pacing::paced, refusal::Refusal},
};

/// An endpoint that has had a request for this long, and has answered no one meanwhile, may be hung.
const SILENCE: Duration = Duration::from_secs(2);

pub struct Endpoint {
    upstream: Upstream<Dialer>,
    load: AtomicUsize,
    health: Mutex<Health>,
}

pub type Reply = Result<Response<Body>, Failure>;

pub struct Failure {
    pub refusal: Refusal,
    /// For the log.
    pub cause: Option<String>,
    /// The request, if nothing of it was sent.
    pub unsent: Option<Box<Request<Body>>>,
}

/// A request counts towards its endpoint's load until this is dropped.
pub struct Lease {
    pub endpoint: Arc<Endpoint>,
    /// None once the request has been answered, or has failed.
    waiting_since: Option<Instant>,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, cause: None, unsent: None }
    }
}

impl Endpoint {
    pub(super) fn new(transport: &Arc<Transport>, pod: Option<Pod>) -> Arc<Self> {
        let dialer = Dialer { transport: transport.clone(), pod };
        let limits = dialer.pool_limits();
        Arc::new(Self { upstream: Upstream::new(dialer, limits), load: 0.into(), health: Mutex::default() })
    }

    /// None for the Service's own address.
    pub fn pod(&self) -> Option<Pod> {
        self.upstream.dialer.pod
    }

    pub fn id(&self) -> Option<PodId> {
        self.pod().map(|pod| pod.id)
    }

    pub fn load(&self) -> usize {
        self.load.load(Relaxed)
    }

    pub fn is_ejected(&self, now: Instant) -> bool {
        self.health.lock().is_ejected(now)
    }

    pub fn lease(self: &Arc<Self>) -> Lease {
        let now = Instant::now();
        self.load.fetch_add(1, Relaxed);
        self.health.lock().begin_request(now);
        Lease { endpoint: self.clone(), waiting_since: Some(now) }
    }

    pub async fn send(&self, request: Request<Body>, replica: Option<&Replica>) -> Reply {
        self.upstream.send(request.map(paced), replica).await.map_err(|failure| match failure {
            forward::Failure::Unreachable(error, request) => {
                // A Service with no ready pod refuses too.
                let is_refused = error.kind() == io::ErrorKind::ConnectionRefused;
                let refusal = if is_refused { Refusal::NotReady } else { Refusal::BadGateway };
                Failure { refusal, cause: Some(format!("cannot reach {self}: {error}")), unsent: Some(request) }
            }
            forward::Failure::Broken(error) => {
                Failure { cause: Some(format!("{self} sent no valid response: {error}")), ..Refusal::BadGateway.into() }
            }
        })
    }

    /// Returns once the endpoint has answered no one for a while.
    pub async fn until_silent(&self) {
        let began = Instant::now();
        while Instant::now() < self.silent_at(began) {
            sleep_until(self.silent_at(began)).await;
        }
    }

    pub async fn probe(&self) -> Probe {
        self.upstream.dialer.probe().await
    }

    pub fn close_idle(&self) {
        self.upstream.close_idle();
    }

    fn silent_at(&self, waiting_since: Instant) -> Instant {
        self.health.lock().answered_at.map_or(waiting_since, |answered_at| answered_at.max(waiting_since)) + SILENCE
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let to = &self.upstream.dialer.transport.to;
        write!(f, "{}:{}", to.host, to.port)?;
        self.pod().map_or(Ok(()), |pod| write!(f, " at {}", pod.address))
    }
}

impl Lease {
    /// Counts the reply for or against the endpoint.
    pub fn record(&mut self, reply: &Reply) {
        self.waiting_since = None;
        let now = Instant::now();
        let mut health = self.endpoint.health.lock();
        if reply.is_ok() {
            health.answered_at = Some(now);
        }
        match reply {
            Ok(response) if matches!(response.status().as_u16(), 502..=504) => health.fail(Symptom::Unavailable, now),
            Ok(_) => health.succeed(),
            Err(Failure { unsent: Some(_), .. }) => health.fail(Symptom::Dead, now),
            Err(Failure { refusal: Refusal::BadGateway | Refusal::Timeout, .. }) => health.fail(Symptom::Broken, now),
            Err(_) => {}
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.endpoint.load.fetch_sub(1, Relaxed);
        // The visitor has given up, or another pod has answered first.
        if self.waiting_since.is_some_and(|since| self.endpoint.silent_at(since) <= Instant::now()) {
            self.endpoint.health.lock().fail(Symptom::Dead, Instant::now());
        }
    }
}
