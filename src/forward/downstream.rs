//! Serves one connection from a caller, in HTTP/1 or HTTP/2.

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

/// How long to wait for the next request's head. Longer than cloudflared keeps an idle connection.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// How long a request's body is still drained after an early response. Closing at once would reset the connection, and
/// the caller might never see the response.
const LINGER: Duration = Duration::from_secs(5);
const MAX_STREAMS: u32 = 256;
const NOT_IN_A_PATH: &AsciiSet = &CONTROLS.add(b'<').add(b'>').add(b'`').add(b'#');

/// A request whose head hyper could not parse. The method and the path are a best guess.
pub struct MalformedRequest {
    pub method: Method,
    pub path: String,
    pub status: StatusCode,
    pub why: String,
}

impl MalformedRequest {
    fn new(error: &hyper::Error, request_line: &[u8]) -> Self {
        let mut words = request_line.split(|byte| b" ?\r\n".contains(byte));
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

/// Hands each request to `answer`, without its hop-by-hop headers. Once `closing` is cancelled, the requests in flight
/// finish and the connection ends. Returns the malformed request that ended the connection, if there was one.
pub async fn serve<A, F>(io: impl Stream, closing: CancellationToken, answer: A) -> Option<MalformedRequest>
where
    A: Fn(Request<Body>) -> F,
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let progress = Arc::new(Progress::default());
    let service = service_fn(|mut request: Request<Incoming>| {
        let number = progress.begin();
        let progress = progress.clone();
        headers::prepare_request(request.headers_mut());
        // No request line follows an upgrade, or any request in HTTP/2.
        let is_upgrade = headers::is_upgrade(request.headers());
        let expects_next_line = request.version() == Version::HTTP_11 && !is_upgrade;
        let is_bodiless_upgrade = is_upgrade && request.body().is_end_stream();
        let end_signal = expects_next_line.then(|| EndSignal { progress: progress.clone(), request_number: number });
        let reply = answer(request.map(|body| RequestBody::boxed(body, end_signal)));
        async move {
            let response = reply.await;
            // After a declined upgrade, the connection goes on in HTTP/1.
            if is_bodiless_upgrade && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                progress.end(number);
            }
            Ok::<Response<Body>, Infallible>(response)
        }
    });

    let builder = connection_builder();
    let io = TokioIo::new(Lenient::new(io, progress.clone()));
    let mut connection = pin!(builder.serve_connection_with_upgrades(io, service));
    tokio::select! {
        result = &mut connection => {
            // Any error but a parse error is reported by the request that it interrupted.
            let error = result.err()?.downcast::<hyper::Error>().ok()?;
            return error.is_parse().then(|| MalformedRequest::new(&error, &progress.pending_line()));
        }
        () = closing.cancelled() => {}
        () = until_idle(&progress) => {}
    }
    connection.as_mut().graceful_shutdown();
    connection.await.ok();
    None
}

fn connection_builder() -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    let mut http1 = builder.http1();
    http1.auto_date_header(false).max_headers(MAX_HEADERS).max_buf_size(MAX_HEAD_BYTES);
    http1.timer(TokioTimer::new()).header_read_timeout(IDLE_LIMIT);
    let mut http2 = builder.http2();
    http2.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEAD_BYTES as u32);
    http2.max_send_buf_size(STREAM_WINDOW as usize);
    http2.initial_stream_window_size(STREAM_WINDOW).initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS);
    builder
}

/// Returns once no request has begun for [`IDLE_LIMIT`]. This is for HTTP/2 and for a caller that sends nothing, since
/// hyper's own timeout covers only HTTP/1.
async fn until_idle(progress: &Progress) {
    loop {
        let begun_before = progress.begun();
        sleep(IDLE_LIMIT).await;
        if progress.begun() == begun_before && !progress.is_http1() {
            return;
        }
    }
}

/// What a body needs to tell its connection that the request has been read to its end.
struct EndSignal {
    progress: Arc<Progress>,
    request_number: u64,
}

/// A request's body that reports its end, so that [`Lenient`] knows where the next request line starts.
struct RequestBody {
    /// None once the body has ended.
    rest: Option<Incoming>,
    /// None if no request line can follow, or once the end has been reported.
    end_signal: Option<EndSignal>,
    /// Whether the body is only being drained, after its reader has dropped it.
    is_lingering: bool,
}

impl RequestBody {
    fn boxed(incoming: Incoming, end_signal: Option<EndSignal>) -> Body {
        let mut body = Self { rest: Some(incoming), end_signal, is_lingering: false };
        if body.is_end_stream() {
            body.end();
        }
        body.boxed_unsync()
    }

    fn end(&mut self) {
        self.rest = None;
        if let Some(signal) = self.end_signal.take() {
            signal.progress.end(signal.request_number);
        }
    }
}

impl HttpBody for RequestBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, io::Error>>> {
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let next = ready!(Pin::new(&mut *rest).poll_frame(cx)).transpose();
        match &next {
            Ok(Some(frame)) if frame.is_data() && !rest.is_end_stream() => {}
            Ok(_) => self.end(),
            Err(_) => self.end_signal = None,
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

impl Drop for RequestBody {
    /// Drains an unfinished body in the background, for at most [`LINGER`].
    fn drop(&mut self) {
        if self.end_signal.is_none() || self.is_lingering {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        let mut unread = Self { rest: self.rest.take(), end_signal: self.end_signal.take(), is_lingering: true };
        let drain = async move { while let Some(Ok(_)) = unread.frame().await {} };
        runtime.spawn(timeout(LINGER, drain));
    }
}
