//! Connections to one backend, kept for reuse.

use std::{
    collections::VecDeque,
    error::Error,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{
    HeaderValue, Request, Response, StatusCode, Uri, Version,
    header::{CONTENT_TYPE, HOST, TRAILER, TRANSFER_ENCODING},
};
use http_body_util::BodyExt;
use hyper::{
    body::{Body as HttpBody, Frame, Incoming, SizeHint},
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{Body, MAX_HEAD_BYTES, MAX_HEADERS, STREAM_WINDOW, Stream, headers, query, socket::Socket};

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const MAX_IDLE: usize = 128;
/// Node and uvicorn close a connection after five idle seconds. A POST must not race that.
const IDLE_LIMIT: Duration = Duration::from_secs(4);
/// A Service balances connections and not requests, so a new pod gets its share only as old ones end.
const MAX_AGE: Duration = Duration::from_secs(30);
/// Servers allow at least this many, and any beyond their limit would wait for the others to end.
const MAX_STREAMS: usize = 100;
const GRPC_TRAILERS: &str = "grpc-status, grpc-message, grpc-status-details-bin";

pub trait Dial: Send + Sync {
    fn dial(&self) -> impl Future<Output = io::Result<Box<dyn Stream>>> + Send;

    fn dial_http2(&self) -> impl Future<Output = io::Result<Box<dyn Stream>>> + Send {
        self.dial()
    }

    /// In place of the usual one.
    fn limit(&self) -> Option<Duration> {
        None
    }

    /// How long an idle connection is kept, and how many are, in place of the usual limits.
    fn idle_limits(&self) -> (Option<Duration>, Option<usize>) {
        (None, None)
    }

    /// `http` or `https`, for a backend that is spoken to in HTTP/2.
    fn http2_scheme(&self) -> Option<&'static str> {
        None
    }
}

pub enum Failure {
    /// With the body, of which nothing was read.
    Unreachable(io::Error, Body),
    Broken(io::Error),
}

pub struct Upstream<D> {
    pub dialer: D,
    /// With the time at which each fell idle, oldest first.
    idle: Arc<Idle>,
    multiplexed: tokio::sync::Mutex<Option<Multiplexed>>,
}

type Idle = Mutex<VecDeque<(Connection, Instant)>>;

/// Dropping it closes it.
struct Connection {
    sender: http1::SendRequest<Body>,
    opened: Instant,
}

#[derive(Clone)]
struct Multiplexed {
    sender: http2::SendRequest<Body>,
    /// Each request in hand has a copy, so it also counts them.
    opened: Arc<Instant>,
}

impl<D: Dial> Upstream<D> {
    pub fn new(dialer: D) -> Self {
        Self { dialer, idle: Arc::default(), multiplexed: Default::default() }
    }

    /// The request has a Host header, and a target that begins with its path.
    pub async fn send(&self, mut request: Request<Body>) -> Result<Response<Body>, Failure> {
        let is_upgrade = headers::is_upgrade(request.headers());
        *request.version_mut() = Version::HTTP_11;
        let response = match self.dialer.http2_scheme().filter(|_| !is_upgrade) {
            Some(scheme) => Box::pin(self.send_http2(request, scheme)).await?,
            None => self.send_http1(request).await?,
        };
        if response.status() == StatusCode::SWITCHING_PROTOCOLS && !is_upgrade {
            return Err(broken("it switched protocols unasked"));
        }
        Ok(response)
    }

    pub fn close_idle(&self) {
        let (mut idle, limit) = (self.idle.lock(), self.dialer.idle_limits().0.unwrap_or(IDLE_LIMIT));
        while idle.pop_front_if(|(it, since)| it.sender.is_closed() || since.elapsed() > limit).is_some() {}
    }

    async fn send_http1(&self, mut request: Request<Body>) -> Result<Response<Body>, Failure> {
        let is_shielded = query::may_be_shielded(request.uri());
        // A shielded query needs a new connection. That replaces an idle one, so that they do not pile up.
        if let Some(mut connection) = self.take_idle().filter(|_| !is_shielded) {
            // The backend may be closing this connection right now. Then the request goes on a new
            // one, if it was never written or is safe to repeat.
            let spare = spare(&request);
            match connection.sender.try_send_request(request).await {
                Ok(response) => return Ok(self.reply(response, Some(connection), None)),
                Err(mut error) => request = error.take_message().or(spare).ok_or_else(|| broken(error.into_error()))?,
            }
        }

        // Boxed, so that the futures of all the requests that reuse a connection stay small.
        let stream = match Box::pin(timeout(self.dialer.limit().unwrap_or(CONNECT_LIMIT), self.dialer.dial()))
            .await
            .map_err(Into::into)
            .flatten()
        {
            Ok(stream) => stream,
            Err(error) => return Err(Failure::Unreachable(error, request.into_body())),
        };
        let mut builder = http1::Builder::new();
        // Title case is what cloudflared sends, and what hand-written servers look for.
        builder.title_case_headers(true).max_headers(MAX_HEADERS).max_buf_size(MAX_HEAD_BYTES);
        // As Go does, and so cloudflared.
        builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
        builder.ignore_invalid_headers_in_responses(true);
        let handshake = builder.handshake(TokioIo::new(Socket::new(stream, is_shielded)));
        let (mut sender, driver) = Box::pin(handshake).await.map_err(broken)?;
        tokio::spawn(driver.with_upgrades());
        let response = sender.send_request(request).await.map_err(broken)?;
        Ok(self.reply(response, Some(Connection { sender, opened: Instant::now() }), None))
    }

    async fn send_http2(&self, mut request: Request<Body>, scheme: &str) -> Result<Response<Body>, Failure> {
        let host = request.headers_mut().remove(HOST);
        let target = query::encoded(request.uri().path_and_query().map_or("/", |target| target.as_str()));
        let uri = Uri::builder().scheme(scheme).authority(host.as_ref().map_or(&[][..], |host| host.as_bytes()));
        *request.uri_mut() = uri.path_and_query(&*target).build().map_err(broken)?;
        request.headers_mut().remove(TRANSFER_ENCODING);

        // The backend may have said that it is going away. Then the request gets one more try, as in HTTP/1.
        let mut failed = None;
        loop {
            let connected =
                timeout(self.dialer.limit().unwrap_or(CONNECT_LIMIT), self.multiplexed(failed.as_ref())).await;
            let Multiplexed { mut sender, opened } = match connected.map_err(Into::into).flatten() {
                Ok(connection) => connection,
                Err(error) => return Err(Failure::Unreachable(error, request.into_body())),
            };
            let spare = spare(&request);
            match sender.try_send_request(request).await {
                Ok(response) => return Ok(self.reply(announce_trailers(response), None, Some(opened))),
                Err(mut error) => {
                    let again = error.take_message().or(spare).filter(|_| failed.is_none());
                    (request, failed) = (again.ok_or_else(|| broken(error.into_error()))?, Some(opened));
                }
            }
        }
    }

    async fn multiplexed(&self, failed: Option<&Arc<Instant>>) -> io::Result<Multiplexed> {
        let mut kept = self.multiplexed.lock().await;
        let is_usable = |Multiplexed { sender, opened }: &&Multiplexed| {
            let has_room = opened.elapsed() < MAX_AGE && Arc::strong_count(opened) <= MAX_STREAMS;
            has_room && !sender.is_closed() && failed.is_none_or(|failed| !Arc::ptr_eq(failed, opened))
        };
        if let Some(connection) = kept.as_ref().filter(is_usable) {
            return Ok(connection.clone());
        }
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.max_header_list_size(MAX_HEAD_BYTES as u32).initial_stream_window_size(STREAM_WINDOW);
        builder.initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32);
        let handshake = builder.handshake(TokioIo::new(self.dialer.dial_http2().await?));
        let (sender, driver) = handshake.await.map_err(io::Error::other)?;
        tokio::spawn(driver);
        Ok(kept.insert(Multiplexed { sender, opened: Instant::now().into() }).clone())
    }

    fn take_idle(&self) -> Option<Connection> {
        self.close_idle();
        let mut idle = self.idle.lock();
        // One that is not ready has closed, or is still sending a body that was answered early.
        let newest = idle.iter().rposition(|(connection, _)| connection.sender.is_ready())?;
        idle.remove(newest).map(|(connection, _)| connection)
    }

    fn reply(
        &self,
        mut response: Response<Incoming>,
        connection: Option<Connection>,
        stream: Option<Arc<Instant>>,
    ) -> Response<Body> {
        let is_upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        headers::strip(response.headers_mut(), is_upgraded);
        // A backend that speaks HTTP/1.0 must not cost the caller its connection.
        *response.version_mut() = Version::HTTP_11;
        let connection = connection.filter(|it| !is_upgraded && it.opened.elapsed() < MAX_AGE);
        let max_idle = self.dialer.idle_limits().1.unwrap_or(MAX_IDLE);
        response.map(|body| {
            Reply { body, connection, idle: self.idle.clone(), max_idle, has_ended: false, _stream: stream }
                .boxed_unsync()
        })
    }
}

