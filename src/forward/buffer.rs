//! For backends that cannot read a chunked body, as many WSGI servers cannot.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::{
    HeaderMap,
    header::{CONTENT_LENGTH, EXPECT, TRAILER, TRANSFER_ENCODING},
};
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tokio::time::timeout;

use super::Body;

pub const MAX_BUFFERED_BODY: usize = 32 << 20;
/// A body is kept in blocks, because one growing list would take up to three times what it holds.
const BLOCK_BYTES: usize = 32 << 10;
/// The limit on the wait for each frame, so that a stalled visitor gives the memory back.
const STALL_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub enum Unbuffered {
    TooLarge,
    NoRoom,
    Broken,
}

/// Reads a body of unknown length to its end. Each reservation from `reserve` is kept until its bytes have been sent.
pub async fn with_length<R: Send + 'static>(
    headers: &mut HeaderMap,
    mut body: Body,
    reserve: impl Fn(usize) -> Option<R>,
) -> Result<Body, Unbuffered> {
    if body.size_hint().exact().is_some() {
        return Ok(body);
    }
    let (mut blocks, mut length) = (Vec::<Block<R>>::new(), 0);
    while let Some(frame) = timeout(STALL_LIMIT, body.frame()).await.map_err(|_| Unbuffered::Broken)? {
        let mut data = frame.map_err(|_| Unbuffered::Broken)?.into_data().unwrap_or_default();
        length += data.len();
        if length > MAX_BUFFERED_BODY {
            return Err(Unbuffered::TooLarge);
        }
        while !data.is_empty() {
            match blocks.last_mut().filter(|last| last.bytes.len() < BLOCK_BYTES) {
                Some(last) => {
                    let fitting = data.split_to(data.len().min(BLOCK_BYTES - last.bytes.len()));
                    last.bytes.extend_from_slice(&fitting);
                }
                None => {
                    let reservation = reserve(BLOCK_BYTES).ok_or(Unbuffered::NoRoom)?;
                    blocks.push(Block { bytes: Vec::with_capacity(BLOCK_BYTES), _reservation: reservation });
                }
            }
        }
    }
    for name in [TRANSFER_ENCODING, TRAILER, EXPECT] {
        headers.remove(name);
    }
    headers.insert(CONTENT_LENGTH, length.into());
    Ok(Buffered(blocks.into_iter().map(Bytes::from_owner).collect()).boxed_unsync())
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
