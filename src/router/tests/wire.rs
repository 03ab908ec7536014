//! Tests the bytes that the router passes between two raw sockets: a visitor's and a backend's.

use std::{convert::Infallible, sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures::{StreamExt, stream};
use http::{HeaderMap, Request, Response};
use http_body_util::StreamBody;
use hyper::{
    body::{Frame, Incoming},
    server::conn::http2,
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::{Value, from_value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::timeout,
};

use super::table;
use crate::{
    router::{entrances::accept_from_cloudflared, state::Router, visit::Entrance},
    table::Table,
};

/// A router with one route, and the socket that the route leads to.
struct Fixture {
    router: Arc<Router>,
    backend: TcpListener,
}

impl Fixture {
    /// `rule` has the fields to add to a rule that matches every request. `change` edits the finished table.
    async fn new(rule: Value, change: impl FnOnce(&mut Table)) -> Self {
        let backend = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let destinations = json!([{"host": "127.0.0.1", "port": backend.local_addr().unwrap().port()}]);
        let mut full_rule = json!({"matches": [{}], "backends": [{"destination": 0, "weight": 1}]});
        full_rule.as_object_mut().unwrap().extend(rule.as_object().unwrap().clone());
        let mut table = table(
            json!([{"namespace": "a", "name": "web", "attachments": [[0, null]], "rules": [full_rule], "destinations": destinations}]),
        );
        change(&mut table);
        let router = Arc::new(Router::new(256 << 20, None, Default::default()));
        router.swap(table);
        Self { router, backend }
    }

    async fn send(&self, entrance: fn() -> Entrance, request: &str) -> TcpStream {
        let (listener, router) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), self.router.clone());
        let mut visitor = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        tokio::spawn(async move { accept_from_cloudflared(&router, listener, entrance).await });
        visitor.write_all(request.as_bytes()).await.unwrap();
        visitor
    }

    /// The request as the backend got it, up to `end`, or else the head of the router's own answer.
    async fn forwarded_or_answered(&self, entrance: fn() -> Entrance, request: &str, end: &str) -> String {
        let mut visitor = self.send(entrance, request).await;
        tokio::select! {
            accepted = self.backend.accept() => read_until(&mut accepted.unwrap().0, end).await,
            answer = read_until(&mut visitor, "\r\n\r\n") => answer,
        }
    }

    /// The head of the forwarded request or of the router's answer, on the port that needs no login.
    async fn head(&self, request: &str) -> String {
        self.forwarded_or_answered(|| Entrance::Open, request, "\r\n\r\n").await
    }
}

async fn read_until(stream: &mut TcpStream, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text.push(timeout(Duration::from_secs(10), stream.read_u8()).await.unwrap().expect(&text).into());
    }
    text
}

#[tokio::test]
async fn a_request_that_could_be_read_in_two_ways_is_refused() {
    let fixture = Fixture::new(json!({}), |_| {}).await;
    for (rest, status) in [
        ("/ HTTP/1.1\r\nHost: a.test\r\nHost: b.test", "400"),
        ("/ HTTP/1.1\r\nHost: a.test@b.test", "400"),
        ("/ HTTP/1.1\r\nHost: a.test:x", "400"),
        ("/ HTTP/1.1\r\nHost: .test", "400"),
        ("/ HTTP/1.1\r\nHost: a.test\r\nConnection: host", "400"),
        ("http://a.test/ HTTP/1.1\r\nHost: b.test", "400"),
        ("/ HTTP/1.1\r\nHost: a.test\r\nContent-Length: 1\r\nContent-Length: 2", "400"),
        ("/ HTTP/1.1\r\nHost: a.test\r\nTransfer-Encoding: identity, chunked", "501"),
        (&format!("/ HTTP/1.1\r\nHost: a.test{}", "\r\na: b".repeat(2000)), "431"),
    ] {
        let answer = fixture.head(&format!("POST {rest}\r\n\r\n")).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{rest:.80}: {answer}");
    }
}

