//! Kubernetes clients whose every call has a deadline and is tried once.

use std::time::Duration;

use kube::{Client, Config, api::PatchParams, client::ClientBuilder, config::InferConfigError};
use kube_runtime::watcher;
use tower::ServiceBuilder;
use tower_http::timeout::ResponseBodyTimeoutLayer;

use crate::net::root_cause;

pub const FIELD_MANAGER: &str = "tunnel-operator";
/// No object has this resourceVersion, so an apply that demands it can only create.
pub const MUST_NOT_EXIST: &str = "1";
/// How long a reply may take to begin. A watch's stream may then go on for longer.
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a reply that has begun may be silent. This is longer than any watch lasts.
const READ_TIMEOUT: Duration = Duration::from_secs(90);
const MAX_IN_FLIGHT: usize = 24;
/// Each watch is asked to end after this long, so a watch that fell silent is replaced soon after.
const WATCH_SECONDS: u32 = 20;
/// Small pages keep a large cluster's listing from taking much memory at once.
const PAGE_SIZE: u32 = 200;
/// The page size for objects that are parsed whole, or that the operator does not own. Each can take a megabyte.
const WHOLE_OBJECTS_AT_ONCE: u32 = 25;

pub struct Clients(Config);

impl Clients {
    pub async fn infer() -> Result<Self, InferConfigError> {
        let mut config = Config::infer().await?;
        // A retry out of sight could land long after the reason for the call has passed.
        config.default_retry = false;
        Ok(Self(config))
    }

    /// Each client has a queue of its own, so urgent work need not wait behind bulk work.
    pub fn client(&self) -> kube::Result<Client> {
        // The deadline starts once a call has a slot.
        let limits = ServiceBuilder::new().concurrency_limit(MAX_IN_FLIGHT).timeout(CALL_TIMEOUT);
        // Not kube's `read_timeout`, whose timer wakes the runtime twice more for every read.
        let silence = ResponseBodyTimeoutLayer::new(READ_TIMEOUT);
        Ok(ClientBuilder::try_from(self.0.clone())?.with_layer(&limits).with_layer(&silence).build())
    }
}

pub fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() }
}

/// What every watch of the operator starts from.
pub fn watch_config() -> watcher::Config {
    watcher::Config::default().timeout(WATCH_SECONDS).page_size(PAGE_SIZE)
}

/// For a watch of whole objects.
pub fn small_pages() -> watcher::Config {
    watch_config().page_size(WHOLE_OBJECTS_AT_ONCE)
}

/// Treats an API error with one of these status codes as success.
pub fn ignore_codes<T>(outcome: kube::Result<T>, codes: &[u16]) -> kube::Result<()> {
    match outcome {
        Err(kube::Error::Api(status)) if codes.contains(&status.code) => Ok(()),
        outcome => outcome.map(drop),
    }
}

/// The part of an error that a person needs.
pub fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        error => root_cause(error),
    }
}

/// An object's resourceVersion as a number, which grows with each write to objects of its kind.
/// 0 if the version is not a number.
pub fn revision(object: &impl kube::Resource) -> u64 {
    object.meta().resource_version.as_ref().and_then(|version| version.parse().ok()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use http::Request;
    use kube::client::Body;
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
        time::{self, Instant},
    };

    use super::*;

    /// How long a client waits for a socket that says this much and no more.
    async fn patience_with(start_of_reply: &str) -> Duration {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let client = Clients(Config::new(url.parse().unwrap())).client().unwrap();
        let mut reply = tokio::spawn(async move { client.send(Request::new(Body::empty())).await });
        let (mut socket, _) = listener.accept().await.unwrap();
        socket.read_u8().await.unwrap();
        socket.write_all(start_of_reply.as_bytes()).await.unwrap();
        let head = if start_of_reply.is_empty() { None } else { Some((&mut reply).await.unwrap().unwrap()) };

        time::pause();
        let began = Instant::now();
        match head {
            Some(head) => assert!(head.into_body().collect_bytes().await.is_err()),
            None => assert!(reply.await.unwrap().is_err()),
        }
        began.elapsed()
    }

    #[tokio::test]
    async fn a_reply_that_never_begins_is_given_up() {
        assert!(patience_with("").await <= CALL_TIMEOUT + Duration::from_secs(1));
    }

    #[tokio::test]
    async fn a_reply_that_falls_silent_is_given_up() {
        let waited = patience_with("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n{").await;
        assert_eq!(waited.as_secs(), READ_TIMEOUT.as_secs());
    }
}
