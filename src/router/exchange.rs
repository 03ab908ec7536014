//! One request, from its head to the end of its response.
//!
//! Namespaces share a router's *budget* of memory and of cloudflared's streams. A request's *payer* is its account
//! there.

use std::{
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::Poll,
};

use futures::{FutureExt, future::BoxFuture};
use http::{Method, Request, Response, StatusCode, Version, request::Parts};
use hyper::body::Body as _;
use tokio_util::sync::CancellationToken;

use super::{
    budget::{Payer, cost, pacing, read_ahead::read_ahead},
    filters,
    handler::Handler,
    record::Record,
    refusal::Refusal,
    revocation::Admission,
    routing::Routed,
    state::Connection,
    visit::Visit,
};
use crate::forward::{Body, Upgrade, intercept, tap};

/// Resolves if the request must end, because a new table keeps its visitor out or because its upload has stalled.
type Interruption = BoxFuture<'static, Refusal>;

pub async fn answer(connection: Arc<Connection>, mut request: Request<Body>) -> Response<Body> {
    let upgrade = Upgrade::asked_by(&mut request);
    let (mut head, body) = request.into_parts();
    let visit = Visit::read(&connection.entrance, &mut head);
    let mut record = Record::start(&connection.router.traffic, visit.as_ref().ok(), &head, upgrade.is_some());
    // In HTTP/2, hyper does not drop the body of a response to HEAD.
    let wants_no_body = head.method == Method::HEAD && head.version == Version::HTTP_2;
    let outcome = match visit {
        Ok(visit) => serve(&connection, &visit, head, body, upgrade, &mut record).await,
        Err(refusal) => Err(refusal),
    };
    let response = outcome.inspect_err(|&refusal| record.note_refusal(refusal)).unwrap_or_else(Refusal::response);
    record.status = response.status();
    response.map(|body| tap(if wants_no_body { Body::default() } else { body }, move |seen| record.see(seen)))
}

async fn serve(
    connection: &Arc<Connection>,
    visit: &Visit<'_>,
    head: Parts,
    mut body: Body,
    upgrade: Option<Upgrade>,
    record: &mut Record,
) -> Result<Response<Body>, Refusal> {
    let router = &connection.router;
    let mut tables = router.changes();
    let routing = tables.borrow_and_update().clone();
    let Routed::Rule(found) = routing.find(visit, &head)? else { return filters::to_https(visit, &head.uri) };
    let login = routing.login_at(&visit.host);
    // A long request must not keep a whole table alive.
    drop(routing);
    record.series = Some(found.route.series.get_or_init(|| router.traffic.series(&found.route.name)).clone());

    let handler = Handler::new(router, &found, visit, &head);
    let payer = handler.payer();
    let bytes = cost::of_request(&head, !body.is_end_stream(), handler.destination());
    let reservation = payer.admit(bytes, visit.is_from_cloudflare())?;
    record.reservation = Some(reservation);

    // An unread upload fills the window of cloudflared's connection, which other namespaces' requests share.
    let may_stall_others = router.budget.is_shared() && visit.is_from_cloudflare();
    let has_upload = upgrade.is_some() || !body.is_end_stream();
    let stalled = (may_stall_others && has_upload).then(CancellationToken::new);
    if let Some(stalled) = &stalled {
        body = read_ahead(body, payer.clone(), stalled.clone());
    }
    // What is needed to check the visitor's access again, under each new table.
    let admission =
        Admission { connection: connection.clone(), request: head.clone(), found: found.clone(), login, tables };
    let mut interruption = interruption(admission, stalled.clone());

    let handled = tokio::select! {
        biased;
        refusal = &mut interruption => Err(refusal),
        response = handler.run(head, body, record) => Ok(response),
    };
    let mut response = handled?;
    if let Some(upgrade) = upgrade.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
        relay(upgrade, &mut response, interruption, stalled.map(|stalled| (payer, stalled)), record);
        return Ok(response);
    }
    Ok(response.map(|body| if pacing::is_short(&body) { body } else { until(interruption, pacing::paced(body)) }))
}

fn interruption(mut admission: Admission, stalled: Option<CancellationToken>) -> Interruption {
    async move {
        let revoked = pin!(admission.until_revoked());
        match stalled {
            None => revoked.await,
            Some(stalled) => stalled.run_until_cancelled(revoked).await.unwrap_or(Refusal::UploadStalled),
        }
    }
    .boxed()
}

fn until(interruption: Interruption, body: Body) -> Body {
    let mut interruption = interruption.fuse();
    intercept(body, move |body, cx| match interruption.poll_unpin(cx) {
        Poll::Ready(_) => Poll::Ready(Some(Err(io::ErrorKind::ConnectionAborted.into()))),
        Poll::Pending => Pin::new(body).poll_frame(cx),
    })
}

/// An upgraded request enters the metrics at its 101. Until its connections close, it keeps its reservation in the
/// budget, and its `lease`, which counts towards the backend pod's load.
fn relay(
    upgrade: Upgrade,
    response: &mut Response<Body>,
    interruption: Interruption,
    reads_ahead: Option<(Payer, CancellationToken)>,
    record: &mut Record,
) {
    let (mut reservation, lease) = (record.reservation.take(), record.lease.take());
    let in_progress = record.in_progress.take();
    if let Some(reservation) = &mut reservation {
        reservation.give_back(cost::BODY);
    }
    let relay = upgrade.relay(response, move |upload| match reads_ahead {
        Some((payer, stalled)) => read_ahead(upload, payer, stalled),
        None => upload,
    });
    tokio::spawn(async move {
        let _held = (reservation, lease, in_progress);
        tokio::select! {
            biased;
            _ = interruption => {}
            () = relay => {}
        }
    });
}
