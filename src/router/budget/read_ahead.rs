//! Keeps reading an upload that its backend does not read.
//!
//! All the uploads on one of cloudflared's connections share one window of flow control. Bytes that the router leaves
//! unread fill that window, and stop the uploads and WebSockets of every other team.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tokio::{
    sync::{Notify, Semaphore, mpsc},
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{Payer, Reservation};
use crate::forward::Body;

/// How long an upload may wait for its backend, once there is no room to buffer more.
const STALL_LIMIT: Duration = Duration::from_secs(1);
/// A frame's place in the queue, and the allocator's rounding.
const FRAME_OVERHEAD: usize = 256;
/// The sockets' own buffers take a body of this length.
const SHORT_BODY: u64 = 64 << 10;

type Queued = (io::Result<Frame<Bytes>>, Option<Reservation>);

/// Cancels `stalled`, and ends the body with an error, if the upload cannot go on.
pub fn read_ahead(body: Body, payer: Payer, stalled: CancellationToken) -> Body {
    let length = body.size_hint().exact();
    if length.is_some_and(|length| length <= SHORT_BODY) {
        return body;
    }
    // The budget is what bounds the queue.
    let (sender, queue) = mpsc::channel(Semaphore::MAX_PERMITS);
    let drained = Arc::new(Notify::new());
    let reader = tokio::spawn(fill(body, sender, drained.clone(), payer, stalled));
    ReadAhead { queue, drained, length, _reader: AbortOnDropHandle::new(reader) }.boxed_unsync()
}

async fn fill(
    mut body: Body,
    queue: mpsc::Sender<Queued>,
    drained: Arc<Notify>,
    payer: Payer,
    stalled: CancellationToken,
) {
    while let Some(frame) = body.frame().await {
        // A copy, since a short frame may keep a whole buffer alive.
        let frame = frame.map(|frame| frame.map_data(|data| Bytes::copy_from_slice(&data)));
        let length = frame.as_ref().ok().and_then(Frame::data_ref).map_or(0, Bytes::len);
        let room = async {
            loop {
                let reservation = payer.buffer(length + FRAME_OVERHEAD);
                // The request itself has paid for one frame.
                if reservation.is_some() || queue.capacity() == queue.max_capacity() {
                    return reservation;
                }
                drained.notified().await;
            }
        };
        let Ok(reservation) = timeout(STALL_LIMIT, room).await else {
            queue.try_send((Err(io::ErrorKind::TimedOut.into()), None)).ok();
            return stalled.cancel();
        };
        let has_failed = frame.is_err();
        if queue.try_send((frame, reservation)).is_err() || has_failed {
            return;
        }
    }
}

struct ReadAhead {
    queue: mpsc::Receiver<Queued>,
    /// Notified whenever the backend has taken a frame.
    drained: Arc<Notify>,
    /// What is left, if that is known.
    length: Option<u64>,
    _reader: AbortOnDropHandle<()>,
}

impl HttpBody for ReadAhead {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = ready!(self.queue.poll_recv(cx)).map(|(frame, _reservation)| frame).transpose()?;
        self.drained.notify_one();
        let taken = frame.as_ref().and_then(Frame::data_ref).map_or(0, |data| data.len() as u64);
        self.length = self.length.map(|left| left.saturating_sub(taken));
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.length == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
