//! Keeps what a stalled body holds to a few small frames.
//!
//! Left alone, hyper reads up to 256 KiB at once, and queues as much again for a peer that does not read.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::Body as _;
use tokio::{
    io::{AsyncRead, AsyncReadExt, ReadBuf, join, split},
    sync::{OwnedSemaphorePermit, Semaphore},
};
use tokio_util::sync::PollSemaphore;

use crate::forward::{Body, Stream, intercept};

/// hyper doubles its buffer whenever a read fills it. This is one byte too few to fill 16 KiB.
const MAX_READ: u64 = (16 << 10) - 1;

pub fn short_reads(stream: impl Stream) -> impl Stream {
    let (reader, writer) = split(stream);
    join(ShortReads(reader), writer)
}

struct ShortReads<R>(R);

impl<R: AsyncRead + Unpin> AsyncRead for ShortReads<R> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut (&mut self.0).take(MAX_READ)).poll_read(cx, buffer)
    }
}

/// Whether a body fits one read.
pub fn is_short(body: &Body) -> bool {
    body.size_hint().upper().is_some_and(|length| length <= MAX_READ)
}

/// Hands on the next frame only once the last has been written.
pub fn paced(body: Body) -> Body {
    if is_short(&body) {
        return body;
    }
    let mut turn = PollSemaphore::new(Arc::new(Semaphore::new(1)));
    intercept(body, move |body, cx| {
        let permit = ready!(turn.poll_acquire(cx));
        let frame = ready!(Pin::new(body).poll_frame(cx)).transpose()?;
        let hold = |data: Bytes| Bytes::from_owner(Unwritten { data, _permit: permit });
        Poll::Ready(frame.map(|frame| Ok(frame.map_data(hold))))
    })
}

struct Unwritten {
    data: Bytes,
    _permit: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Unwritten {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}
