//! The proxy between two raw sockets, so that each test decides every byte and when it is sent.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    sync::broadcast::Receiver,
};

use super::*;
use crate::cli::{
    forwarding::Forward,
    target::Target,
    traffic::{Captures, FinishedRequest},
};

const GET: &str = "GET /a?secret=1 HTTP/1.1\r\nHost: shop.example.com\r\n\r\n";
const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const STREAM: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n";

async fn within_deadline<T>(future: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(10), future).await.expect("nothing came")
}

/// One raw socket: a visitor's, or the app's.
struct Peer(BufReader<TcpStream>);

impl Peer {
    async fn send(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    async fn read_to(&mut self, end: &str) -> String {
        let mut text = String::new();
        while !text.ends_with(end) {
            text.push(
                within_deadline(self.0.read_u8()).await.unwrap_or_else(|_| panic!("closed after {text:?}")).into(),
            );
        }
        text
    }

    async fn head(&mut self) -> String {
        self.read_to("\r\n\r\n").await
    }

    async fn is_closed(&mut self) -> bool {
        within_deadline(self.0.fill_buf()).await.map_or(true, <[u8]>::is_empty)
    }
}

/// A running proxy, and the listener that stands in for its app.
struct Harness {
    app: TcpListener,
    proxy: std::net::SocketAddr,
    session: Arc<Session>,
    traffic: Arc<Traffic>,
    finished: Receiver<FinishedRequest>,
}

impl Harness {
    async fn new() -> Self {
        Self::with(Ipv4Addr::LOCALHOST.into(), None).await.unwrap()
    }

    async fn with(app_address: IpAddr, host: Option<&'static str>) -> std::io::Result<Self> {
        Self::changed(app_address, |settings| settings.changes.host = host.map(String::from)).await
    }

    async fn changed(app_address: IpAddr, change: impl FnOnce(&mut Settings)) -> std::io::Result<Self> {
        let (app, front) = (TcpListener::bind((app_address, 0)).await?, TcpListener::bind("127.0.0.1:0").await?);
        let (traffic, proxy) = (Traffic::new(Captures::enabled()), front.local_addr()?);
        let mut settings = Settings {
            name: "app".into(),
            target: Target::port(app.local_addr()?.port()),
            path: String::new(),
            changes: Changes::default(),
            guard: None,
            skips_tls_verify: false,
        };
        change(&mut settings);
        let session = Arc::new(Session::new("ada".into(), vec![Forward::fixture()], Some(traffic.clone()), None));
        let apps = vec![(0, App::new(settings).await.unwrap())];
        tokio::spawn(Proxy::new(apps, session.clone(), traffic.clone()).serve(0, front));
        Ok(Self { app, proxy, session, finished: traffic.subscribe(), traffic })
    }

    async fn visit(&self, request: &str) -> Peer {
        let mut visitor = Peer(BufReader::new(TcpStream::connect(self.proxy).await.unwrap()));
        visitor.send(request).await;
        visitor
    }

    async fn accept(&self) -> Peer {
        Peer(BufReader::new(within_deadline(self.app.accept()).await.unwrap().0))
    }

    /// Both ends of a connection that has carried a request and the start of `response`.
    async fn answered(&self, request: &str, response: &str) -> (Peer, Peer) {
        let (visitor, mut app) = (self.visit(request).await, self.accept().await);
        app.head().await;
        app.send(response).await;
        (visitor, app)
    }

