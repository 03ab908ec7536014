//! The reverse proxy between cloudflared and the apps. It sees the traffic, guards it, and translates names.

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
    forward::{self, Body, Dial, Unread, Upgrade},
    net::{BoundedListener, Slot},
    resource::Scheme,
};

/// For each hostname.
const MAX_CONNECTIONS: usize = 4096;
const MAX_BUFFERED_BYTES: usize = 128 << 20;
/// A replay has no visitor to hang up on an endless response.
const REPLAY_LIMIT: Duration = Duration::from_secs(60);
const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Proxy {
    /// Each with the index of its site, in the order of the session's forwards.
    apps: Vec<(usize, App)>,
    session: Arc<Session>,
    traffic: Arc<Traffic>,
    /// One permit for each byte of the uploads that are held.
    buffers: Arc<Semaphore>,
}

/// A connection from cloudflared. After an upgrade it outlives the HTTP exchange.
struct Visitor {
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

    /// The longest path first.
    fn apps_at(&self, site: usize) -> impl Iterator<Item = (usize, &App)> + Clone {
        self.apps.iter().enumerate().filter(move |(_, (own, _))| *own == site).map(|(index, (_, app))| (index, app))
    }

    /// Tries each app at the start, and then for as long as it is down. One that is up is not disturbed.
    pub async fn watch_apps(self: Arc<Self>) {
        let watch = async |(index, (_, app)): (usize, &(usize, App))| {
            self.session.set_listening(index, app.is_listening().await);
            loop {
                sleep(LOOK_EVERY).await;
                app.upstream.close_idle();
                if self.session.forwards[index].is_down() && app.is_listening().await {
                    self.session.set_listening(index, true);
                }
            }
        };
        join_all(self.apps.iter().enumerate().map(watch).collect::<Vec<_>>()).await;
    }

    /// Tries the apps that are thought to be up. Only plain HTTP, since other servers log a connection that says nothing.
    pub async fn probe_apps(&self) {
        let probe = async |(index, (_, app)): (usize, &(usize, App))| {
            if app.settings.target.scheme() == Scheme::Http && !self.session.forwards[index].is_down() {
                self.session.set_listening(index, app.is_listening().await);
            }
        };
        join_all(self.apps.iter().enumerate().map(probe).collect::<Vec<_>>()).await;
    }

    pub async fn serve(self: Arc<Self>, site: usize, listener: TcpListener) {
        let listener = BoundedListener::new(listener, MAX_CONNECTIONS);
        let relayed = self.apps_at(site).find(|(_, app)| app.settings.target.is_stream()).map(|(index, _)| index);
        loop {
            let (stream, slot) = listener.accept().await;
            let visitor = Arc::new(Visitor { _counted: self.traffic.connection(), _slot: slot });
            match relayed {
                Some(index) => tokio::spawn(self.clone().relay(index, stream, visitor)),
                None => tokio::spawn(self.clone().attend(site, stream, visitor)),
            };
        }
    }

    /// Sends a request to an app as it is, and lets the response run into a new capture.
    pub fn replay(self: &Arc<Self>, index: usize, request: Request<Bytes>, original: CaptureId) -> Option<CaptureId> {
        let (head, body) = request.map(forward::full).into_parts();
        let recording = Recording::start(&self.traffic, &head, &body, Some(index), Some(original));
        let (id, proxy) = (recording.id(), self.clone());
        tokio::spawn(timeout(REPLAY_LIMIT, async move {
            let mut body = proxy.exchange(index, Request::from_parts(head, body), recording).await.into_body();
            while let Some(Ok(_)) = body.frame().await {}
        }));
        id
    }

    async fn attend(self: Arc<Self>, site: usize, stream: TcpStream, visitor: Arc<Visitor>) {
        let answer = |mut request: Request<Body>| {
            let (proxy, visitor, upgrade) = (self.clone(), visitor.clone(), Upgrade::asked_by(&mut request));
            async move {
                let mut response = proxy.answer(site, request).await;
                if let Some(upgrade) = upgrade.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
                    let relay = upgrade.relay(&mut response, identity);
                    tokio::spawn(async move {
                        relay.await;
                        drop(visitor);
                    });
                }
                response
            }
        };
        if let Some(Unread { method, path, status, why }) =
            forward::serve(stream, CancellationToken::new(), answer).await
        {
            let request = Request::builder().method(method).uri(path).body(()).unwrap_or_default();
            self.note(request, Err(Refusal { status, why: format!("The proxy could not read this request: {why}.") }));
        }
    }

    /// Joins a tcp or ssh visitor to the app. It is listed as a WebSocket is: when it has connected.
    async fn relay(self: Arc<Self>, index: usize, mut stream: TcpStream, _visitor: Arc<Visitor>) {
        let app = self.app(index);
        let dialled = timeout(CONNECT_LIMIT, app.upstream.dialer.dial()).await.map_err(Into::into).flatten();
        self.session.set_listening(index, dialled.is_ok());
        let request =
            Request::builder().method(Method::from_bytes(b"TCP").unwrap_or_default()).body(()).unwrap_or_default();
        let outcome = dialled.as_ref().map(drop).map_err(|error| Refusal::unreachable(&app.settings.target, error));
        self.note(request, outcome);
        if let Ok(mut other) = dialled {
            stream.set_nodelay(true).ok();
            copy_bidirectional(&mut stream, &mut other).await.ok();
        }
    }

    /// Lists something that has no HTTP exchange.
    fn note(&self, request: Request<()>, outcome: Result<(), Refusal>) {
        let mut recording = Recording::start(&self.traffic, &request.into_parts().0, &Body::default(), None, None);
        let mut response = Response::new(Body::default());
        *response.status_mut() =
            outcome.as_ref().map_or_else(|refusal| refusal.status, |()| StatusCode::SWITCHING_PROTOCOLS);
        recording.response(&response);
        outcome.err().into_iter().for_each(|refusal| recording.fail(refusal.why.replace('\n', " ")));
    }
}