#[tokio::test]
async fn the_backend_is_told_of_one_framing_and_no_switch_to_http2() {
    let fixture = Fixture::new(json!({}), |_| {}).await;
    let head = "POST / HTTP/1.1\r\nHost: a.test\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\
                Connection: upgrade, transfer-encoding\r\nUpgrade: h2c\r\n\r\n";
    let got =
        fixture.forwarded_or_answered(|| Entrance::Open, &format!("{head}2\r\nok\r\n0\r\n\r\n"), "0\r\n\r\n").await;
    assert_eq!(got, "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\nHost: a.test\r\n\r\n2\r\nok\r\n0\r\n\r\n");
}

#[tokio::test]
async fn a_rewrite_keeps_the_rest_as_it_came_and_cannot_be_climbed_out_of() {
    let rewrite = json!([{"rewrite": {"host": null, "path": {"prefix": "/public/"}}}]);
    let fixture = Fixture::new(json!({"matches": [{"path": {"prefix": "/docs"}}], "filters": rewrite}), |_| {}).await;
    for (target, start) in [
        ("/%64ocs/a%2Fb?f=\"", "GET /public/a%2Fb?f=\" "),
        ("/docs", "GET /public "),
        ("/docs/%2e%2e/docs/x", "HTTP/1.1 400 "),
    ] {
        let got = fixture.head(&format!("GET {target} HTTP/1.1\r\nHost: a.test\r\n\r\n")).await;
        assert!(got.starts_with(start), "{target}: {got}");
    }
}

#[tokio::test]
async fn a_login_takes_the_guarded_port_and_the_hosts_own_audience() {
    let host = json!({"a.test": {"namespaces": ["a"], "isPublic": true, "login": "1", "audience": "own"}});
    let fixture = Fixture::new(json!({}), |table| table.hosts = from_value(host).unwrap()).await;
    let passes = async |entrance, audience: &str| {
        let token = BASE64_URL_SAFE_NO_PAD.encode(json!({"aud": [audience]}).to_string());
        let request = format!("GET / HTTP/1.1\r\nHost: A.test.\r\nCf-Access-Jwt-Assertion: e30.{token}.\r\n\r\n");
        fixture.forwarded_or_answered(entrance, &request, "\r\n\r\n").await.starts_with("GET ")
    };
    assert!(passes(|| Entrance::Guarded, "own").await);
    assert!(!passes(|| Entrance::Guarded, "a wildcard's").await);
    assert!(!passes(|| Entrance::Open, "own").await);
}

#[tokio::test]
async fn a_visitor_in_plain_http_is_sent_to_a_listener_that_has_only_https() {
    let fixture =
        Fixture::new(json!({}), |table| (table.listeners[0].port, table.listeners[0].is_https) = (443, true)).await;
    let visit_by = async |scheme: &str| {
        fixture.head(&format!("GET /a?b HTTP/1.1\r\nHost: a.test\r\nX-Forwarded-Proto: {scheme}\r\n\r\n")).await
    };
    assert!(visit_by("http").await.contains("location: https://a.test/a?b\r\n"));
    assert!(visit_by("https").await.starts_with("GET /a?b "));
}

#[tokio::test]
async fn a_response_streams_on_when_its_route_has_gone() {
    let fixture = Fixture::new(json!({}), |_| {}).await;
    let mut visitor = fixture.send(|| Entrance::Open, "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n").await;
    let mut backend = fixture.backend.accept().await.unwrap().0;
    read_until(&mut backend, "\r\n\r\n").await;
    backend.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\none").await.unwrap();
    read_until(&mut visitor, "one").await;
    fixture.router.swap(table(json!([])));
    backend.write_all(b"two").await.unwrap();
    read_until(&mut visitor, "two").await;
    assert!(fixture.head("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n").await.starts_with("HTTP/1.1 404 "));
}

