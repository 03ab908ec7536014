//! Enforces a rule's timeouts, and its limit on the size of a request's body.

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
pub async fn within(milliseconds: Option<u64>, reply: impl Future<Output = Reply> + Unpin) -> Reply {
    let Some(deadline) = milliseconds.and_then(|ms| Instant::now().checked_add(Duration::from_millis(ms))) else {
        return reply.await;
    };
    let response = timeout_at(deadline, reply).await.map_err(|_| Refusal::Timeout)??;
    Ok(response.map(|body| with_deadline(body, deadline, None)))
}

/// Sends a request to an endpoint, under the limits on its body's size and on the backend's silences.
pub async fn send(endpoint: &Endpoint, request: Request<Body>, replica: Option<&Replica>, limits: Limits) -> Reply {
    if limits.body_bytes.is_some_and(|max_bytes| request.body().size_hint().lower() > max_bytes) {
        return Err(Refusal::TooLarge.into());
    }
    let initial_state =
        if request.body().is_end_stream() { UploadState::due_in(limits.read_ms) } else { UploadState::NoDeadline };
    let (state, mut changes) = watch::channel(initial_state);
    // The body gets a copy of the sender, since the body is dropped once it has been sent.
    let request = request.map(|body| limit_upload(body, limits, state.clone()));
    let response = tokio::select! {
        biased;
        refusal = until_limit_exceeded(&mut changes) => return Err(refusal.into()),
        response = endpoint.send(request, replica) => response,
    };
    if matches!(*state.borrow(), UploadState::TooLarge) {
        return Err(Refusal::TooLarge.into());
    }
    let Some(read_ms) = limits.read_ms else { return response };
    let frame_timeout = Duration::from_millis(read_ms.into());
    Ok(response?.map(|body| with_deadline(body, Instant::now(), Some(frame_timeout))))
}

/// Where a request stands until its response begins. Waiting for the visitor does not count against the backend.
#[derive(Clone, Copy)]
enum UploadState {
    /// The visitor has yet to send more, or no timeout is set.
    NoDeadline,
    /// The backend must read or answer by then.
    BackendDue(Instant),
    /// The body has passed its limit.
    TooLarge,
}

impl UploadState {
    fn due_in(timeout_ms: Option<u32>) -> Self {
        match timeout_ms {
            Some(ms) => Self::BackendDue(Instant::now() + Duration::from_millis(ms.into())),
            None => Self::NoDeadline,
        }
    }
}

async fn until_limit_exceeded(changes: &mut watch::Receiver<UploadState>) -> Refusal {
    loop {
        let state = *changes.borrow_and_update();
        match state {
            UploadState::TooLarge => return Refusal::TooLarge,
            UploadState::BackendDue(deadline) => {
                if timeout_at(deadline, changes.changed()).await.is_err() {
                    return Refusal::Timeout;
                }
            }
            UploadState::NoDeadline => {
                changes.changed().await.ok();
            }
        }
    }
}

/// Counts the bytes of a request's body, and updates `state` at each frame.
fn limit_upload(body: Body, limits: Limits, state: watch::Sender<UploadState>) -> Body {
    let mut bytes = 0;
    intercept(body, move |body, cx| {
        state.send_replace(UploadState::NoDeadline);
        let frame = ready!(Pin::new(&mut *body).poll_frame(cx)).transpose()?;
        let data = frame.as_ref().and_then(Frame::data_ref);
        bytes += data.map_or(0, |data| data.len() as u64);
        if limits.body_bytes.is_some_and(|max_bytes| bytes > max_bytes) {
            state.send_replace(UploadState::TooLarge);
            return Poll::Ready(Some(Err(io::ErrorKind::FileTooLarge.into())));
        }
        let has_ended = data.is_none() || body.is_end_stream();
        state.send_replace(UploadState::due_in(if has_ended { limits.read_ms } else { limits.send_ms }));
        Poll::Ready(frame.map(Ok))
    })
}

/// Cuts a response off at a deadline. A `frame_timeout` resets the deadline each time a new frame is asked for.
fn with_deadline(body: Body, deadline: Instant, frame_timeout: Option<Duration>) -> Body {
    let mut deadline = Box::pin(sleep_until(deadline));
    let mut is_new_frame = true;
    intercept(body, move |body, cx| {
        if is_new_frame && let Some(frame_timeout) = frame_timeout {
            deadline.as_mut().reset(Instant::now() + frame_timeout);
        }
        let next = match deadline.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(Some(Err(io::ErrorKind::TimedOut.into()))),
            Poll::Pending => Pin::new(body).poll_frame(cx),
        };
        is_new_frame = next.is_ready();
        next
    })
}
