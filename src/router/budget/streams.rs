//! Asks the pod's cloudflared how many requests it can carry at once.
//!
//! Each of its connections to the edge carries a fixed number over HTTP/2. QUIC has no such limit.

use std::time::Duration;

use bytes::Bytes;
use http::Uri;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use serde::Deserialize;
use tokio::time::{sleep, timeout};

use super::Budget;

const STREAMS_OF_CONNECTION: usize = 249;
const DIAGNOSTICS: &str = "http://127.0.0.1:2000/diag/tunnel";
const MAX_REPLY_BYTES: usize = 64 << 10;
const ASK_EVERY: Duration = Duration::from_secs(1);
/// With one team and fewer requests than this, the limit cannot matter and cloudflared is not asked.
const FEW_STREAMS: usize = STREAMS_OF_CONNECTION / 2;
const HTTP2: u8 = 0;

#[derive(Deserialize)]
struct Diagnostics {
    #[serde(default)]
    connections: Vec<Connection>,
}

/// cloudflared leaves out a field that is zero.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Connection {
    is_connected: bool,
    protocol: u8,
}

pub async fn follow(budget: &Budget) {
    let client = Client::builder(TokioExecutor::new()).build_http();
    let mut was_full = false;
    loop {
        sleep(ASK_EVERY).await;
        if budget.is_shared() || budget.streams_in_use() >= FEW_STREAMS {
            let connections = timeout(ASK_EVERY, connections(&client)).await.ok().flatten().unwrap_or_default();
            // While cloudflared reconnects, the last limit stands.
            if !connections.is_empty() {
                let is_limited = connections.iter().all(|connection| connection.protocol == HTTP2);
                budget.set_streams(is_limited.then_some(connections.len() * STREAMS_OF_CONNECTION));
            }
        }
        let [_, streams] = budget.saturation();
        let is_full = streams >= 1.0;
        if is_full && !was_full {
            let requests = budget.streams_in_use();
            tracing::warn!(requests, "the pod is full: cloudflared carries no more over HTTP/2; use QUIC");
        }
        was_full = is_full;
    }
}

/// cloudflared's live connections to the edge.
async fn connections(client: &Client<HttpConnector, Empty<Bytes>>) -> Option<Vec<Connection>> {
    let response = client.get(Uri::from_static(DIAGNOSTICS)).await.ok()?;
    let body = Limited::new(response.into_body(), MAX_REPLY_BYTES).collect().await.ok()?.to_bytes();
    let Diagnostics { mut connections } = serde_json::from_slice(&body).ok()?;
    connections.retain(|connection| connection.is_connected);
    Some(connections)
}