#[tokio::test]
async fn a_changed_login_fails_no_ordinary_request_and_ends_a_stream() {
    let fixture = Fixture::new(json!({}), |table| table.outer_login = Some("old".into())).await;
    let mut visitor = fixture.send(|| Entrance::Open, "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n").await;
    let mut backend = fixture.backend.accept().await.unwrap().0;
    read_until(&mut backend, "\r\n\r\n").await;
    fixture.router.swap(Table { outer_login: Some("new".into()), ..table(json!([])) });
    tokio::task::yield_now().await;

    backend.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 6000000\r\n\r\none").await.unwrap();
    assert!(read_until(&mut visitor, "\r\n\r\n").await.starts_with("HTTP/1.1 200 "));
    read_until(&mut visitor, "one").await;
    let end = timeout(Duration::from_secs(10), visitor.read_u8()).await.unwrap();
    assert!(end.is_err(), "{end:?}");
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_says_nothing_is_hung_up_on() {
    let (mut caller, io) = tokio::io::duplex(64);
    tokio::spawn(crate::forward::serve(io, Default::default(), async |_| panic!("there is no request")));
    assert_eq!(timeout(Duration::from_secs(121), caller.read(&mut [0])).await.unwrap().unwrap(), 0);
}

#[tokio::test]
async fn a_backend_that_refuses_the_connection_is_unavailable() {
    let fixture =
        Fixture::new(json!({}), |table| Arc::make_mut(&mut table.routes[0]).destinations[0].as_mut().unwrap().port = 1)
            .await;
    assert!(fixture.head("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n").await.starts_with("HTTP/1.1 503 "));
}

#[tokio::test]
async fn streams_that_never_end_hold_up_no_other_and_a_grpc_status_passes() {
    let fixture = Fixture::new(json!({}), |table| {
        Arc::make_mut(&mut table.routes[0]).destinations[0].as_mut().unwrap().is_http2 = true
    })
    .await;
    let answer = async |request: Request<Incoming>| {
        let status = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 7.into())]);
        let frames = stream::iter([Frame::data(&b"hello"[..]), Frame::trailers(status)]).map(Ok::<_, Infallible>);
        let endless = request.uri().path() == "/endless";
        let frames = if endless { frames.take(1).chain(stream::pending()).boxed() } else { frames.boxed() };
        Response::builder().header("content-type", "application/grpc").body(StreamBody::new(frames))
    };
    let backend = async {
        loop {
            let io = TokioIo::new(fixture.backend.accept().await.unwrap().0);
            let mut builder = http2::Builder::new(TokioExecutor::new());
            tokio::spawn(builder.max_concurrent_streams(100).serve_connection(io, service_fn(answer)));
        }
    };
    let visitors = async {
        let get = |path: &str| format!("GET {path} HTTP/1.1\r\nHost: a.test\r\nTE: trailers\r\n\r\n");
        let mut waiting = Vec::new();
        for _ in 0..110 {
            waiting.push(fixture.send(|| Entrance::Open, &get("/endless")).await);
            read_until(waiting.last_mut().unwrap(), "hello").await;
        }
        read_until(&mut fixture.send(|| Entrance::Open, &get("/")).await, "grpc-status: 7\r\n").await;
    };
    tokio::select! { () = backend => {}, () = visitors => {} }
}

#[tokio::test]
async fn an_upgrade_ends_though_its_backend_never_notices_that_the_visitor_has_gone() {
    let fixture = Fixture::new(json!({}), |_| {}).await;
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    let mut visitor = fixture.send(|| Entrance::Open, &format!("GET / HTTP/1.1\r\nHost: a.test\r\n{upgrade}")).await;
    let mut backend = fixture.backend.accept().await.unwrap().0;
    read_until(&mut backend, "\r\n\r\n").await;
    backend.write_all(format!("HTTP/1.1 101 Switching Protocols\r\n{upgrade}").as_bytes()).await.unwrap();
    read_until(&mut visitor, "\r\n\r\n").await;
    visitor.shutdown().await.unwrap();
    assert_eq!(backend.read(&mut [0]).await.unwrap(), 0);
    tokio::time::pause();
    tokio::time::sleep(Duration::from_secs(11)).await;
    tokio::time::resume();
    assert_eq!(timeout(Duration::from_secs(5), visitor.read(&mut [0])).await.unwrap().unwrap(), 0);
}

