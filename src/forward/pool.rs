//! The idle HTTP/1 connections to one backend.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::connection::Connection;

#[derive(Clone)]
pub struct PoolLimits {
    /// Includes the TLS handshake.
    pub connect_timeout: Duration,
    pub idle_timeout: Duration,
    /// A connection that is older takes no new request.
    pub max_age: Duration,
    pub max_idle: usize,
    /// Each idle connection takes a permit. Several pools may share them.
    pub idle_slots: Option<Arc<Semaphore>>,
}

impl Default for PoolLimits {
    fn default() -> Self {
        Self {
            connect_timeout: Duration::from_secs(10),
            // Node and uvicorn close a connection after five idle seconds. A POST must not race that.
            idle_timeout: Duration::from_secs(4),
            // A load balancer gives a new server its share only as old connections end.
            max_age: Duration::from_secs(30),
            max_idle: 128,
            idle_slots: None,
        }
    }
}

pub struct Pool {
    pub limits: PoolLimits,
    /// The oldest comes first.
    idle: Mutex<VecDeque<Idle>>,
}

struct Idle {
    connection: Connection,
    since: Instant,
    _slot: Option<OwnedSemaphorePermit>,
}

impl Pool {
    pub fn new(limits: PoolLimits) -> Self {
        Self { limits, idle: Mutex::default() }
    }

    pub fn take(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        while idle.pop_front_if(|oldest| self.has_expired(oldest)).is_some() {}
        let newest = idle.iter_mut().rposition(|it| it.connection.is_ready())?;
        idle.remove(newest).map(|it| it.connection)
    }

    pub fn close_expired(&self) {
        let mut idle = self.idle.lock();
        idle.retain_mut(|it| !self.has_expired(it) && !it.connection.is_closed());
        idle.shrink_to_fit();
    }

    fn has_expired(&self, idle: &Idle) -> bool {
        idle.since.elapsed() > self.limits.idle_timeout
    }

    fn put(&self, connection: Connection) {
        let now = Instant::now();
        if connection.has_ended() || now.duration_since(connection.opened) > self.limits.max_age {
            return;
        }
        let slot = self.limits.idle_slots.clone().map(Semaphore::try_acquire_owned);
        let Ok(slot) = slot.transpose() else { return };
        let mut idle = self.idle.lock();
        if idle.len() >= self.limits.max_idle {
            idle.pop_front();
        }
        idle.push_back(Idle { connection, since: now, _slot: slot });
    }
}

/// A response's body. At its end, its connection goes back to the pool.
pub struct PooledBody {
    body: Incoming,
    connection: Option<Connection>,
    pool: Arc<Pool>,
    has_ended: bool,
}

impl PooledBody {
    pub fn new(body: Incoming, connection: Connection, pool: Arc<Pool>) -> Self {
        Self { body, connection: Some(connection), pool, has_ended: false }
    }
}

impl HttpBody for PooledBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let mut polled = Pin::new(&mut self.body).poll_frame(cx);
        if let (Poll::Pending, Some(connection)) = (&polled, &mut self.connection) {
            connection.drive(cx);
            polled = Pin::new(&mut self.body).poll_frame(cx);
        }
        let next = ready!(polled).transpose();
        self.has_ended = next.as_ref().is_ok_and(|frame| frame.as_ref().is_none_or(Frame::is_trailers));
        Poll::Ready(next.map_err(io::Error::other).transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for PooledBody {
    fn drop(&mut self) {
        // Closing the connection is how the backend learns that its visitor has left.
        if let Some(connection) = self.connection.take().filter(|_| self.has_ended || self.body.is_end_stream()) {
            self.pool.put(connection);
        }
    }
}
