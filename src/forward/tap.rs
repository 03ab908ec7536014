//! Bodies whose frames are handed on as they come, and looked at or held back on the way.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};

use super::Body;

/// The data of one poll, and whether it is the last.
pub type Seen<'a> = Result<(&'a [u8], bool), &'a io::Error>;
type Polled = Poll<Option<io::Result<Frame<Bytes>>>>;

/// A body that is empty from the start may never be polled.
pub fn tap(body: Body, mut tap: impl FnMut(Seen) + Send + Unpin + 'static) -> Body {
    intercept(body, move |body, cx| {
        let next = ready!(Pin::new(&mut *body).poll_frame(cx)).transpose();
        tap(next.as_ref().map(|frame| match frame.as_ref().and_then(Frame::data_ref) {
            // hyper stops polling as soon as it knows, so there may never be a `None`.
            Some(data) => (&data[..], body.is_end_stream()),
            None => (&[][..], true),
        }));
        Poll::Ready(next.transpose())
    })
}

/// Has `poll` stand in for each poll of a body, whose length and end stay as they are.
pub fn intercept(body: Body, poll: impl FnMut(&mut Body, &mut Context<'_>) -> Polled + Send + Unpin + 'static) -> Body {
    Intercepted { body, poll }.boxed_unsync()
}

struct Intercepted<F> {
    body: Body,
    poll: F,
}

impl<F: FnMut(&mut Body, &mut Context<'_>) -> Polled + Unpin> HttpBody for Intercepted<F> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Self { body, poll } = self.get_mut();
        poll(body, cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
