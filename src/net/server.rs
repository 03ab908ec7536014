//! Serves an axum app to callers who have not said who they are, so that none can use up its connections or memory.

use std::{collections::HashMap, pin::pin, sync::Arc, time::Duration};

use axum::Router;
use http::Request;
use http_body_util::BodyExt;
use hyper::{
    body::{Body as _, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    task::{AbortHandle, Id, JoinSet},
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use crate::forward::tap;

/// Room for the longest token.
const MAX_HEAD_BYTES: usize = 48 << 10;
/// This also ends an idle connection, so it is longer than the usual time between heartbeats.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

/// Since when a connection has waited for its caller. None while the app has a whole request.
type Waiting = Arc<Mutex<Option<Instant>>>;

/// Past `max_connections`, a new connection replaces the one that has waited longest for its caller. Returns once
/// `shutdown` has come and the requests under way are answered.
pub async fn serve(listener: TcpListener, app: Router, max_connections: usize, shutdown: CancellationToken) {
    let mut tasks = JoinSet::new();
    let mut open: HashMap<Id, (AbortHandle, Waiting)> = HashMap::new();
    loop {
        tokio::select! {
            biased;
            () = shutdown.cancelled() => break,
            Some(ended) = tasks.join_next_with_id() => {
                open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            // An evicted connection counts until its task has ended.
            stream = super::accept(&listener), if open.len() <= max_connections => {
                if open.len() == max_connections {
                    evict_one(open.values());
                }
                let waiting = Waiting::new(Some(Instant::now()).into());
                let task = tasks.spawn(attend(stream, app.clone(), waiting.clone(), shutdown.clone()));
                open.insert(task.id(), (task, waiting));
            }
        }
    }
    drop(listener);
    while tasks.join_next().await.is_some() {}
}

fn evict_one<'a>(open: impl Iterator<Item = &'a (AbortHandle, Waiting)>) {
    // If the app has a request on every connection, one must go all the same, or no one could connect until it is idle.
    let longest_waiting = open.min_by_key(|(_, waiting)| {
        let since = *waiting.lock();
        (since.is_none(), since)
    });
    if let Some((task, _)) = longest_waiting {
        task.abort();
    }
}

async fn attend(stream: TcpStream, app: Router, waiting: Waiting, shutdown: CancellationToken) {
    let service = service_fn(move |request: Request<Incoming>| {
        *waiting.lock() = (!request.body().is_end_stream()).then(Instant::now);
        let (waiting, waiting_for_body) = (waiting.clone(), waiting.clone());
        let request = request.map(|body| {
            tap(body.map_err(std::io::Error::other).boxed_unsync(), move |seen| {
                waiting_for_body.lock().take_if(|_| matches!(seen, Ok((_, true))));
            })
        });
        let reply = app.clone().oneshot(request);
        async move {
            let response = reply.await;
            *waiting.lock() = Some(Instant::now());
            response
        }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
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
        tokio::spawn(serve(listener, Router::new(), 1, CancellationToken::new()));
        stream.write_all(start_of_request.as_bytes()).await.unwrap();
        let mut answer = [0; 12];
        let length = stream.read(&mut answer).await.unwrap();
        String::from_utf8_lossy(&answer[..length]).into()
    }

    #[tokio::test]
    async fn a_head_that_is_too_long_is_refused() {
        assert_eq!(answer_to(&format!("GET / HTTP/1.1\r\nx: {}", "a".repeat(MAX_HEAD_BYTES))).await, "HTTP/1.1 431");
    }

    #[tokio::test]
    async fn callers_who_keep_the_server_waiting_make_room_and_a_request_under_way_stays() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (started, release) = (CancellationToken::new(), CancellationToken::new());
        let slow = {
            let (started, release) = (started.clone(), release.clone());
            async move || {
                started.cancel();
                release.cancelled_owned().await;
            }
        };
        let app = Router::new().route("/slow", axum::routing::get(slow)).fallback(async |_: String| ());
        tokio::spawn(serve(listener, app, 4, CancellationToken::new()));
        let call = async |start: &str| {
            let mut stream = TcpStream::connect(address).await.unwrap();
            stream.write_all(start.as_bytes()).await.unwrap();
            stream
        };

        let mut slow = call("GET /slow HTTP/1.1\r\n\r\n").await;
        started.cancelled().await;
        let mut idlers = Vec::new();
        for start in ["", "GET / HT", "POST / HTTP/1.1\r\ncontent-length: 9\r\n\r\n"].repeat(10) {
            idlers.push(call(start).await);
        }
        assert_eq!(call("GET / HTTP/1.1\r\n\r\n").await.read_u8().await.unwrap(), b'H');
        release.cancel();
        assert_eq!(slow.read_u8().await.unwrap(), b'H');
    }

    #[tokio::test(start_paused = true)]
    async fn a_head_that_never_ends_is_cut_off() {
        assert_eq!(answer_to("").await, "");
    }
}
