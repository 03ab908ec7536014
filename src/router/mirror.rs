//! Mirrors a request to another backend. The visitor never waits for the copy, and a copy that cannot be sent is
//! dropped.

use std::{sync::Arc, time::Duration};

use http::{Request, header::EXPECT, request::Parts};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::timeout;

use super::{
    backend::{Backend, affinity::Preference},
    budget::{Payer, cost},
};
use crate::forward::{Body, Replica, full, tap};

/// A request with a longer body is not mirrored.
const MAX_BODY_BYTES: usize = 256 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(10);

/// The copy is sent once the body has been read.
pub fn copy(request: &Parts, body: Body, to: &Arc<Backend>, payer: &Payer) -> Body {
    let longest_body = body.size_hint().upper().map_or(MAX_BODY_BYTES, |it| MAX_BODY_BYTES.min(it as usize));
    let bytes = cost::of_request(request, false, Some(to.destination())) + longest_body;
    let Some(held) = to.mirrored.clone().try_acquire_owned().ok().zip(payer.buffer(bytes)) else { return body };
    let (mut head, to) = (request.clone(), to.clone());
    head.headers.remove(EXPECT);
    let send = move |body: Vec<u8>| {
        tokio::spawn(timeout(TIME_LIMIT, async move {
            let _held = held;
            send(&to, Request::from_parts(head, full(body))).await;
        }));
    };
    if body.is_end_stream() {
        send(Vec::new());
        return body;
    }
    let mut pending = Some((send, Vec::new()));
    tap(body, move |seen| {
        let Some(((send, mut kept), (data, has_ended))) = pending.take().zip(seen.ok()) else { return };
        kept.extend(data);
        match has_ended {
            _ if kept.len() > MAX_BODY_BYTES => {}
            true => send(kept),
            false => pending = Some((send, kept)),
        }
    })
}

async fn send(to: &Backend, request: Request<Body>) {
    let Some(endpoint) = to.choose(Preference::LessLoaded, &[]) else { return };
    let mut lease = endpoint.lease();
    let replica = Replica::if_safe(&request);
    let reply = endpoint.send(request, replica.as_ref()).await;
    lease.record(&reply);
    if let Ok(mut response) = reply {
        while let Some(Ok(_)) = response.frame().await {}
    }
}
