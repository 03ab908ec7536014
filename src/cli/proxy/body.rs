//! Bodies that hand each frame on as it comes, and show it to the recording on the way.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body_util::{BodyExt, Either, Full, Limited};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::timeout;

use super::app::Connection;
use crate::cli::traffic::{Message, Recording, RequestTap};

const DRAIN_LIMIT: Duration = Duration::from_secs(2);

/// A stream from the other side, or bytes of the proxy's own.
pub type Payload = Either<Incoming, Full<Bytes>>;
type Error = <Payload as Body>::Error;
type Next = Option<Result<Frame<Bytes>, Error>>;

/// The data that a poll brought, and whether it is the last. hyper stops polling as soon as it
/// knows, so there may never be a `None`.
fn progress<'a>(next: &'a Next, rest: &Payload) -> (&'a [u8], bool) {
    match next {
        Some(Ok(frame)) => frame.data_ref().map_or((&[], true), |data| (data, rest.is_end_stream())),
        Some(Err(_)) => (&[], false),
        None => (&[], true),
    }
}

pub struct RequestBody {
    payload: Payload,
    tap: Option<RequestTap>,
}

impl RequestBody {
    pub fn new(payload: Payload, recording: &Recording) -> Self {
        Self { tap: if payload.is_end_stream() { None } else { recording.request_tap() }, payload }
    }

    pub fn empty() -> Self {
        Self { payload: Either::Right(Full::default()), tap: None }
    }

    /// Reads as much as a capture holds, for a request that has nowhere to go.
    pub async fn drain(self) {
        let _ = timeout(DRAIN_LIMIT, Limited::new(self, Message::MAX_BODY_BYTES).collect()).await;
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        let next = ready!(Pin::new(&mut self.payload).poll_frame(cx));
        if let Some(tap) = &self.tap {
            let (data, ended) = progress(&next, &self.payload);
            tap.data(data, ended);
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.payload.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.payload.size_hint()
    }
}

pub struct ResponseBody {
    payload: Payload,
    recording: Recording,
    connection: Option<Connection>,
}

impl ResponseBody {
    pub fn new(payload: Payload, recording: Recording, connection: Option<Connection>) -> Self {
        Self { payload, recording, connection }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        let next = ready!(Pin::new(&mut self.payload).poll_frame(cx));
        let (data, ended) = progress(&next, &self.payload);
        self.recording.data(data);
        if ended {
            self.recording.end();
        } else if let Some(Err(error)) = &next {
            self.recording.fail(format!("The app broke off its response: {error}."));
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.payload.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.payload.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        // Closing the connection is how the app learns that its visitor has left.
        if let Some(connection) = self.connection.take().filter(|_| self.recording.has_ended()) {
            connection.keep();
        }
    }
}
