//! For backends that cannot read a chunked body, as many WSGI servers cannot.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{
    HeaderMap,
    header::{CONTENT_LENGTH, EXPECT, TRAILER, TRANSFER_ENCODING},
};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tokio::time::{Instant, timeout};

use super::Body;

pub const MAX_BUFFERED_BODY: usize = 32 << 20;
/// A body is kept in blocks, because one growing list would take up to three times what it holds.
const BLOCK_BYTES: usize = 32 << 10;

#[derive(Debug, PartialEq)]
pub enum BufferError {
    TooLarge,
    NoRoom,
    Broken,
}

/// How long to wait for a body.
#[derive(Clone, Copy)]
pub struct Patience {
    pub for_each_frame: Duration,
    pub in_all: Duration,
}

impl Patience {
    /// Long enough for a slow visitor, and short enough that a stalled one gives the memory back.
    pub const LONG: Self = Self { for_each_frame: Duration::from_secs(60), in_all: Duration::MAX };
    /// For a body that may be one half of a conversation, and so never end.
    pub const SHORT: Self = Self { for_each_frame: Duration::from_secs(1), in_all: Duration::from_secs(30) };
}

/// Reads a body of unknown length to its end. Each reservation from `reserve` is kept until its bytes have been sent.
pub async fn with_length<R: Send + 'static>(
    headers: &mut HeaderMap,
    body: Body,
    reserve: impl Fn(usize) -> Option<R>,
) -> Result<Body, BufferError> {
    buffer(headers, body, Patience::LONG, reserve).await.map_err(|(why, _)| why)
}

/// As [`with_length`], but a body that is too long or too slow is passed on as a stream.
pub async fn with_length_if_it_fits<R: Send + 'static>(
    headers: &mut HeaderMap,
    body: Body,
    patience: Patience,
    reserve: impl Fn(usize) -> Option<R>,
) -> Result<Body, BufferError> {
    buffer(headers, body, patience, reserve).await.or_else(|(why, whole)| whole.ok_or(why))
}

/// On failure, also returns the whole body, unless the body itself has failed.
async fn buffer<R: Send + 'static>(
    headers: &mut HeaderMap,
    mut body: Body,
    patience: Patience,
    reserve: impl Fn(usize) -> Option<R>,
) -> Result<Body, (BufferError, Option<Body>)> {
    if body.size_hint().exact().is_some() {
        return Ok(body);
    }
    let began = Instant::now();
    let mut blocks = Blocks(Vec::new());
    let mut length = 0;
    loop {
        let wait = patience.for_each_frame.min(patience.in_all.saturating_sub(began.elapsed()));
        let mut data = match timeout(wait, body.frame()).await {
            Ok(None) => break,
            Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
            Ok(Some(Err(_))) => return Err((BufferError::Broken, None)),
            Err(_) => return Err((BufferError::Broken, Some(blocks.followed_by(Bytes::new(), body)))),
        };
        length += data.len();
        let kept =
            if length > MAX_BUFFERED_BODY { Err(BufferError::TooLarge) } else { blocks.take(&mut data, &reserve) };
        if let Err(why) = kept {
            return Err((why, Some(blocks.followed_by(data, body))));
        }
    }
    for name in [TRANSFER_ENCODING, TRAILER, EXPECT] {
        headers.remove(name);
    }
    headers.insert(CONTENT_LENGTH, length.into());
    Ok(Buffered(blocks.into_bytes().collect()).boxed_unsync())
}

struct Blocks<R>(Vec<Block<R>>);

impl<R: Send + 'static> Blocks<R> {
    /// Leaves in `data` the bytes for which there was no room.
    fn take(&mut self, data: &mut Bytes, reserve: impl Fn(usize) -> Option<R>) -> Result<(), BufferError> {
        while !data.is_empty() {
            match self.0.last_mut().filter(|last| last.bytes.len() < BLOCK_BYTES) {
                Some(last) => {
                    let fitting = data.split_to(data.len().min(BLOCK_BYTES - last.bytes.len()));
                    last.bytes.extend_from_slice(&fitting);
                }
                None => {
                    let reservation = reserve(BLOCK_BYTES).ok_or(BufferError::NoRoom)?;
                    self.0.push(Block { bytes: Vec::with_capacity(BLOCK_BYTES), _reservation: reservation });
                }
            }
        }
        Ok(())
    }

    fn into_bytes(self) -> impl Iterator<Item = Bytes> {
        self.0.into_iter().map(Bytes::from_owner)
    }

    fn followed_by(self, data: Bytes, rest: Body) -> Body {
        let read = self.into_bytes().chain([data]).filter(|bytes| !bytes.is_empty());
        let frames = stream::iter(read.map(|bytes| Ok(Frame::data(bytes)))).chain(BodyStream::new(rest));
        StreamBody::new(frames).boxed_unsync()
    }
}

struct Block<R> {
    bytes: Vec<u8>,
    _reservation: R,
}

impl<R> AsRef<[u8]> for Block<R> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

struct Buffered(VecDeque<Bytes>);

impl HttpBody for Buffered {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(self.0.pop_front().map(|block| Ok(Frame::data(block))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.iter().map(|block| block.len() as u64).sum())
    }
}
