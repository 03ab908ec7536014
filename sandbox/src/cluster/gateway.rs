//! The way from pods to the API server: a proxy at which their calls are logged and can be broken.

use std::{fs, sync::Arc};

use anyhow::Result;
use axum::{
    Router,
    body::{Body, Bytes},
    extract::{DefaultBodyLimit, State},
    http::{header, request::Parts},
    middleware,
    response::Response,
};
use futures::{Stream, StreamExt, stream};
use tokio::{net::TcpListener, sync::watch};
use tokio_rustls::TlsAcceptor;

use super::pki::Authority;
use crate::{
    Target, fixed,
    intercept::{self, Interceptor},
    net,
};

#[derive(Clone)]
pub struct Gateway {
    tls: TlsAcceptor,
    upstream: reqwest::Client,
    outage: watch::Sender<bool>,
    stall: watch::Sender<bool>,
}

impl Gateway {
    pub fn new(authority: &Authority) -> Result<Self> {
        let address = fixed::GATEWAY.ip().to_string();
        let hosts = [&address, "kubernetes.default.svc", "kubernetes.default.svc.cluster.local"];
        let identity = authority.server("gateway", &hosts)?;
        let root = reqwest::Certificate::from_pem(authority.pem().as_bytes())?;
        Ok(Self {
            tls: net::tls_acceptor(&fs::read(identity.certificate)?, &fs::read(identity.key)?)?,
            upstream: net::client().tls_certs_only([root]).build()?,
            outage: watch::Sender::new(false),
            stall: watch::Sender::new(false),
        })
    }

    pub fn set_outage(&self, on: bool) {
        self.outage.send_replace(on);
    }

    pub fn set_stall(&self, on: bool) {
        self.stall.send_replace(on);
    }

    pub async fn serve(self, interceptor: Arc<Interceptor>) -> Result<()> {
        let intercept = move |request, next| interceptor.clone().handle(Target::Kubernetes, request, next);
        let app = Router::new()
            .fallback(forward)
            .layer(DefaultBodyLimit::disable())
            .layer(middleware::from_fn(intercept))
            .with_state(self.clone());
        let listener = TcpListener::bind(fixed::GATEWAY).await?;
        loop {
            let (socket, _) = listener.accept().await?;
            let connection = net::serve_tls(socket, self.tls.clone(), app.clone());
            let mut outage = self.outage.subscribe();
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    _ = outage.wait_for(|on| *on) => {}
                    _ = connection => {}
                }
            });
        }
    }
}

async fn forward(State(gateway): State<Gateway>, mut head: Parts, body: Bytes) -> Response {
    head.headers.remove(header::HOST);
    head.headers.remove(header::TRANSFER_ENCODING);
    let url = format!("https://{}{}", fixed::API_SERVER, head.uri);
    let Ok(reply) = gateway.upstream.request(head.method, url).headers(head.headers).body(body).send().await else {
        return intercept::cut_connection();
    };
    let (status, headers) = (reply.status(), reply.headers().clone());
    let is_watch = head.uri.query().unwrap_or_default().split('&').any(|pair| matches!(pair, "watch=true" | "watch=1"));
    let mut response = Response::new(match is_watch {
        true => Body::from_stream(stallable(reply.bytes_stream(), gateway.stall.subscribe())),
        false => Body::from_stream(reply.bytes_stream()),
    });
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

/// Holds back the items of a stream, and its end, for as long as `stall` is on.
fn stallable<S: Stream>(items: S, stall: watch::Receiver<bool>) -> impl Stream<Item = S::Item> {
    stream::unfold((Box::pin(items), stall), async |(mut items, mut stall)| {
        let item = items.next().await;
        stall.wait_for(|on| !on).await.ok()?;
        Some((item?, (items, stall)))
    })
}
