//! Visitors who count who answers them, and visitors who hold a connection open.

use std::collections::BTreeMap;

use reqwest::RequestBuilder;
pub use sandbox::test::{Condition, Fleet};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::support::*;
pub use crate::{
    gateway::support::{gateway, route, with_gateways},
    ingress::support::{get, nginx, put_all},
};

pub const FLEETS: &str = "allowSelectorlessServices=true";

pub fn with_experimental_crds(body: impl AsyncFnOnce(World)) {
    let setup = Setup::with_values(&[FLEETS, "connector.replicas=1"]);
    isolated_with(Setup { gateway_api: GatewayApi::Experimental, ..setup }, body);
}

/// How many of `count` requests in a row each pod answers. Any failure counts under its status.
pub async fn answerers(count: usize, request: RequestBuilder) -> BTreeMap<String, usize> {
    let mut answerers = BTreeMap::new();
    for _ in 0..count {
        *answerers.entry(answerer(request.try_clone().unwrap()).await).or_default() += 1;
    }
    answerers
}

/// The name of a whoami pod or of a fleet's.
pub async fn answerer(request: RequestBuilder) -> String {
    let visit = once(request).await;
    let name = visit.body.trim_start_matches("Hostname: ").split_whitespace().next();
    name.filter(|_| visit.status == 200).map_or(visit.status.to_string(), Into::into)
}

/// Waits until the router takes this many pods in turn, which it does only once it has read their endpoints.
pub async fn until_balanced(world: &World, host: &str, pods: usize) {
    world.gets(host, 200).await;
    let is_even = async || {
        let rounds = answerers(pods * 4, get(world, host, "/")).await;
        (rounds.len() == pods && rounds.values().all(|count| (3..=5).contains(count))).then_some(())
    };
    eventually(&format!("{pods} pods at {host}"), is_even).await;
}

/// Sends the head of a request through the edge, and leaves the connection open.
pub async fn begin(host: &str, line: &str, headers: &str) -> TcpStream {
    let mut edge = connect_to_edge().await.unwrap();
    edge.write_all(format!("{line} HTTP/1.1\r\nHost: {host}\r\n{headers}\r\n").as_bytes()).await.unwrap();
    edge
}

/// Reads the head of a response, and no more.
pub async fn status(stream: &mut TcpStream) -> u16 {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(timeout(seconds(30), stream.read_u8()).await.expect("no answer").unwrap());
    }
    str::from_utf8(&head[9..12]).unwrap().parse().unwrap()
}

/// Err has the status of a refusal.
pub async fn websocket(host: &str, path: &str, headers: &str) -> Result<TcpStream, u16> {
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
                   Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n";
    let mut stream = begin(host, &format!("GET {path}"), &format!("{upgrade}{headers}")).await;
    match status(&mut stream).await {
        101 => Ok(stream),
        refused => Err(refused),
    }
}

pub async fn echoes(socket: &mut TcpStream) -> bool {
    let echo = async { socket.write_u8(7).await.and(socket.read_u8().await) };
    matches!(timeout(seconds(30), echo).await.expect("neither an echo nor an end"), Ok(7))
}

/// The sum of the series that start with `series`, at the router of the namespace's one Tunnel of that name.
pub async fn router_metric(world: &World, tunnel: &str, series: &str) -> f64 {
    let pods = world.objects("pod").await;
    let pod = pods.iter().find(|pod| pod["metadata"]["labels"]["tunnel-operator.dev/tunnel"] == tunnel).unwrap();
    let url = format!("http://{}:2001/metrics", pod["status"]["podIP"].as_str().unwrap());
    let page = once(world.http.get(url)).await.body;
    let lines = page.lines().filter(|line| line.starts_with(&format!("tunnel_router_{series}")));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}
