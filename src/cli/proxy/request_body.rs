//! A body on its way to the app.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body_util::{BodyExt, Either, Full, Limited};
use hyper::body::{Body, SizeHint};
use tokio::time::timeout;

use super::payload::{Error, Next, Payload, progress};
use crate::cli::traffic::{Message, Recording, RequestTap};

const DRAIN_LIMIT: Duration = Duration::from_secs(2);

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
