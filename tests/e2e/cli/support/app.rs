//! The developer's app.

use std::{convert::Infallible, io::Read, sync::Arc};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Request, State},
    response::{IntoResponse, Response},
    routing::{get, post},
    serve::Listener,
};
use flate2::{Compression, read::GzEncoder};
use futures::{StreamExt, TryStreamExt, stream};
use http::{StatusCode, request::Parts};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{net::TcpSocket, sync::broadcast};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{handshake::derive_accept_key, protocol::Role},
};

#[derive(Clone)]
pub struct App {
    pub port: u16,
    /// What is sent here goes out on `/events`.
    pub events: broadcast::Sender<&'static str>,
    received: Arc<Mutex<Vec<(Parts, Bytes)>>>,
}

impl App {
    pub const GREETING: &str = "Hello from the laptop";

    pub fn start() -> Self {
        let (app, socket) = Self::down();
        app.listen(socket);
        app
    }

    /// An app that has its port, but refuses connections until it is told to listen.
    pub fn down() -> (Self, TcpSocket) {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let port = socket.local_addr().unwrap().port();
        (Self { port, events: broadcast::Sender::new(8), received: Arc::default() }, socket)
    }

    pub fn listen(&self, socket: TcpSocket) {
        self.listen_on(socket.listen(128).unwrap());
    }

    pub fn listen_on(&self, listener: impl Listener<Addr: std::fmt::Debug>) {
        let routes = Router::new()
            .route("/events", get(events))
            .route("/socket", get(echo_socket))
            .route("/count", post(count))
            .route("/gzip", post(gzip))
            .route("/broken", get(broken))
            .route("/missing", get(StatusCode::NOT_FOUND))
            .fallback(greet);
        tokio::spawn(axum::serve(listener, routes.with_state(self.clone())).into_future());
    }

    /// The requests that got the greeting.
    pub fn received(&self) -> Vec<(Parts, Bytes)> {
        self.received.lock().clone()
    }
}

async fn greet(State(app): State<App>, head: Parts, body: Bytes) -> impl IntoResponse {
    app.received.lock().push((head, body));
    ([("x-powered-by", "axum")], App::GREETING)
}

async fn events(State(app): State<App>) -> Response {
    let later = stream::unfold(app.events.subscribe(), async |mut events| Some((events.recv().await.ok()?, events)));
    let events = stream::iter(["hello"]).chain(later).map(|event| Ok::<_, Infallible>(format!("data: {event}\n\n")));
    ([("content-type", "text/event-stream")], Body::from_stream(events)).into_response()
}

/// Begins a 200, and hangs up.
async fn broken() -> Body {
    let end = stream::once(async {
        tokio::task::yield_now().await;
        Err("gone")
    });
    Body::from_stream(stream::iter([Ok("half")]).chain(end))
}

async fn echo_socket(request: Request) -> Response {
    let accept = derive_accept_key(request.headers()["sec-websocket-key"].as_bytes());
    tokio::spawn(async move {
        let stream = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
        let (outgoing, incoming) = WebSocketStream::from_raw_socket(stream, Role::Server, None).await.split();
        incoming.forward(outgoing).await
    });
    let headers = [("connection", "upgrade"), ("upgrade", "websocket"), ("sec-websocket-accept", &accept)];
    (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
}

/// Answers with as many bytes as it was sent.
async fn count(body: Body) -> Vec<u8> {
    vec![b'x'; body.into_data_stream().try_fold(0, async |sum, chunk| Ok(sum + chunk.len())).await.unwrap()]
}

/// Answers with the body that it was sent, as compressed JSON.
async fn gzip(body: Bytes) -> Response {
    let mut compressed = Vec::new();
    GzEncoder::new(&body[..], Compression::fast()).read_to_end(&mut compressed).unwrap();
    ([("content-type", "application/json"), ("content-encoding", "gzip")], compressed).into_response()
}
