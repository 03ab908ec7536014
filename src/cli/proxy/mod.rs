//! The plugin's reverse proxy, between cloudflared and the user's local apps. It records traffic,
//! checks passwords, and translates hostnames.
//!
//! Each public hostname has a listener of its own, and `site` is always the index of such a hostname.
//! Several apps may share a hostname, at different paths.

mod admission;
mod advice;
mod app;
mod cors;
mod exchange;
mod folder;
mod guard;
mod headers;
mod pass;
mod refusal;
mod tapped;
#[cfg(test)]
mod tests;
mod translation;

use std::{convert::identity, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use http::{Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use self::refusal::Refusal;
pub use self::{
    app::{App, Settings},
    guard::Guard,
    headers::{Changes, HeaderChanges},
};
use super::{
    session::Session,
    traffic::{CaptureId, OpenConnection, Recording, Traffic},
};
use crate::{
    forward::{self, Body, Dial, MalformedRequest, Upgrade},
    net::{BoundedListener, Slot},
    resource::Scheme,
};

/// For each hostname.
const MAX_CONNECTIONS: usize = 4096;
const MAX_BUFFERED_BYTES: usize = 128 << 20;
/// A replay has no visitor to hang up on an endless response.
const REPLAY_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Proxy {
    /// Each app with the index of its hostname, in the same order as `session.forwards`.
    apps: Vec<(usize, App)>,
    session: Arc<Session>,
    traffic: Arc<Traffic>,
    /// One permit for each byte of the uploads that are buffered in memory.
    buffers: Arc<Semaphore>,
}

/// Keeps a connection from cloudflared counted. After an upgrade it outlives the HTTP exchange.
struct ConnectionGuard {
    _counted: OpenConnection,
    _slot: Slot,
}

impl Proxy {
    pub fn new(apps: Vec<(usize, App)>, session: Arc<Session>, traffic: Arc<Traffic>) -> Arc<Self> {
        Arc::new(Self { apps, session, traffic, buffers: Semaphore::new(MAX_BUFFERED_BYTES).into() })
    }

    pub fn traffic(&self) -> &Arc<Traffic> {
        &self.traffic
    }

    pub fn app(&self, index: usize) -> &App {
        &self.apps[index].1
    }

    /// The apps of one hostname with their indices, the longest path first.
    fn apps_at(&self, site: usize) -> impl Iterator<Item = (usize, &App)> + Clone {
        self.apps
            .iter()
            .enumerate()
            .filter(move |(_, (app_site, _))| *app_site == site)
            .map(|(index, (_, app))| (index, app))
    }

    /// Probes each app once at the start, and again only while that app is down.
    pub async fn watch_apps(self: Arc<Self>) {
        let watch = async |(index, (_, app)): (usize, &(usize, App))| {
            self.session.set_listening(index, app.is_listening().await);
            loop {
                sleep(PROBE_INTERVAL).await;
                app.upstream.close_idle();
                if self.session.forwards[index].is_down() && app.is_listening().await {
                    self.session.set_listening(index, true);
                }
            }
        };
        join_all(self.apps.iter().enumerate().map(watch).collect::<Vec<_>>()).await;
    }

    /// Probes the apps that are thought to be up. Only plain HTTP apps, since other servers log an empty connection.
    pub async fn probe_apps(&self) {
        let probe = async |(index, (_, app)): (usize, &(usize, App))| {
            if app.settings.target.scheme() == Scheme::Http && !self.session.forwards[index].is_down() {
                self.session.set_listening(index, app.is_listening().await);
            }
        };
        join_all(self.apps.iter().enumerate().map(probe).collect::<Vec<_>>()).await;
    }

    /// Accepts cloudflared's connections for one hostname.
    pub async fn serve(self: Arc<Self>, site: usize, listener: TcpListener) {
        let listener = BoundedListener::new(listener, MAX_CONNECTIONS);
        let stream_app = self.apps_at(site).find(|(_, app)| app.settings.target.is_stream()).map(|(index, _)| index);
        loop {
            let (stream, slot) = listener.accept().await;
            let connection = Arc::new(ConnectionGuard { _counted: self.traffic.connection(), _slot: slot });
            match stream_app {
                Some(index) => tokio::spawn(self.clone().relay_tcp(index, stream, connection)),
                None => tokio::spawn(self.clone().serve_http(site, stream, connection)),
            };
        }
    }

    /// Sends a request to an app unchanged, in the background. Returns the id of the new capture.
    pub fn replay(self: &Arc<Self>, index: usize, request: Request<Bytes>, original: CaptureId) -> Option<CaptureId> {
        let (head, body) = request.map(forward::full).into_parts();
        let recording = Recording::start(&self.traffic, &head, &body, Some(index), Some(original));
        let id = recording.id();
        let proxy = self.clone();
        tokio::spawn(timeout(REPLAY_TIMEOUT, async move {
            let mut body = proxy.exchange(index, Request::from_parts(head, body), recording).await.into_body();
            while let Some(Ok(_)) = body.frame().await {}
        }));
        id
    }

    async fn serve_http(self: Arc<Self>, site: usize, stream: TcpStream, connection: Arc<ConnectionGuard>) {
        let answer = |mut request: Request<Body>| {
            let proxy = self.clone();
            let connection = connection.clone();
            let upgrade = Upgrade::asked_by(&mut request);
            async move {
                let mut response = proxy.answer(site, request).await;
                if let Some(upgrade) = upgrade.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
                    let relay = upgrade.relay(&mut response, identity);
                    tokio::spawn(async move {
                        relay.await;
                        drop(connection);
                    });
                }
                response
            }
        };
        if let Some(MalformedRequest { method, path, status, why }) =
            forward::serve(stream, CancellationToken::new(), answer).await
        {
            let request = Request::builder().method(method).uri(path).body(()).unwrap_or_default();
            self.record_without_exchange(
                request,
                Some(Refusal { status, why: format!("The proxy could not read this request: {why}.") }),
            );
        }
    }

    /// Relays a tcp or ssh connection to the app. Like a WebSocket, it is recorded as soon as it connects.
    async fn relay_tcp(self: Arc<Self>, index: usize, mut stream: TcpStream, _connection: Arc<ConnectionGuard>) {
        let app = self.app(index);
        let dialled = timeout(CONNECT_TIMEOUT, app.upstream.dialer.dial()).await.map_err(Into::into).flatten();
        self.session.set_listening(index, dialled.is_ok());
        let request =
            Request::builder().method(Method::from_bytes(b"TCP").unwrap_or_default()).body(()).unwrap_or_default();
        let refusal = dialled.as_ref().err().map(|error| Refusal::unreachable(&app.settings.target, error));
        self.record_without_exchange(request, refusal);
        if let Ok(mut upstream) = dialled {
            stream.set_nodelay(true).ok();
            copy_bidirectional(&mut stream, &mut upstream).await.ok();
        }
    }

    /// Records a TCP connection or an unreadable request. With no refusal, the status is 101.
    fn record_without_exchange(&self, request: Request<()>, refusal: Option<Refusal>) {
        let mut recording = Recording::start(&self.traffic, &request.into_parts().0, &Body::default(), None, None);
        let mut response = Response::new(Body::default());
        *response.status_mut() = refusal.as_ref().map_or(StatusCode::SWITCHING_PROTOCOLS, |refusal| refusal.status);
        recording.response(&response);
        if let Some(refusal) = refusal {
            recording.fail(refusal.why.replace('\n', " "));
        }
    }
}
