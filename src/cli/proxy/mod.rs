//! The reverse proxy between cloudflared and the app. It exists to see the traffic.

mod app;
mod bad_gateway;
mod headers;
mod tapped;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Limited};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::sync::CancellationToken;

use self::app::{App, AppError};
use super::traffic::{CaptureId, Message, OpenConnection, Recording, Traffic};
use crate::{
    forward::{self, Body, Dial, Failure, Upgrade, Upstream},
    net::{Doorway, Slot},
};

const MAX_CONNECTIONS: usize = 4096;
/// A replay has no visitor to hang up on an endless response.
const REPLAY_LIMIT: Duration = Duration::from_secs(60);
/// For the body of a request that has nowhere to go.
const DRAIN_LIMIT: Duration = Duration::from_secs(2);
const PROBE_LIMIT: Duration = Duration::from_secs(10);
const TIDY_EVERY: Duration = Duration::from_secs(2);

pub struct Proxy {
    app: Upstream<App>,
    changes: Changes,
    traffic: Arc<Traffic>,
}

/// What the proxy does to the messages that it passes.
#[derive(Default)]
pub struct Changes {
    /// Replaces the visitor's Host header.
    pub host: Option<HeaderValue>,
    pub forbids_caching: bool,
}

/// A connection from cloudflared. After an upgrade it outlives the HTTP exchange.
struct Visitor {
    _counted: OpenConnection,
    _slot: Slot,
}

impl Proxy {
    pub fn new(app_port: u16, changes: Changes, traffic: Arc<Traffic>) -> Arc<Self> {
        Arc::new(Self { app: Upstream::new(App { port: app_port }), changes, traffic })
    }

    pub fn traffic(&self) -> &Arc<Traffic> {
        &self.traffic
    }

    pub fn app_port(&self) -> u16 {
        self.app.dialer.port
    }

    pub async fn is_app_listening(&self) -> bool {
        matches!(timeout(PROBE_LIMIT, self.app.dialer.dial()).await, Ok(Ok(_)))
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let doorway = Doorway::new(listener, MAX_CONNECTIONS);
        loop {
            let Ok((stream, slot)) = timeout(TIDY_EVERY, doorway.accept()).await else {
                self.app.close_idle();
                continue;
            };
            let (proxy, visitor) =
                (self.clone(), Arc::new(Visitor { _counted: self.traffic.connection(), _slot: slot }));
            let answer = move |request| proxy.clone().forward(request, visitor.clone());
            tokio::spawn(forward::serve(stream, CancellationToken::new(), answer));
        }
    }

    /// Sends a request to the app as it is, and lets the response run into a new capture.
    pub fn replay(self: &Arc<Self>, request: Request<Bytes>, original: CaptureId) -> Option<CaptureId> {
        let request = request.map(forward::full);
        let recording = Recording::start(&self.traffic, &request, Some(original));
        let (id, proxy) = (recording.id(), self.clone());
        tokio::spawn(timeout(REPLAY_LIMIT, async move {
            let mut body = proxy.exchange(request, recording).await.into_body();
            while let Some(Ok(_)) = body.frame().await {}
        }));
        id
    }

    async fn forward(self: Arc<Self>, mut request: Request<Body>, visitor: Arc<Visitor>) -> Response<Body> {
        let upgrade = Upgrade::asked_by(&mut request);
        if let Some(host) = &self.changes.host {
            headers::replace_host(request.headers_mut(), host);
        }

        let recording = Recording::start(&self.traffic, &request, None);
        let mut response = self.exchange(request, recording).await;
        if self.changes.forbids_caching {
            forward::headers::forbid_edge_caching(response.headers_mut());
        }
        if let Some(upgrade) = upgrade {
            upgrade.complete(&mut response, visitor);
        }
        response
    }

    async fn exchange(&self, request: Request<Body>, mut recording: Recording) -> Response<Body> {
        let response = match self.app.send(request.map(|body| tapped::request(body, &recording))).await {
            Ok(response) => response,
            Err(failure) => {
                let error = Box::pin(self.explain(failure)).await;
                recording.fail(error.to_string());
                bad_gateway::page(&error)
            }
        };
        recording.response(&response);
        response.map(|body| tapped::response(body, recording))
    }

    async fn explain(&self, failure: Failure) -> AppError {
        match failure {
            Failure::Broken(error) => AppError::Broken(self.app_port(), error),
            Failure::Unreachable(error, body) => {
                // A webhook that found the app down is the one most worth replaying, so it is captured.
                timeout(DRAIN_LIMIT, Limited::new(body, Message::MAX_BODY_BYTES).collect()).await.ok();
                AppError::Down(self.app_port(), error)
            }
        }
    }
}
