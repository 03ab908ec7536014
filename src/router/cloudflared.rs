//! Stands in front of cloudflared's metrics port, which also shows its rules and has a profiler.

use std::future::pending;

use axum::{body::Body, response::IntoResponse, routing::get};
use http::{Request, StatusCode};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::net::TcpListener;

use super::state::Router;
use crate::{net, resource::RouterSpec};

/// What the kubelet and Prometheus ask for.
const PATHS: [&str; 3] = ["/ready", "/healthcheck", "/metrics"];
const MAX_CONNECTIONS: usize = 64;

/// cloudflared has the same port on loopback.
pub async fn serve(pod_ip: Option<&str>, router: &Router) -> anyhow::Result<()> {
    let Some(pod_ip) = pod_ip else { return pending().await };
    let client = Client::builder(TokioExecutor::new()).build_http::<Body>();
    let mut app = axum::Router::new();
    for path in PATHS {
        let (client, url) = (client.clone(), format!("http://127.0.0.1:{}{path}", RouterSpec::METRICS_PORT));
        let pass_on = async move || {
            let request = Request::get(url).body(Body::empty()).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
            client.request(request).await.map(IntoResponse::into_response).map_err(|_| StatusCode::BAD_GATEWAY)
        };
        app = app.route(path, get(pass_on));
    }
    let listener = TcpListener::from_std(net::listen(Some(pod_ip), RouterSpec::METRICS_PORT)?)?;
    net::serve(listener, app, MAX_CONNECTIONS, router.closing.clone()).await;
    Ok(())
}
