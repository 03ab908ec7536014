//! Mends each HTTP/1.1 request line before hyper reads it: an odd query is shielded, and a header
//! is added without which hyper would drop the response's trailers.
//!
//! This does not follow the framing. It is told when a request has been read to its end, and what
//! comes next is then part of a head. A line that it misses reaches hyper as it was.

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

/// Spelt as no caller would, so that it is not passed on.
const TAKE_TRAILERS: &[u8] = b"te: trailers, added\r\n";
/// hyper refuses a longer one anyway.
const MAX_LINE_BYTES: usize = 66_000;
const KEPT_LINE_BYTES: usize = 256;

/// How many of a connection's requests have begun, and the last that was read to its end.
#[derive(Default)]
pub struct Progress {
    begun: AtomicU64,
    ended: AtomicU64,
    /// The start of the last request line, and its number.
    line: Mutex<(u64, Vec<u8>)>,
}

impl Progress {
    /// Returns the request's number. To be called before hyper can read on.
    pub fn begin(&self) -> u64 {
        self.begun.fetch_add(1, SeqCst) + 1
    }

    pub fn end(&self, request: u64) {
        self.ended.fetch_max(request, SeqCst);
    }

    /// Only requests in HTTP/1 are followed to their ends.
    pub fn is_http1(&self) -> bool {
        self.ended.load(SeqCst) > 0
    }

    pub fn begun(&self) -> u64 {
        self.begun.load(SeqCst)
    }

    /// The start of a request that has arrived and has not begun.
    pub fn pending_line(&self) -> Vec<u8> {
        let (number, line) = self.line.lock().clone();
        if number > self.begun() { line } else { Vec::new() }
    }
}

pub struct Lenient<T> {
    io: T,
    progress: Arc<Progress>,
    /// The number of the last request whose line has passed.
    passed: u64,
    /// The start of a line.
    partial: BytesMut,
    mended: BytesMut,
}

impl<T> Lenient<T> {
    pub fn new(io: T, progress: Arc<Progress>) -> Self {
        Self { io, progress, passed: 0, partial: BytesMut::new(), mended: BytesMut::new() }
    }

    fn awaits_line(&self) -> bool {
        let begun = self.progress.begun();
        self.passed <= begun && self.progress.ended.load(SeqCst) == begun
    }

    fn take(&mut self, read: &[u8]) {
        let end = read.iter().position(|&byte| byte == b'\n').map(|at| self.partial.len() + at + 1);
        self.partial.extend_from_slice(read);
        let may_be_a_line = self.partial.first().is_some_and(u8::is_ascii_alphabetic);
        if end.is_none() && may_be_a_line && !read.is_empty() && self.partial.len() < MAX_LINE_BYTES {
            return;
        }
        let (line, rest) = self.partial.split_at(end.unwrap_or_default());
        let parts: &[&[u8]] = match may_be_a_line && line.ends_with(b" HTTP/1.1\r\n") {
            true => &[&query::shield(line), TAKE_TRAILERS, rest],
            false => &[line, rest],
        };
        parts.iter().for_each(|part| self.mended.extend_from_slice(part));
        self.passed = self.progress.begun() + 1;
        let (number, kept) = &mut *self.progress.line.lock();
        *number = self.passed;
        self.partial[..self.partial.len().min(KEPT_LINE_BYTES)].clone_into(kept);
        self.partial.clear();
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Lenient<T> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (this, start) = (self.get_mut(), buffer.filled().len());
        while this.mended.is_empty() {
            if this.partial.is_empty() && !this.awaits_line() {
                return Pin::new(&mut this.io).poll_read(cx, buffer);
            }
            ready!(Pin::new(&mut this.io).poll_read(cx, buffer))?;
            let is_closed = buffer.filled().len() == start;
            this.take(&buffer.filled()[start..]);
            buffer.set_filled(start);
            if is_closed {
                break;
            }
        }
        let count = this.mended.len().min(buffer.remaining());
        buffer.put_slice(&this.mended[..count]);
        this.mended.advance(count);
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
            (piece, room) in (1..20_usize, 1..20_usize),
        ) {
            let sent = first + &rest;
            let (mut caller, io) = duplex(1024);
            let (mut lenient, mut read, mut buffer) = (Lenient::new(io, Arc::default()), Vec::new(), vec![0; room]);
            for piece in sent.as_bytes().chunks(piece) {
                caller.write_all(piece).now_or_never().unwrap().unwrap();
                while let Some(count) = lenient.read(&mut buffer).now_or_never() {
                    read.extend(&buffer[..count.unwrap()]);
                }
            }
            drop(caller);
            lenient.read_to_end(&mut read).now_or_never().unwrap().unwrap();

            let (line, rest) = sent.split_at(sent.find('\n').map_or(0, |at| at + 1));
            let mended = [&query::shield(line.as_bytes()), TAKE_TRAILERS, rest.as_bytes()].concat();
            let is_a_request = line.starts_with("GET") && line.ends_with(" HTTP/1.1\r\n");
            prop_assert_eq!(read, if is_a_request { mended } else { sent.into_bytes() });
        }
    }
}
