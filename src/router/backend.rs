//! One destination, and how much it may have in hand.

use std::{collections::BTreeMap, sync::Arc};

use http::{Request, Response};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{dialer::Dialer, guard::Doorkeeper, refusal::Refusal};
use crate::{
    forward::{Body, Failure, Upstream},
    table::Destination,
};

/// A backend that hangs holds up no other, and a namespace with many takes a quarter of the router's connections.
const MAX_REQUESTS: usize = 4096;
const MAX_REQUESTS_OF_NAMESPACE: usize = 8192;
const MAX_MIRRORED: usize = 64;
const MAX_BUFFERED_BYTES: usize = 128 << 20;

pub struct Backend {
    upstream: Upstream<Dialer>,
    requests: Arc<Semaphore>,
    mirrored: Arc<Semaphore>,
}

/// What the routes of one namespace may have in hand.
pub struct Share {
    requests: Arc<Semaphore>,
    /// One for each byte of the bodies that are held.
    pub buffers: Arc<Semaphore>,
    pub doorkeeper: Doorkeeper,
}

/// A request's place with its backend, and in its namespace's share.
pub type Permit = [OwnedSemaphorePermit; 2];

/// Err may say what went wrong, for the log.
pub type Reply = Result<Response<Body>, (Refusal, Option<String>)>;

impl Default for Share {
    fn default() -> Self {
        let [requests, buffers] = [MAX_REQUESTS_OF_NAMESPACE, MAX_BUFFERED_BYTES].map(|it| Semaphore::new(it).into());
        Self { requests, buffers, doorkeeper: Doorkeeper::default() }
    }
}

impl Backend {
    pub fn new(to: &Destination, authorities: &BTreeMap<String, Arc<str>>) -> Self {
        let [requests, mirrored] = [MAX_REQUESTS, MAX_MIRRORED].map(|count| Arc::new(Semaphore::new(count)));
        Self { upstream: Upstream::new(Dialer::new(to, authorities)), requests, mirrored }
    }

    pub fn admit(&self, share: &Share) -> Result<Permit, Refusal> {
        let take = |places: &Arc<Semaphore>| places.clone().try_acquire_owned().map_err(|_| Refusal::Overloaded);
        Ok([take(&self.requests)?, take(&share.requests)?])
    }

    pub fn admit_mirrored(&self) -> Option<OwnedSemaphorePermit> {
        self.mirrored.clone().try_acquire_owned().ok()
    }

    pub async fn send(&self, request: Request<Body>) -> Reply {
        let Destination { host, port, .. } = &self.upstream.dialer.to;
        self.upstream.send(request).await.map_err(|failure| match failure {
            Failure::Unreachable(error, _) => {
                // It is how a Service with no ready pod answers.
                let is_refused = error.kind() == std::io::ErrorKind::ConnectionRefused;
                let refusal = if is_refused { Refusal::NotReady } else { Refusal::BadGateway };
                (refusal, Some(format!("cannot reach {host}:{port}: {error}")))
            }
            Failure::Broken(error) => {
                (Refusal::BadGateway, Some(format!("{host}:{port} sent no valid response: {error}")))
            }
        })
    }

    pub fn close_idle(&self) {
        self.upstream.close_idle();
    }
}
