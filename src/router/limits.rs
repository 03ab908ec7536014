//! A rule's limits on time and size.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::Request;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tokio::{
    sync::watch,
    time::{Instant, Sleep, sleep_until, timeout_at},
};

use super::{
    backend::{Backend, Reply},
    refusal::Refusal,
};
use crate::{
    forward::Body,
    table::{Limits, Rule},
};

pub async fn send(to: &Backend, request: Request<Body>, rule: &Rule) -> Reply {
    let sent = async {
        match rule.limits.as_deref() {
            None => to.send(request).await,
            Some(&limits) => Box::pin(send_within(to, request, limits)).await,
        }
    };
    match rule.timeout_ms.and_then(|ms| Instant::now().checked_add(Duration::from_millis(ms))) {
        None => sent.await,
        Some(at) => {
            let response = timeout_at(at, sent).await.map_err(|_| (Refusal::Timeout, None))??;
            Ok(response.map(|body| {
                Timed { body, deadline: Box::pin(sleep_until(at)), renewal: None, is_due: false }.boxed_unsync()
            }))
        }
    }
}

async fn send_within(to: &Backend, request: Request<Body>, limits: Limits) -> Reply {
    if limits.body_bytes.is_some_and(|most| request.body().size_hint().lower() > most) {
        return Err((Refusal::TooLarge, None));
    }
    let at_first = if request.body().is_end_stream() { due(limits.read_ms) } else { Awaited::Nothing };
    let (awaited, mut news) = watch::channel(at_first);
    // A copy of the sender, since the body is dropped once it has been sent.
    let request = request.map(|body| Upload { body, limits, bytes: 0, awaited: awaited.clone() }.boxed_unsync());
    let fault = async {
        loop {
            let now = *news.borrow_and_update();
            match now {
                Awaited::Excess => return Refusal::TooLarge,
                Awaited::Backend(until) if timeout_at(until, news.changed()).await.is_err() => return Refusal::Timeout,
                Awaited::Backend(_) => {}
                Awaited::Nothing => drop(news.changed().await),
            }
        }
    };
    let response = tokio::select! {
        biased;
        refusal = fault => return Err((refusal, None)),
        response = to.send(request) => response,
    };
    if matches!(*awaited.borrow(), Awaited::Excess) {
        return Err((Refusal::TooLarge, None));
    }
    let Some(renewal) = limits.read_ms.map(|ms| Duration::from_millis(ms.into())) else { return response };
    let deadline = Box::pin(sleep_until(Instant::now()));
    Ok(response?.map(|body| Timed { body, deadline, renewal: Some(renewal), is_due: true }.boxed_unsync()))
}

/// What a request's body has come to. A visitor who is slow costs the backend none of its time.
#[derive(Clone, Copy)]
enum Awaited {
    Nothing,
    Backend(Instant),
    Excess,
}

fn due(ms: Option<u32>) -> Awaited {
    ms.map_or(Awaited::Nothing, |ms| Awaited::Backend(Instant::now() + Duration::from_millis(ms.into())))
}

struct Upload {
    body: Body,
    limits: Limits,
    bytes: u64,
    awaited: watch::Sender<Awaited>,
}

impl HttpBody for Upload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, io::Error>>> {
        self.awaited.send_replace(Awaited::Nothing);
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?;
        let data = frame.as_ref().and_then(Frame::data_ref);
        self.bytes += data.map_or(0, |data| data.len() as u64);
        if self.limits.body_bytes.is_some_and(|most| self.bytes > most) {
            self.awaited.send_replace(Awaited::Excess);
            return Poll::Ready(Some(Err(io::ErrorKind::FileTooLarge.into())));
        }
        let has_ended = data.is_none() || self.body.is_end_stream();
        self.awaited.send_replace(due(if has_ended { self.limits.read_ms } else { self.limits.send_ms }));
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A response that is cut off at a deadline.
struct Timed {
    body: Body,
    deadline: Pin<Box<Sleep>>,
    /// With this, each frame gets that long from when it is asked for.
    renewal: Option<Duration>,
    is_due: bool,
}

impl HttpBody for Timed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, io::Error>>> {
        if let Some(renewal) = self.renewal.filter(|_| self.is_due) {
            self.deadline.as_mut().reset(Instant::now() + renewal);
        }
        let next = match self.deadline.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(Some(Err(io::ErrorKind::TimedOut.into()))),
            Poll::Pending => Pin::new(&mut self.body).poll_frame(cx),
        };
        self.is_due = next.is_ready();
        next
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