fn broken(error: impl Into<Box<dyn Error + Send + Sync>>) -> Failure {
    Failure::Broken(io::Error::other(error))
}

/// hyper passes to HTTP/1 only the trailers that were announced, and gRPC announces none.
fn announce_trailers(mut response: Response<Incoming>) -> Response<Incoming> {
    let is_grpc = response.headers().get(CONTENT_TYPE).is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"));
    if is_grpc && !response.body().is_end_stream() {
        response.headers_mut().entry(TRAILER).or_insert(HeaderValue::from_static(GRPC_TRAILERS));
    }
    response
}

/// A copy of the request, if sending it twice can do no harm.
fn spare(request: &Request<Body>) -> Option<Request<Body>> {
    (request.method().is_safe() && request.body().is_end_stream()).then(|| {
        let mut spare = Request::new(Body::default());
        spare.method_mut().clone_from(request.method());
        spare.uri_mut().clone_from(request.uri());
        spare.headers_mut().clone_from(request.headers());
        spare
    })
}

/// A response's body. Its end frees the connection for another request.
struct Reply {
    body: Incoming,
    connection: Option<Connection>,
    idle: Arc<Idle>,
    max_idle: usize,
    has_ended: bool,
    _stream: Option<Arc<Instant>>,
}

impl HttpBody for Reply {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, io::Error>>> {
        let next = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose();
        self.has_ended = next.as_ref().is_ok_and(|frame| frame.as_ref().is_none_or(Frame::is_trailers));
        Poll::Ready(next.map_err(io::Error::other).transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        // Closing the connection is how the backend learns that its visitor has left.
        if let Some(connection) = self.connection.take().filter(|_| self.has_ended || self.body.is_end_stream()) {
            let mut idle = self.idle.lock();
            if idle.len() >= self.max_idle {
                idle.pop_front();
            }
            idle.push_back((connection, Instant::now()));
        }
    }
}
