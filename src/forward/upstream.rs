//! Sends requests to one backend, over connections that are kept for reuse.

use std::{error::Error, io, sync::Arc, time::Instant};

use http::{
    HeaderValue, Request, Response, StatusCode, Uri, Version,
    header::{HOST, TRAILER, TRANSFER_ENCODING},
};
use http_body_util::BodyExt;
use hyper::{
    body::{Body as _, Incoming},
    client::conn::http2,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{sync::Mutex, time::timeout};

use super::{
    Body, MAX_HEAD_BYTES, Replica, STREAM_WINDOW, Stream,
    connection::Connection,
    headers,
    pool::{Pool, PoolLimits, PooledBody},
    query,
    socket::Socket,
};

/// Servers allow at least this many, and any beyond their limit would wait for the others to end.
const MAX_STREAMS: usize = 100;
const GRPC_TRAILERS: &str = "grpc-status, grpc-message, grpc-status-details-bin";

pub trait Dial: Send + Sync {
    fn dial(&self) -> impl Future<Output = io::Result<Box<dyn Stream>>> + Send;

    fn dial_http2(&self) -> impl Future<Output = io::Result<Box<dyn Stream>>> + Send {
        self.dial()
    }

    /// `http` or `https`, for a backend that is spoken to in HTTP/2.
    fn http2_scheme(&self) -> Option<&'static str> {
        None
    }
}

pub enum Failure {
    /// With the request, of which nothing was sent.
    Unreachable(io::Error, Box<Request<Body>>),
    Broken(io::Error),
}

type Reply = Result<Response<Body>, Failure>;

pub struct Upstream<D> {
    pub dialer: D,
    pool: Arc<Pool>,
    multiplexed: Mutex<Option<Multiplexed>>,
}

#[derive(Clone)]
struct Multiplexed {
    sender: http2::SendRequest<Body>,
    /// Each request under way has a copy, so this also counts them.
    opened: Arc<Instant>,
}

impl<D: Dial> Upstream<D> {
    pub fn new(dialer: D, limits: PoolLimits) -> Self {
        Self { dialer, pool: Pool::new(limits).into(), multiplexed: Mutex::default() }
    }

    /// The request has a Host header, and a target that begins with its path.
    ///
    /// The backend may close a kept connection just as the request goes out. The request is then sent on a new
    /// connection, if it was never written or there is a `replica`.
    pub async fn send(&self, mut request: Request<Body>, replica: Option<&Replica>) -> Reply {
        let is_upgrade = headers::is_upgrade(request.headers());
        *request.version_mut() = Version::HTTP_11;
        let mut response = match self.dialer.http2_scheme().filter(|_| !is_upgrade) {
            Some(scheme) => Box::pin(self.send_http2(request, replica, scheme)).await?,
            None => self.send_http1(request, replica).await?,
        };
        let is_upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if is_upgraded && !is_upgrade {
            return Err(broken("it switched protocols unasked"));
        }
        headers::strip(response.headers_mut(), is_upgraded);
        // A backend that speaks HTTP/1.0 must not cost the caller its connection.
        *response.version_mut() = Version::HTTP_11;
        Ok(response)
    }

    pub fn close_idle(&self) {
        self.pool.close_expired();
        if let Ok(mut kept) = self.multiplexed.try_lock() {
            kept.take_if(|connection| connection.opened.elapsed() > self.pool.limits.max_age);
        }
    }

    async fn send_http1(&self, mut request: Request<Body>, replica: Option<&Replica>) -> Reply {
        let is_escaped = query::may_be_escaped(request.uri());
        // A escaped query needs a new connection. That replaces an idle one, so that they do not pile up.
        if let Some(mut connection) = self.pool.take().filter(|_| !is_escaped) {
            match connection.send(request).await {
                Ok(response) => return Ok(self.pooled(response, connection)),
                Err(mut error) => {
                    let again = error.take_message().or_else(|| replica.map(Replica::request));
                    request = again.ok_or_else(|| broken(error.into_error()))?;
                }
            }
        }
        // Boxed, so that the futures of all the requests that reuse a connection stay small.
        Box::pin(self.send_on_new_connection(request, is_escaped)).await
    }

