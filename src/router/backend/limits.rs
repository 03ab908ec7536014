//! A rule's limits on time and size.

use std::{
    io,
    pin::Pin,
    task::{Poll, ready},
    time::Duration,
};

use http::Request;
use hyper::body::{Body as _, Frame};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout_at},
};

use super::{Endpoint, endpoint::Reply};
use crate::{
    forward::{Body, Replica, intercept},
    router::refusal::Refusal,
    table::Limits,
};

/// Limits the time from now to the end of the response's body.
pub async fn within(milliseconds: Option<u64>, sent: impl Future<Output = Reply> + Unpin) -> Reply {
    let Some(deadline) = milliseconds.and_then(|ms| Instant::now().checked_add(Duration::from_millis(ms))) else {
        return sent.await;
    };
    let response = timeout_at(deadline, sent).await.map_err(|_| Refusal::Timeout)??;
    Ok(response.map(|body| timed(body, deadline, None)))
}

pub async fn send(to: &Endpoint, request: Request<Body>, replica: Option<&Replica>, limits: Limits) -> Reply {
    if limits.body_bytes.is_some_and(|most| request.body().size_hint().lower() > most) {
        return Err(Refusal::TooLarge.into());
    }
    let at_first = if request.body().is_end_stream() { due(limits.read_ms) } else { Awaited::Nothing };
    let (awaited, mut changes) = watch::channel(at_first);
    // A copy of the sender, since the body is dropped once it has been sent.
    let request = request.map(|body| upload(body, limits, awaited.clone()));
    let fault = async {
        loop {
            let current = *changes.borrow_and_update();
            match current {
                Awaited::Excess => return Refusal::TooLarge,
                Awaited::Backend(until) if timeout_at(until, changes.changed()).await.is_err() => {
                    return Refusal::Timeout;
                }
                Awaited::Backend(_) => {}
                Awaited::Nothing => {
                    changes.changed().await.ok();
                }
            }
        }
    };
    let response = tokio::select! {
        biased;
        refusal = fault => return Err(refusal.into()),
        response = to.send(request, replica) => response,
    };
    if matches!(*awaited.borrow(), Awaited::Excess) {
        return Err(Refusal::TooLarge.into());
    }
    let Some(renewal) = limits.read_ms.map(|ms| Duration::from_millis(ms.into())) else { return response };
    Ok(response?.map(|body| timed(body, Instant::now(), Some(renewal))))
}

/// What a request is waiting for. Time spent waiting for the visitor does not count against the backend.
#[derive(Clone, Copy)]
enum Awaited {
    /// Nothing that has a deadline.
    Nothing,
    /// The backend must read or answer by then.
    Backend(Instant),
    /// The body has passed its limit.
    Excess,
}

fn due(ms: Option<u32>) -> Awaited {
    ms.map_or(Awaited::Nothing, |ms| Awaited::Backend(Instant::now() + Duration::from_millis(ms.into())))
}

/// Counts the bytes of a request's body, and updates `awaited` at each frame.
fn upload(body: Body, limits: Limits, awaited: watch::Sender<Awaited>) -> Body {
    let mut bytes = 0;
    intercept(body, move |body, cx| {
        awaited.send_replace(Awaited::Nothing);
        let frame = ready!(Pin::new(&mut *body).poll_frame(cx)).transpose()?;
        let data = frame.as_ref().and_then(Frame::data_ref);
        bytes += data.map_or(0, |data| data.len() as u64);
        if limits.body_bytes.is_some_and(|most| bytes > most) {
            awaited.send_replace(Awaited::Excess);
            return Poll::Ready(Some(Err(io::ErrorKind::FileTooLarge.into())));
        }
        let has_ended = data.is_none() || body.is_end_stream();
        awaited.send_replace(due(if has_ended { limits.read_ms } else { limits.send_ms }));
        Poll::Ready(frame.map(Ok))
    })
}

/// Cuts a response off at a deadline. With a `renewal`, each frame gets that long from when it is asked for.
fn timed(body: Body, deadline: Instant, renewal: Option<Duration>) -> Body {
    let mut deadline = Box::pin(sleep_until(deadline));
    let mut is_due = true;
    intercept(body, move |body, cx| {
        if let Some(renewal) = renewal.filter(|_| is_due) {
            deadline.as_mut().reset(Instant::now() + renewal);
        }
        let next = match deadline.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(Some(Err(io::ErrorKind::TimedOut.into()))),
            Poll::Pending => Pin::new(body).poll_frame(cx),
        };
        is_due = next.is_ready();
        next
    })
}
