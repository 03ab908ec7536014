//! Waits for what a visitor gets from the edge. An address is `HOSTNAME` or `HOSTNAME/PATH`.

use futures::{SinkExt, StreamExt};
use reqwest::RequestBuilder;
use sandbox::{
    World,
    test::{Visit, eventually},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};
use tokio_tungstenite::tungstenite::Message;

pub trait Visitor {
    /// Waits until this app answers with status 200, and gives its page.
    async fn reaches(&self, address: &str, app: &str) -> String;
    /// Waits for this status.
    async fn gets(&self, address: &str, status: u16);
    /// The same, for someone who has logged in.
    async fn gets_as(&self, email: &str, address: &str, status: u16);
}

impl Visitor for World {
    async fn reaches(&self, address: &str, app: &str) -> String {
        let ((hostname, path), greeting) = (split(address), format!("Hostname: {app}-"));
        let visit = async || self.visit(hostname, path).await.ok();
        let served = async || visit().await.filter(|visit| visit.status == 200 && visit.body.starts_with(&greeting));
        eventually(&format!("{app} at {address}"), served).await.body
    }

    async fn gets(&self, address: &str, status: u16) {
        self.gets_as("", address, status).await;
    }

    async fn gets_as(&self, email: &str, address: &str, status: u16) {
        let (hostname, path) = split(address);
        let visit = async || self.visit_as(email, hostname, path).await.ok().filter(|visit| visit.status == status);
        eventually(&format!("{status} at {address} for {email:?}"), visit).await;
    }
}

/// One try, which must be answered.
pub async fn once(request: RequestBuilder) -> Visit {
    Visit::of(request).await.unwrap()
}

/// Waits for a status, and a body with this in it.
pub async fn answers(request: RequestBuilder, status: u16, part: &str) -> Visit {
    let visit = async || Visit::of(request.try_clone().unwrap()).await.ok();
    let fitting = async || visit().await.filter(|visit| visit.status == status && visit.body.contains(part));
    eventually(&format!("{status} with {part:?} for {request:?}"), fitting).await
}

/// The head of the answer to a request that is sent as it is written. `entrance` is the address of a
/// tunnel, for a visitor in plain HTTP.
pub async fn raw(entrance: Option<&str>, host: &str, path: &str) -> String {
    let (mut edge, mut head) = (BufReader::new(connect_to_edge().await.unwrap()), String::new());
    let connect = entrance.map(|tunnel| format!("CONNECT {tunnel}:80 HTTP/1.1\r\nHost: {tunnel}:80\r\n\r\n"));
    for request in connect.into_iter().chain([format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n")]) {
        head.clear();
        edge.write_all(request.as_bytes()).await.unwrap();
        while !head.ends_with("\r\n\r\n") {
            assert!(edge.read_line(&mut head).await.unwrap() > 0, "{head}");
        }
    }
    head
}

pub async fn connect_to_edge() -> std::io::Result<TcpStream> {
    TcpStream::connect(std::env::var("SANDBOX_EDGE_URL").unwrap().replace("http://", "")).await
}

/// One visit to an app behind a tcp or ssh route, in a WebSocket as `cloudflared access` does it.
/// The request comes in two pieces that only a plain byte stream would join.
pub async fn get_over_tcp(hostname: &str, until: &str) -> Option<String> {
    let edge = connect_to_edge().await.ok()?;
    let (mut socket, _) = tokio_tungstenite::client_async(format!("ws://{hostname}/"), edge).await.ok()?;
    for piece in ["GET /raw-by", "tes HTTP/1.1\r\nHost: inner\r\n\r\n"] {
        socket.send(Message::binary(piece)).await.ok()?;
    }
    let mut reply = String::new();
    while !reply.contains(until) {
        reply += str::from_utf8(&socket.next().await?.ok()?.into_data()).unwrap();
    }
    Some(reply)
}

fn split(address: &str) -> (&str, &str) {
    address.find('/').map_or((address, "/"), |slash| address.split_at(slash))
}

pub const OFFICE: u8 = 7;

/// A visit from 127.0.0.N, who claims to be in the office.
pub fn visit_from(last: u8, host: &str, path: &str) -> RequestBuilder {
    let client =
        reqwest::Client::builder().no_proxy().local_address(Some(std::net::Ipv4Addr::new(127, 0, 0, last).into()));
    let request = client.build().unwrap().get(std::env::var("SANDBOX_EDGE_URL").unwrap() + path).header("Host", host);
    ["X-Forwarded-For", "X-Real-IP", "CF-Connecting-IP"].iter().fold(request, |it, name| it.header(*name, "127.0.0.7"))
}
