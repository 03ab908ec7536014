//! Wrappers that observe or intercept a body's frames as they stream through.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};

use super::Body;

/// What one poll of a body gave: its data and whether the body has ended, or an error.
pub type Seen<'a> = Result<(&'a [u8], bool), &'a io::Error>;
type PolledFrame = Poll<Option<io::Result<Frame<Bytes>>>>;

/// Shows each frame to `observe`. A body that is empty from the start may never be polled, and so never observed.
pub fn tap(body: Body, mut observe: impl FnMut(Seen) + Send + Unpin + 'static) -> Body {
    intercept(body, move |body, cx| {
        let next = ready!(Pin::new(&mut *body).poll_frame(cx)).transpose();
        observe(next.as_ref().map(|frame| match frame.as_ref().and_then(Frame::data_ref) {
            // hyper stops polling as soon as the body says that it has ended, so there may never be a `None`.
            Some(data) => (&data[..], body.is_end_stream()),
            None => (&[][..], true),
        }));
        Poll::Ready(next.transpose())
    })
}

/// Calls `poll` in place of the body's own `poll_frame`. The size hint and the end of the stream stay the body's.
pub fn intercept(
    body: Body,
    poll: impl FnMut(&mut Body, &mut Context<'_>) -> PolledFrame + Send + Unpin + 'static,
) -> Body {
    Intercepted { body, poll }.boxed_unsync()
}

struct Intercepted<F> {
    body: Body,
    poll: F,
}

impl<F: FnMut(&mut Body, &mut Context<'_>) -> PolledFrame + Unpin> HttpBody for Intercepted<F> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> PolledFrame {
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
