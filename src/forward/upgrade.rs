//! WebSockets, and whatever else takes over its connection.

use std::{pin::pin, time::Duration};

use futures::{TryStreamExt, future::select};
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::{
    body::Frame,
    upgrade::{self, OnUpgrade},
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, split},
    time::timeout,
};
use tokio_util::io::ReaderStream;

use super::{Body, headers};

/// How long one side may go on after the other has hung up. A peer that never reads would not notice.
const HALF_CLOSED_LIMIT: Duration = Duration::from_secs(10);
const BUFFER_BYTES: usize = 8 << 10;

/// The caller's side of an upgrade that it has asked for.
pub struct Upgrade(OnUpgrade);

impl Upgrade {
    pub fn asked_by<B>(request: &mut Request<B>) -> Option<Self> {
        headers::is_upgrade(request.headers()).then(|| Self(upgrade::on(request)))
    }

    /// Joins the caller to the backend whose `response` agreed, until they close. What the caller sends passes through
    /// `upload`, as a request's body would.
    pub fn relay<U: FnOnce(Body) -> Body>(
        self,
        response: &mut Response<Body>,
        upload: U,
    ) -> impl Future<Output = ()> + use<U> {
        let backend = upgrade::on(response);
        async move {
            let Ok((caller, backend)) = tokio::try_join!(self.0, backend) else { return };
            let (from_caller, to_caller) = split(TokioIo::new(caller));
            let (from_backend, to_backend) = split(TokioIo::new(backend));
            let up = pin!(pass(upload(as_body(from_caller)), to_backend));
            let down = pin!(pass(as_body(from_backend), to_caller));
            let ((), other_direction) = select(up, down).await.factor_first();
            timeout(HALF_CLOSED_LIMIT, other_direction).await.ok();
        }
    }
}

fn as_body(reader: impl AsyncRead + Send + 'static) -> Body {
    StreamBody::new(ReaderStream::with_capacity(reader, BUFFER_BYTES).map_ok(Frame::data)).boxed_unsync()
}

async fn pass(mut from: Body, mut to: impl AsyncWrite + Unpin) {
    while let Some(Ok(frame)) = from.frame().await {
        let data = frame.into_data().unwrap_or_default();
        if to.write_all(&data).await.is_err() || to.flush().await.is_err() {
            break;
        }
    }
    to.shutdown().await.ok();
}
