//! Requests that the router makes on a visitor's behalf: to an authentication service, or for an error page.

use std::{pin::pin, sync::Arc, time::Duration};

use futures::TryFutureExt;
use http::{
    HeaderMap, Request, Response,
    header::{CONNECTION, CONTENT_LENGTH, EXPECT, TE, TRAILER, TRANSFER_ENCODING, UPGRADE},
    request::Parts,
};

use super::{
    backend::{Backend, Failure, affinity::Preference, limits, retry},
    budget::cost,
    forwarded,
    refusal::Refusal,
    routing::Found,
    state::Router,
};
use crate::{
    forward::{Body, tap},
    table::Rule,
};

const TIME_LIMIT: Duration = Duration::from_secs(30);

/// A copy of a request's head, for a request with no body.
pub fn head_of(request: &Parts) -> Parts {
    let mut head = request.clone();
    for name in [CONNECTION, CONTENT_LENGTH, EXPECT, TE, TRAILER, TRANSFER_ENCODING, UPGRADE] {
        head.headers.remove(name);
    }
    head
}

/// Keeps the visitor's Access token in the cluster. Cloudflare would also refuse a request with its own headers.
pub fn remove_cloudflares_headers(headers: &mut HeaderMap) {
    forwarded::remove_where(headers, |name| name.starts_with("cf-") || name == "cdn-loop");
}

/// The route's namespace pays for the request until the response has ended.
pub async fn send(
    router: &Router,
    found: &Found,
    to: &Arc<Backend>,
    mut head: Parts,
    body: Body,
) -> Result<Response<Body>, Failure> {
    if to.destination().is_external {
        remove_cloudflares_headers(&mut head.headers);
    }
    let bytes = cost::of_request(&head, false, Some(to.destination()));
    let reservation = router.payer(found, Some(to)).admit(bytes, false).map_err(|_| Refusal::OutOfMemory)?;
    let rule = Rule::default();
    let sent = retry::send(to, Request::from_parts(head, body), &rule, Preference::LessLoaded, &router.traffic.retries);
    let answered = sent.map_ok(|(response, lease)| {
        let held = (reservation, lease);
        response.map(|body| {
            tap(body, move |_| {
                let _ = &held;
            })
        })
    });
    limits::within(Some(TIME_LIMIT.as_millis() as u64), pin!(answered)).await
}
