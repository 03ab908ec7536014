//! Rewrites each HTTP/1.1 request line before hyper reads it. Bytes of the query that hyper would refuse are escaped
//! (see [`query`]), and a `TE` header is added, without which hyper would drop the response's trailers.
//!
//! The reader does not parse the framing. [`Progress`] says when a request has been read to its end, and the next bytes
//! are then part of a head. A request line that is missed reaches hyper unchanged.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::query;

/// Spelt as no caller would, so that the header is not passed on to the backend.
const TAKE_TRAILERS: &[u8] = b"te: trailers, added\r\n";
/// hyper refuses a longer request line anyway.
const MAX_LINE_BYTES: usize = 66_000;
/// How much of a request line is kept, to report a request that hyper cannot parse.
const KEPT_LINE_BYTES: usize = 256;

/// How many of a connection's requests have begun, and the last that was read to its end.
#[derive(Default)]
pub struct Progress {
    begun: AtomicU64,
    ended: AtomicU64,
    last_line: Mutex<RequestLine>,
}

#[derive(Default)]
struct RequestLine {
    request_number: u64,
    /// At most [`KEPT_LINE_BYTES`].
    start: Vec<u8>,
}

impl Progress {
    /// Counts a new request and returns its number. Must be called before hyper reads any further.
    pub fn begin(&self) -> u64 {
        self.begun.fetch_add(1, SeqCst) + 1
    }

    pub fn end(&self, request: u64) {
        self.ended.fetch_max(request, SeqCst);
    }

    /// Whether the connection is known to speak HTTP/1. Only such requests report their end.
    pub fn is_http1(&self) -> bool {
        self.ended.load(SeqCst) > 0
    }

    pub fn begun(&self) -> u64 {
        self.begun.load(SeqCst)
    }

    /// The start of a request line that has arrived, but whose request has not begun. Empty if there is none.
    pub fn pending_line(&self) -> Vec<u8> {
        let line = self.last_line.lock();
        if line.request_number > self.begun() { line.start.clone() } else { Vec::new() }
    }
}

/// A caller's stream whose request lines are rewritten as they are read. Writes pass through.
pub struct Lenient<T> {
    io: T,
    progress: Arc<Progress>,
    /// The number of the last request whose line has been handled.
    last_handled: u64,
    /// The bytes of a line whose end has yet to arrive.
    partial: BytesMut,
    /// The bytes that are ready for hyper.
    output: BytesMut,
}

impl<T> Lenient<T> {
    pub fn new(io: T, progress: Arc<Progress>) -> Self {
        Self { io, progress, last_handled: 0, partial: BytesMut::new(), output: BytesMut::new() }
    }

    /// Whether the next bytes from the caller start a request line.
    fn awaits_line(&self) -> bool {
        let begun = self.progress.begun();
        self.last_handled <= begun && self.progress.ended.load(SeqCst) == begun
    }

    /// Buffers newly read bytes. Once the line is complete, or cannot be a request line, the buffer goes to `output`.
    /// An empty `read` is the end of the stream.
    fn buffer_line(&mut self, read: &[u8]) {
        let line_end = read.iter().position(|&byte| byte == b'\n').map(|index| self.partial.len() + index + 1);
        self.partial.extend_from_slice(read);
        let may_be_a_line = self.partial.first().is_some_and(u8::is_ascii_alphabetic);
        if line_end.is_none() && may_be_a_line && !read.is_empty() && self.partial.len() < MAX_LINE_BYTES {
            return;
        }

        let (line, rest) = self.partial.split_at(line_end.unwrap_or_default());
        if may_be_a_line && line.ends_with(b" HTTP/1.1\r\n") {
            self.output.extend_from_slice(&query::escape(line));
            self.output.extend_from_slice(TAKE_TRAILERS);
        } else {
            self.output.extend_from_slice(line);
        }
        self.output.extend_from_slice(rest);

        self.last_handled = self.progress.begun() + 1;
        let mut last_line = self.progress.last_line.lock();
        last_line.request_number = self.last_handled;
        self.partial[..self.partial.len().min(KEPT_LINE_BYTES)].clone_into(&mut last_line.start);
        self.partial.clear();
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Lenient<T> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let start = buffer.filled().len();
        while this.output.is_empty() {
            if this.partial.is_empty() && !this.awaits_line() {
                return Pin::new(&mut this.io).poll_read(cx, buffer);
            }
            ready!(Pin::new(&mut this.io).poll_read(cx, buffer))?;
            let is_closed = buffer.filled().len() == start;
            this.buffer_line(&buffer.filled()[start..]);
            buffer.set_filled(start);
            if is_closed {
                break;
            }
        }
        let count = this.output.len().min(buffer.remaining());
        buffer.put_slice(&this.output[..count]);
        this.output.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Lenient<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use proptest::{prelude::*, test_runner::RngSeed};
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..Default::default() })]

        #[test]
        fn however_bytes_arrive_only_the_first_line_can_change(
            first in "(GET|\r\n|\u{16})? ?/[a?\"é# ]{0,6}( HTTP/1.1\r\n|\n)?",
            rest in "(GET /[?]\" HTTP/1.1\r\n|[a\"\r\n]){0,4}",
            (piece, buffer_size) in (1..20_usize, 1..20_usize),
        ) {
            let sent = first + &rest;
            let (mut caller, io) = duplex(1024);
            let (mut lenient, mut read, mut buffer) = (Lenient::new(io, Arc::default()), Vec::new(), vec![0; buffer_size]);
            for piece in sent.as_bytes().chunks(piece) {
                caller.write_all(piece).now_or_never().unwrap().unwrap();
                while let Some(count) = lenient.read(&mut buffer).now_or_never() {
                    read.extend(&buffer[..count.unwrap()]);
                }
            }
            drop(caller);
            lenient.read_to_end(&mut read).now_or_never().unwrap().unwrap();

            let (line, rest) = sent.split_at(sent.find('\n').map_or(0, |at| at + 1));
            let mended = [&query::escape(line.as_bytes()), TAKE_TRAILERS, rest.as_bytes()].concat();
            let is_a_request = line.starts_with("GET") && line.ends_with(" HTTP/1.1\r\n");
            prop_assert_eq!(read, if is_a_request { mended } else { sent.into_bytes() });
        }
    }
}
