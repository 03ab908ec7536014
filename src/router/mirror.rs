//! Mirrors a request to another backend. The visitor never waits for the copy, and a copy that cannot be sent is
//! dropped.

use std::{sync::Arc, time::Duration};

use http::{
    Request,
    header::{EXPECT, HOST},
    request::Parts,
};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::timeout;

use super::{
    backend::{Backend, affinity::Preference},
    budget::{Payer, cost},
    subrequest,
    template::Source,
};
use crate::{
    forward::{Body, Replica, full, headers, tap},
    table::MirroredRequest,
};

/// A request with a longer body is not mirrored.
const MAX_BODY_BYTES: usize = 256 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(10);

/// Returns the body for the request itself.
pub fn copy(
    source: &Source,
    (request, body): (&Parts, Body),
    mirrored: Option<&MirroredRequest>,
    to: &Arc<Backend>,
    payer: &Payer,
) -> Body {
    if headers::is_upgrade(&request.headers) {
        return body;
    }
    let Some(mirrored) = mirrored else { return send_after(request.clone(), body, to, payer) };
    let Ok(target) = source.target(&mirrored.target, request) else { return body };
    let mut head = if mirrored.has_body { request.clone() } else { subrequest::head_of(request) };
    head.uri = target;
    head.headers.insert(HOST, mirrored.host.0.clone());
    if mirrored.has_body {
        return send_after(head, body, to, payer);
    }
    drop(send_after(head, Body::default(), to, payer));
    body
}

/// The copy is sent once the body has been read.
fn send_after(mut head: Parts, body: Body, to: &Arc<Backend>, payer: &Payer) -> Body {
    let longest_body = body.size_hint().upper().map_or(MAX_BODY_BYTES, |it| MAX_BODY_BYTES.min(it as usize));
    let bytes = cost::of_request(&head, false, Some(to.destination())) + longest_body;
    let Some(held) = to.mirrored.clone().try_acquire_owned().ok().zip(payer.buffer(bytes)) else { return body };
    let to = to.clone();
    head.headers.remove(EXPECT);
    if to.destination().is_external {
        subrequest::remove_cloudflares_headers(&mut head.headers);
    }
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
