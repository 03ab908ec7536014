//! Services whose one pod is a server in the test. The chart needs `allowSelectorlessServices`.

use std::sync::Arc;

use axum::{extract::Request, response::Response};
use http::request::Parts;
use parking_lot::Mutex;
use sandbox::{World, fixed::NODE_IP};
use serde_json::json;
use tokio::net::TcpListener;

use super::Cluster;

/// Keeps the requests that it has had, each with its body.
pub struct Stub(Arc<Mutex<Vec<Received>>>);

type Received = (Parts, Vec<u8>);

impl Stub {
    pub async fn start(world: &World, name: &str, answer: fn(&Parts) -> Response) -> Self {
        let (listener, requests) = (TcpListener::bind((NODE_IP, 0)).await.unwrap(), Arc::new(Mutex::new(Vec::new())));
        expose(world, name, listener.local_addr().unwrap().port()).await;
        let kept = requests.clone();
        let serve = async move |request: Request| {
            let (head, body) = request.into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
            let response = answer(&head);
            kept.lock().push((head, body.into()));
            response
        };
        tokio::spawn(async { axum::serve(listener, axum::Router::new().fallback(serve)).await });
        Self(requests)
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn last(&self) -> Received {
        self.0.lock().last().unwrap().clone()
    }

    /// Of the last request. Empty if that had no such header.
    pub fn header(&self, name: &str) -> String {
        self.last().0.headers.get(name).map_or("", |value| value.to_str().unwrap()).into()
    }
}

/// Makes a Service whose port 80 leads to a port of the node.
pub async fn expose(world: &World, name: &str, port: u16) {
    world.put(json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": {"ports": [{"port": 80}]}})).await;
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "addressType": "IPv4",
        "metadata": {"name": name, "labels": {"kubernetes.io/service-name": name}},
        "endpoints": [{"addresses": [NODE_IP]}], "ports": [{"port": port}],
    });
    world.put(slice).await;
}
