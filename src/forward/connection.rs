//! One HTTP/1 connection to a backend.
//!
//! hyper reads and writes only while the connection's driver is polled. For a request with no body, the request's own
//! task polls the driver, which saves two switches of task.

use std::{
    pin::pin,
    task::{Context, Waker},
    time::Instant,
};

use futures::{
    FutureExt,
    future::{BoxFuture, poll_fn},
};
use http::{Request, Response, StatusCode};
use hyper::{
    body::{Body as _, Incoming},
    client::conn::{TrySendError, http1},
};
use hyper_util::rt::TokioIo;
use tokio::task::coop::unconstrained;
use tokio_util::task::AbortOnDropHandle;

use super::{Body, MAX_HEAD_BYTES, MAX_HEADERS, headers, socket::Socket};

/// Dropping the connection closes it.
pub struct Connection {
    sender: http1::SendRequest<Body>,
    driver: Driver,
    pub opened: Instant,
}

#[derive(Default)]
enum Driver {
    Inline(BoxFuture<'static, ()>),
    /// An upload must go on whether or not the response is being read.
    Spawned(AbortOnDropHandle<()>),
    #[default]
    Ended,
}

impl Connection {
    pub async fn open(socket: Socket) -> hyper::Result<Self> {
        let mut builder = http1::Builder::new();
        // Title case is what cloudflared sends, and what hand-written servers look for.
        builder.title_case_headers(true).max_headers(MAX_HEADERS).max_buf_size(MAX_HEAD_BYTES);
        // As Go does, and so cloudflared.
        builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
        builder.ignore_invalid_headers_in_responses(true);
        let (sender, driver) = builder.handshake(TokioIo::new(socket)).await?;
        // The request that is under way gets the driver's error too.
        let driver = Driver::Inline(driver.with_upgrades().map(drop).boxed());
        Ok(Self { sender, driver, opened: Instant::now() })
    }

    pub async fn send(&mut self, request: Request<Body>) -> Result<Response<Incoming>, TrySendError<Request<Body>>> {
        if !request.body().is_end_stream() || headers::is_upgrade(request.headers()) {
            self.spawn_driver();
        }
        // Unconstrained, because tokio's fairness would wake a waker that does nothing.
        let mut reply = pin!(unconstrained(self.sender.try_send_request(request)));
        let response = poll_fn(|cx| {
            self.drive(cx);
            match self.driver {
                // Only the driver completes the reply, and the driver has this task's waker.
                Driver::Inline(_) => reply.as_mut().poll(&mut Context::from_waker(Waker::noop())),
                Driver::Spawned(_) | Driver::Ended => reply.as_mut().poll(cx),
            }
        })
        .await?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS
            && let Driver::Spawned(task) = std::mem::take(&mut self.driver)
        {
            // The driver has yet to hand the socket over.
            task.detach();
        }
        Ok(response)
    }

    pub fn drive(&mut self, cx: &mut Context<'_>) {
        if let Driver::Inline(driver) = &mut self.driver
            && driver.poll_unpin(cx).is_ready()
        {
            self.driver = Driver::Ended;
        }
    }

    /// False if the connection has closed, or is still sending a body that was answered early.
    pub fn is_ready(&mut self) -> bool {
        !self.is_closed() && self.sender.is_ready()
    }

    pub fn is_closed(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.has_ended() || self.sender.is_closed()
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.driver, Driver::Ended)
    }

    fn spawn_driver(&mut self) {
        self.driver = match std::mem::take(&mut self.driver) {
            Driver::Inline(driver) => Driver::Spawned(AbortOnDropHandle::new(tokio::spawn(driver))),
            other => other,
        };
    }
}