    async fn send_on_new_connection(&self, request: Request<Body>, is_escaped: bool) -> Reply {
        let stream = match self.in_time(self.dialer.dial()).await {
            Ok(stream) => stream,
            Err(error) => return Err(Failure::Unreachable(error, request.into())),
        };
        let mut connection = Connection::open(Socket::new(stream, is_escaped)).await.map_err(broken)?;
        match connection.send(request).await {
            Ok(response) => Ok(self.pooled(response, connection)),
            Err(error) => Err(broken(error.into_error())),
        }
    }

    fn pooled(&self, response: Response<Incoming>, connection: Connection) -> Response<Body> {
        response.map(|body| PooledBody::new(body, connection, self.pool.clone()).boxed_unsync())
    }

    async fn send_http2(&self, mut request: Request<Body>, replica: Option<&Replica>, scheme: &str) -> Reply {
        let mut failed = None;
        loop {
            let Multiplexed { mut sender, opened } = match self.in_time(self.multiplexed(failed.as_ref())).await {
                Ok(connection) => connection,
                Err(error) => return Err(Failure::Unreachable(error, request.into())),
            };
            address_for_http2(&mut request, scheme).map_err(broken)?;
            match sender.try_send_request(request).await {
                Ok(response) => return Ok(from_http2(response, opened)),
                Err(error) if failed.is_some() => return Err(broken(error.into_error())),
                Err(mut error) => {
                    let again = error.take_message().or_else(|| replica.map(Replica::request));
                    request = again.ok_or_else(|| broken(error.into_error()))?;
                    failed = Some(opened);
                }
            }
        }
    }

    async fn multiplexed(&self, failed: Option<&Arc<Instant>>) -> io::Result<Multiplexed> {
        let mut kept = self.multiplexed.lock().await;
        let is_usable = |Multiplexed { sender, opened }: &&Multiplexed| {
            let has_room = opened.elapsed() < self.pool.limits.max_age && Arc::strong_count(opened) <= MAX_STREAMS;
            has_room && !sender.is_closed() && failed.is_none_or(|failed| !Arc::ptr_eq(failed, opened))
        };
        if let Some(connection) = kept.as_ref().filter(is_usable) {
            return Ok(connection.clone());
        }
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.max_header_list_size(MAX_HEAD_BYTES as u32).max_send_buf_size(STREAM_WINDOW as usize);
        builder.initial_stream_window_size(STREAM_WINDOW);
        builder.initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32);
        let handshake = builder.handshake(TokioIo::new(self.dialer.dial_http2().await?));
        let (sender, driver) = handshake.await.map_err(io::Error::other)?;
        tokio::spawn(driver);
        Ok(kept.insert(Multiplexed { sender, opened: Instant::now().into() }).clone())
    }

    async fn in_time<T>(&self, connecting: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        timeout(self.pool.limits.connect_timeout, connecting).await?
    }
}

fn broken(error: impl Into<Box<dyn Error + Send + Sync>>) -> Failure {
    Failure::Broken(io::Error::other(error))
}

/// Moves the Host header into the target. A request that has been here before stays as it is.
fn address_for_http2(request: &mut Request<Body>, scheme: &str) -> http::Result<()> {
    let Some(host) = request.headers_mut().remove(HOST) else { return Ok(()) };
    let target = query::encoded(request.uri().path_and_query().map_or("/", |target| target.as_str()));
    *request.uri_mut() = Uri::builder().scheme(scheme).authority(host.as_bytes()).path_and_query(&*target).build()?;
    request.headers_mut().remove(TRANSFER_ENCODING);
    Ok(())
}

/// The body keeps `stream`, by which the connection counts its requests.
fn from_http2(mut response: Response<Incoming>, stream: Arc<Instant>) -> Response<Body> {
    // hyper passes to HTTP/1 only the trailers that were announced, and gRPC announces none.
    if headers::is_grpc(response.headers()) && !response.body().is_end_stream() {
        response.headers_mut().entry(TRAILER).or_insert(HeaderValue::from_static(GRPC_TRAILERS));
    }
    let into_io_error = move |error: hyper::Error| {
        let _counted = &stream;
        io::Error::other(error)
    };
    response.map(|body| body.map_err(into_io_error).boxed_unsync())
}