    async fn finished(&mut self) -> FinishedRequest {
        within_deadline(self.finished.recv()).await.unwrap()
    }
}

#[tokio::test]
async fn a_second_visitor_reuses_the_connection_to_the_app() {
    let mut harness = Harness::new().await;
    let (mut first, mut app) = harness.answered(GET, OK).await;
    first.read_to("ok").await;

    let mut second = harness.visit(GET).await;
    assert_eq!(app.head().await, GET);
    app.send(OK).await;
    second.read_to("ok").await;

    let request = harness.finished().await;
    assert_eq!((&*request.path, request.response_bytes, request.error), ("/a", Some(2), false));
    let stats = harness.traffic.snapshot();
    assert_eq!((stats.ttl, stats.opn, stats.requests), (2, 2, 2));
}

#[tokio::test]
async fn both_bodies_stream_before_either_has_ended() {
    let mut harness = Harness::new().await;
    let (mut visitor, mut app) = harness.answered("POST / HTTP/1.1\r\nContent-Length: 8\r\n\r\nping", STREAM).await;
    app.read_to("ping").await;
    visitor.read_to("one\r\n").await;
    visitor.send("pong").await;
    app.read_to("pong").await;
    app.send("0\r\n\r\n").await;
    visitor.read_to("0\r\n\r\n").await;

    assert!(!harness.finished().await.error);
    let capture = harness.traffic.captures().get(1).cloned().unwrap();
    assert_eq!((&capture.request.body[..], &capture.response.body[..]), (&b"pingpong"[..], &b"one"[..]));
    assert!(capture.request.is_whole() && capture.response.is_whole());
}

#[tokio::test]
async fn a_visitor_who_leaves_closes_the_apps_connection() {
    let mut harness = Harness::new().await;
    for (response, seen, status) in [("", "", 499), (STREAM, "one\r\n", 200)] {
        let (mut visitor, mut app) = harness.answered(GET, response).await;
        visitor.read_to(seen).await;
        drop(visitor);
        assert!(app.is_closed().await);
        let request = harness.finished().await;
        assert_eq!((request.status.as_u16(), request.error), (status, true));
    }
}

#[tokio::test]
async fn a_response_that_breaks_off_does_not_look_complete() {
    let mut harness = Harness::new().await;
    let (mut visitor, app) = harness.answered(GET, STREAM).await;
    visitor.read_to("one\r\n").await;
    drop(app);
    assert!(visitor.is_closed().await);
    assert!(harness.finished().await.error);
}

#[tokio::test]
async fn an_upgrade_joins_the_sockets_and_stays_open() {
    let mut harness = Harness::new().await;
    let mut visitor =
        harness.visit("GET / HTTP/1.1\r\nConnection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\r\n").await;
    let mut app = harness.accept().await;
    let head = app.head().await;
    assert!(head.contains("Upgrade: websocket") && head.contains("Connection: Upgrade"), "{head}");
    app.send("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nearly").await;
    visitor.read_to("early").await;
    visitor.send("frame").await;
    app.read_to("frame").await;

    let request = harness.finished().await;
    assert_eq!((request.verb(), request.status.as_u16(), request.error), ("WS", 101, false));
    assert_eq!(harness.traffic.snapshot().opn, 1);
}

#[tokio::test]
async fn a_refused_upgrade_is_recorded_as_the_app_answered() {
    let mut harness = Harness::new().await;
    let upgrade = "GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    let _open = harness.answered(upgrade, "HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n").await;
    assert_eq!(harness.finished().await.status, 403);
}

#[tokio::test]
async fn when_a_kept_connection_dies_a_get_is_repeated_and_a_post_is_not() {
    let harness = Harness::new().await;
    let (mut visitor, mut app) = harness.answered(GET, OK).await;
    visitor.read_to("ok").await;

    visitor.send(GET).await;
    app.head().await;
    drop(app);
    let mut app = harness.accept().await;
    assert_eq!(app.head().await, GET);
    app.send(OK).await;
    visitor.read_to("ok").await;

    visitor.send("POST / HTTP/1.1\r\nContent-Length: 0\r\n\r\n").await;
    app.head().await;
    drop(app);
    assert!(visitor.head().await.starts_with("HTTP/1.1 502"));
    visitor.read_to("sent no valid HTTP response").await;
}

#[tokio::test]
async fn an_old_server_that_closes_does_not_close_the_visitor() {
    let harness = Harness::new().await;
    let (mut visitor, app) = harness.answered(GET, "HTTP/1.0 200 OK\r\nConnection: close\r\n\r\nok").await;
    drop(app);
    assert_eq!(visitor.head().await, "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n");
    visitor.read_to("0\r\n\r\n").await;
    visitor.send(GET).await;
    assert_eq!(harness.accept().await.head().await, GET);
}

#[tokio::test]
async fn a_reply_to_head_keeps_its_length_and_is_complete() {
    let mut harness = Harness::new().await;
    let (mut visitor, _app) =
        harness.answered("HEAD / HTTP/1.1\r\n\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n").await;
    assert!(visitor.head().await.contains("content-length: 9"));
    assert!(!harness.finished().await.error);
}

#[tokio::test]
async fn the_host_is_replaced_and_hop_by_hop_headers_stop_here() {
    let harness = Harness::with(Ipv4Addr::LOCALHOST.into(), Some("localhost:3000")).await.unwrap();
    let _visitor =
        harness.visit("GET / HTTP/1.1\r\nHost: shop.example.com\r\nConnection: x-hop\r\nX-Hop: 1\r\n\r\n").await;
    let expected = "GET / HTTP/1.1\r\nHost: localhost:3000\r\nX-Original-Host: shop.example.com\r\nX-Forwarded-Host: shop.example.com\r\n\r\n";
    assert_eq!(harness.accept().await.head().await, expected);
}

#[tokio::test]
#[ignore = "needs IPv6 on loopback"]
async fn an_app_that_listens_only_on_ipv6_is_found() {
    let harness = Harness::with(Ipv6Addr::LOCALHOST.into(), None).await.unwrap();
    let _visitor = harness.visit(GET).await;
    assert_eq!(harness.accept().await.head().await, GET);
}

#[tokio::test]
async fn every_request_of_a_connection_may_have_an_odd_query_and_a_body_is_never_touched() {
    let harness = Harness::new().await;
    let line = "POST /?f={\"a\":1} HTTP/1.1\r\n";
    let request = format!("{line}Content-Length: {}\r\n\r\n", line.len());
    let mut visitor = harness.visit("").await;
    for _ in 0..3 {
        visitor.send(&request[..9]).await;
        visitor.send(&request[9..]).await;
        let mut app = harness.accept().await;
        assert_eq!(app.head().await, request);
        visitor.send(line).await;
        assert_eq!(app.read_to("\n").await, line);
        app.send(OK).await;
        visitor.read_to("ok").await;
    }
}

#[tokio::test]
async fn an_app_at_a_path_gets_no_request_that_could_lead_out_of_it() {
    let harness =
        Harness::changed(Ipv4Addr::LOCALHOST.into(), |settings| settings.path = "/hooks".into()).await.unwrap();
    for path in ["/../admin", "/%2e%2E/admin", "/..%2fadmin", "/..%5cadmin", "/..;/admin", "/%252e%252e/admin"] {
        let mut visitor = harness.visit(&format!("GET /hooks{path} HTTP/1.1\r\n\r\n")).await;
        assert!(visitor.head().await.starts_with("HTTP/1.1 400"), "{path}");
    }
    let (mut visitor, _app) = harness.answered("GET /hooks/v1..v2 HTTP/1.1\r\n\r\n", OK).await;
    visitor.read_to("ok").await;
}

#[tokio::test]
async fn a_file_that_is_served_whole_is_no_error() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a"), "the end").unwrap();
    let serve = |settings: &mut Settings| settings.target = Target::Folder(folder.path().canonicalize().unwrap());
    let mut harness = Harness::changed(Ipv4Addr::LOCALHOST.into(), serve).await.unwrap();
    let mut visitor = harness.visit(GET).await;
    visitor.read_to("the end").await;
    let request = harness.finished().await;
    assert_eq!((request.response_bytes, request.error, request.is_cut_off), (Some(7), false, false));

