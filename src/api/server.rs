//! Connections, with the limits that keep a caller who has no token from using up memory.

use std::{pin::pin, time::Duration};

use axum::Router;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower::ServiceExt;

use crate::net::Doorway;

const MAX_CONNECTIONS: usize = 2048;
/// Room for the longest token.
const MAX_HEAD_BYTES: usize = 48 << 10;
/// It also ends an idle connection, so it is longer than the usual time between heartbeats.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

/// Returns once `shutdown` has come and the requests in hand are answered.
pub async fn serve(listener: TcpListener, router: Router, shutdown: CancellationToken) {
    let (doorway, connections) = (Doorway::new(listener, MAX_CONNECTIONS), TaskTracker::new());
    let accept = async {
        loop {
            let (stream, slot) = doorway.accept().await;
            let attend = attend(stream, router.clone(), shutdown.clone());
            connections.spawn(async move {
                attend.await;
                drop(slot);
            });
        }
    };
    shutdown.run_until_cancelled(accept).await;
    drop(doorway);
    connections.close();
    connections.wait().await;
}

async fn attend(stream: TcpStream, router: Router, shutdown: CancellationToken) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let service = service_fn(move |request| router.clone().oneshot(request));
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    if shutdown.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        // A connection that breaks is the caller's affair.
        connection.await.ok();
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// What the server says before it closes the connection.
    async fn answer_to(start_of_request: &str) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        tokio::spawn(serve(listener, Router::new(), CancellationToken::new()));
        stream.write_all(start_of_request.as_bytes()).await.unwrap();
        let mut answer = [0; 12];
        let length = stream.read(&mut answer).await.unwrap();
        String::from_utf8_lossy(&answer[..length]).into()
    }

    #[tokio::test]
    async fn a_head_that_is_too_long_is_refused() {
        assert_eq!(answer_to(&format!("GET / HTTP/1.1\r\nx: {}", "a".repeat(MAX_HEAD_BYTES))).await, "HTTP/1.1 431");
    }

    #[tokio::test(start_paused = true)]
    async fn a_head_that_never_ends_is_cut_off() {
        assert_eq!(answer_to("").await, "");
    }
}
