//! One connection from a caller, in HTTP/1 or HTTP/2.

use std::{
    convert::Infallible,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::{
    body::{Body as HttpBody, Frame, Incoming, SizeHint},
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use tokio::{
    runtime::Handle,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Body, MAX_HEAD_BYTES, MAX_HEADERS, STREAM_WINDOW, Stream, headers,
    lenient::{Lenient, Progress},
};

/// For the next request's head to arrive. Longer than cloudflared keeps an idle connection.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// How long a body that was answered early is still read. To close at once would reset the
/// connection, and the caller might never see the answer.
const LINGER: Duration = Duration::from_secs(5);
const MAX_STREAMS: u32 = 256;
const NOT_IN_A_PATH: &AsciiSet = &CONTROLS.add(b'<').add(b'>').add(b'`').add(b'#');

/// A request that was refused before it could be handed on, as far as it could be read.
pub struct Unread {
    pub method: Method,
    pub path: String,
    pub status: StatusCode,
    pub why: String,
}

impl Unread {
    fn new(error: &hyper::Error, line: &[u8]) -> Self {
        let mut words = line.split(|byte| b" ?\r\n".contains(byte));
        let method = words.next().and_then(|word| Method::from_bytes(word).ok()).unwrap_or_default();
        let path = words.next().filter(|word| word.starts_with(b"/")).unwrap_or(b"/");
        let why = error.to_string();
        let status = match error.is_parse_too_large() {
            true if why.contains("URI") => StatusCode::URI_TOO_LONG,
            true => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            false => StatusCode::BAD_REQUEST,
        };
        Self { method, path: percent_encode(path, NOT_IN_A_PATH).to_string(), status, why }
    }
}

/// Hands each request to `answer`, less its hop-by-hop headers. After `closing`, it ends with the
/// requests in hand.
pub async fn serve<A, F>(io: impl Stream, closing: CancellationToken, answer: A) -> Option<Unread>
where
    A: Fn(Request<Body>) -> F,
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let progress = Arc::new(Progress::default());
    let service = service_fn(|mut request: Request<Incoming>| {
        let (number, progress) = (progress.begin(), progress.clone());
        headers::prepare_request(request.headers_mut());
        // What follows an upgrade, or any request of HTTP/2, is no request line.
        let is_upgrade = headers::is_upgrade(request.headers());
        let is_followed = request.version() == Version::HTTP_11 && !is_upgrade;
        let was_bare = is_upgrade && request.body().is_end_stream();
        let reply = answer(request.map(|body| Inbound::boxed(body, is_followed.then(|| (progress.clone(), number)))));
        async move {
            let response = reply.await;
            if was_bare && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                progress.end(number);
            }
            Ok::<Response<Body>, Infallible>(response)
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    let mut http1 = builder.http1();
    http1.auto_date_header(false).max_headers(MAX_HEADERS).max_buf_size(MAX_HEAD_BYTES);
    http1.timer(TokioTimer::new()).header_read_timeout(IDLE_LIMIT);
    let mut http2 = builder.http2();
    http2.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEAD_BYTES as u32);
    http2.max_send_buf_size(STREAM_WINDOW as usize);
    http2.initial_stream_window_size(STREAM_WINDOW).initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS);

    let io = TokioIo::new(Lenient::new(io, progress.clone()));
    let mut connection = pin!(builder.serve_connection_with_upgrades(io, service));
    // A connection that breaks is the concern of the request that it broke.
    tokio::select! {
        outcome = &mut connection => {
            let error = outcome.err()?.downcast::<hyper::Error>().ok().filter(|error| error.is_parse())?;
            return Some(Unread::new(&error, &progress.pending_line()));
        }
        () = closing.cancelled() => {}
        () = until_idle(&progress) => {}
    }
    connection.as_mut().graceful_shutdown();
    connection.await.ok();
    None
}

/// hyper's own limit covers HTTP/1, but neither HTTP/2 nor a caller that never says which it speaks.
async fn until_idle(progress: &Progress) {
    let mut seen = None;
    while seen.replace(progress.begun()) != Some(progress.begun()) || progress.is_http1() {
        sleep(IDLE_LIMIT).await;
    }
}

/// A request's body, which tells its connection when it has been read.
struct Inbound {
    /// None once it has ended.
    rest: Option<Incoming>,
    of: Option<(Arc<Progress>, u64)>,
    is_lingering: bool,
}

impl Inbound {
    fn boxed(body: Incoming, of: Option<(Arc<Progress>, u64)>) -> Body {
        let mut inbound = Self { rest: Some(body), of, is_lingering: false };
        if inbound.is_end_stream() {
            inbound.end();
        }
        inbound.boxed_unsync()
    }

    fn end(&mut self) {
        self.rest = None;
        if let Some((progress, number)) = self.of.take() {
            progress.end(number);
        }
    }
}

impl HttpBody for Inbound {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, io::Error>>> {
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let next = ready!(Pin::new(&mut *rest).poll_frame(cx)).transpose();
        match &next {
            Ok(Some(frame)) if frame.is_data() && !rest.is_end_stream() => {}
            Ok(_) => self.end(),
            Err(_) => self.of = None,
        }
        Poll::Ready(next.map_err(io::Error::other).transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.rest.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.rest.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        if let Some(runtime) = Handle::try_current().ok().filter(|_| self.of.is_some() && !self.is_lingering) {
            let mut rest = Self { rest: self.rest.take(), of: self.of.take(), is_lingering: true };
            runtime.spawn(timeout(LINGER, async move { while let Some(Ok(_)) = rest.frame().await {} }));
        }
    }
}
