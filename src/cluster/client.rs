//! Kubernetes clients whose every call has a deadline and is tried once.

use std::{sync::Arc, time::Duration};

use http::Request;
use kube::{
    Client, Config,
    client::{Body, ClientBuilder},
    config::InferConfigError,
};
use tokio::sync::Semaphore;
use tower::{BoxError, Service, layer::layer_fn, service_fn};

/// For the reply to begin. A watch's stream may then go on for longer.
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// For a reply that began and then fell silent. It is longer than any watch that is asked for.
const READ_TIMEOUT: Duration = Duration::from_secs(90);
const MAX_IN_FLIGHT: usize = 24;

pub struct Connector(Config);

impl Connector {
    pub async fn infer() -> Result<Self, InferConfigError> {
        let mut config = Config::infer().await?;
        // A retry out of sight could land long after the reason for the call has passed.
        config.default_retry = false;
        config.read_timeout = Some(READ_TIMEOUT);
        Ok(Self(config))
    }

    /// Each client has a queue of its own, so urgent work need not wait behind bulk work.
    pub fn client(&self) -> kube::Result<Client> {
        let slots = Arc::new(Semaphore::new(MAX_IN_FLIGHT));
        let limits = layer_fn(move |inner| limited(inner, slots.clone()));
        Ok(ClientBuilder::try_from(self.0.clone())?.with_layer(&limits).build())
    }
}

fn limited<S>(
    inner: S,
    slots: Arc<Semaphore>,
) -> impl Service<Request<Body>, Response = S::Response, Error = BoxError, Future: Send> + Send + use<S>
where
    S: Service<Request<Body>, Error = BoxError, Future: Send> + Send + 'static,
{
    let inner = Arc::new(tokio::sync::Mutex::new(inner));
    service_fn(move |request: Request<Body>| {
        let (inner, slots) = (inner.clone(), slots.clone());
        async move {
            let _slot = slots.acquire().await?;
            let call = async {
                let mut service = inner.lock().await;
                std::future::poll_fn(|context| service.poll_ready(context)).await?;
                let reply = service.call(request);
                drop(service);
                reply.await
            };
            tokio::time::timeout(CALL_TIMEOUT, call).await.map_err(|_| "the API server did not answer in time")?
        }
    })
}

/// The part of an error that a person needs.
pub fn describe(error: &kube::Error) -> String {
    if let kube::Error::Api(status) = error {
        return status.message.clone();
    }
    let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

/// An object's resourceVersion as a number, which grows with each write to objects of its kind.
pub fn revision(object: &impl kube::Resource) -> u64 {
    object.meta().resource_version.as_ref().and_then(|version| version.parse().ok()).unwrap_or_default()
}