#[tokio::test]
async fn a_chunked_body_is_cut_off_at_its_limit() {
    let fixture = Fixture::new(json!({"limits": {"bodyBytes": 4}}), |_| {}).await;
    let head = "POST / HTTP/1.1\r\nHost: a.test\r\nTransfer-Encoding: chunked\r\n\r\n";
    let mut visitor = fixture.send(|| Entrance::Open, &format!("{head}3\r\nabc\r\n")).await;
    let mut backend = fixture.backend.accept().await.unwrap().0;
    read_until(&mut backend, "abc\r\n").await;
    visitor.write_all(b"2\r\nde\r\n0\r\n\r\n").await.unwrap();
    assert!(read_until(&mut visitor, "\r\n").await.contains("413"));
    assert_eq!(backend.read_u8().await.ok(), None);
}

#[tokio::test]
async fn a_read_timeout_is_for_the_backends_silences_and_not_for_a_slow_visitor_or_a_long_response() {
    let fixture = Fixture::new(json!({"limits": {"readMs": 1000, "sendMs": 1000}}), |_| {}).await;
    let mut visitor =
        fixture.send(|| Entrance::Open, "POST / HTTP/1.1\r\nHost: a.test\r\nContent-Length: 2\r\n\r\na").await;
    let mut backend = fixture.backend.accept().await.unwrap().0;
    read_until(&mut backend, "\r\n\r\na").await;
    let advance_clock = async |ms| {
        tokio::time::pause();
        tokio::time::advance(Duration::from_millis(ms)).await;
        tokio::time::resume();
    };
    advance_clock(5000).await;
    visitor.write_all(b"b").await.unwrap();
    read_until(&mut backend, "b").await;
    backend.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n").await.unwrap();
    for _ in 0..20 {
        backend.write_all(b"#").await.unwrap();
        read_until(&mut visitor, "#").await;
        advance_clock(100).await;
    }
    assert_eq!(timeout(Duration::from_secs(10), visitor.read_u8()).await.unwrap().ok(), None);
}

#[tokio::test]
async fn a_backend_that_takes_no_more_of_an_upload_meets_the_send_timeout() {
    let fixture = Fixture::new(json!({"limits": {"sendMs": 200}}), |_| {}).await;
    let visitor =
        fixture.send(|| Entrance::Open, "POST / HTTP/1.1\r\nHost: a.test\r\nContent-Length: 999999999\r\n\r\n").await;
    let (mut answer, mut upload) = visitor.into_split();
    let _backend = fixture.backend.accept().await.unwrap();
    tokio::spawn(async move { tokio::io::copy(&mut tokio::io::repeat(0), &mut upload).await });
    let mut line = [0; 12];
    timeout(Duration::from_secs(20), answer.read_exact(&mut line)).await.unwrap().unwrap();
    assert_eq!(&line, b"HTTP/1.1 504");
}

#[tokio::test]
async fn a_visitor_with_no_known_address_passes_no_list() {
    for list in ["allowed", "denied"] {
        let guard = Some(Arc::new(from_value(json!({list: ["192.0.2.0/24"]})).unwrap()));
        let fixture =
            Fixture::new(json!({"filters": ["guard"]}), |table| Arc::make_mut(&mut table.routes[0]).guard = guard)
                .await;
        assert!(fixture.head("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n").await.starts_with("HTTP/1.1 403"));
    }
}