    std::fs::write(folder.path().join("empty"), "").unwrap();
    for start in ["GET /empty", "HEAD /", "HEAD /a", "HEAD /missing"] {
        let mut visitor = harness.visit(&format!("{start} HTTP/1.1\r\nHost: a.test\r\n\r\n")).await;
        visitor.head().await;
        assert!(!harness.finished().await.is_cut_off, "{start}");
    }
}

#[tokio::test]
async fn an_upload_whose_sender_leaves_is_not_blamed_on_the_app() {
    let mut harness = Harness::new().await;
    let visitor = harness.visit("POST / HTTP/1.1\r\nContent-Length: 9\r\n\r\nhalf").await;
    let mut app = harness.accept().await;
    app.read_to("half").await;
    drop(visitor);
    assert_eq!(harness.finished().await.status, 499);
    let capture = harness.traffic.captures().get(1).cloned().unwrap();
    assert_eq!(capture.failure.as_deref(), Some("The visitor left before the upload was complete."));
}

#[tokio::test]
async fn an_app_can_have_its_path_stripped() {
    let strip = |settings: &mut Settings| (settings.path, settings.changes.strips_path) = ("/api".into(), true);
    let harness = Harness::changed(Ipv4Addr::LOCALHOST.into(), strip).await.unwrap();
    for (asked, received) in [("/api/a%2Fb?c=/api", "/a%2Fb?c=/api"), ("/api?a", "/?a"), ("/%61pi/", "/")] {
        let _visitor = harness.visit(&format!("GET {asked} HTTP/1.1\r\nX-Forwarded-Prefix: /forged\r\n\r\n")).await;
        let expected = format!("GET {received} HTTP/1.1\r\nX-Forwarded-Prefix: /api\r\n\r\n");
        assert_eq!(harness.accept().await.head().await, expected);
    }
}

#[tokio::test]
async fn next_is_recognised_by_how_it_refuses_its_websocket() {
    let harness = Harness::new().await;
    let mut events = harness.session.events();
    let upgrade =
        "GET /_next/hmr HTTP/1.1\r\nOrigin: https://a.example.com\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
    // What Next.js 16.5 sends, with no status line.
    let (mut visitor, _app) = harness.answered(upgrade, "Unauthorized").await;
    assert!(visitor.head().await.starts_with("HTTP/1.1 502"));
    assert!(format!("{:?}", events.try_recv()).contains("Start again with --host-header rewrite"));
}
