//! The stream from hyper to an HTTP/1 backend. It restores a query that was escaped for hyper (see [`query`]), and
//! keeps a failed write from hiding the backend's early response.

use std::{
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Stream, query};

pub struct Socket {
    io: Box<dyn Stream>,
    /// The request line so far, while it has a query to be restored.
    line: Option<Vec<u8>>,
    /// The part of the restored line that has yet to be sent.
    unsent: Bytes,
}

impl Socket {
    /// `restores_query` applies only to the connection's line_part request.
    pub fn new(io: Box<dyn Stream>, restores_query: bool) -> Self {
        Self { io, line: restores_query.then(Vec::new), unsent: Bytes::new() }
    }

    fn poll_send_line(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                count => self.unsent.advance(count),
            }
        }
        Poll::Ready(Ok(()))
    }
}

/// A backend that refuses an upload responds and hangs up. A failed write would end the exchange before that response
/// is read, so the write counts as done. If there is no response, the read fails instead.
fn ignore_hangup<T>(result: io::Result<T>, instead: T) -> io::Result<T> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => Ok(instead),
        result => result,
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if let Some(line) = &mut this.line {
            let line_part = slices.iter().flat_map(|slice| slice.split_inclusive(|&byte| byte == b'\n')).next();
            line.extend(line_part.unwrap_or_default());
            if let Some(line) = this.line.take_if(|line| line.ends_with(b"\n")) {
                this.unsent = query::restore(&String::from_utf8_lossy(&line)).into();
            }
            return Poll::Ready(Ok(line_part.map_or(0, <[u8]>::len)));
        }
        ready!(this.poll_send_line(cx))?;
        let written = ready!(Pin::new(&mut this.io).poll_write_vectored(cx, slices));
        Poll::Ready(ignore_hangup(written, slices.iter().map(|slice| slice.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send_line(cx))?;
        Pin::new(&mut self.io).poll_flush(cx).map(|flushed| ignore_hangup(flushed, ()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buffer)
    }
}
