//! Callers who open connections or begin bodies, and finish nothing.

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::client::*;
use crate::support::*;

async fn begin(start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(base_url().replace("http://", "")).await.unwrap();
    stream.write_all(start.as_bytes()).await.unwrap();
    stream
}

#[test]
fn idle_connections_and_unfinished_bodies_cost_no_tunnel_its_heartbeat() {
    isolated(&[], async |world| {
        let (flooder, other) = (Caller::developer(&world, "flooder").await, Caller::developer(&world, "other").await);
        let (flooding, quiet) = (flooder.create("flooding").await, other.create("quiet").await);
        // A new connection for each call, which is what a flood would keep out.
        let http = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).timeout(seconds(10));
        let world = World { http: http.build().unwrap(), ..world };
        let runner = Caller::with_token(&world, &quiet.runner.token);

        let mut idlers = Vec::new();
        for start in ["", "GET /readyz HT", "POST /v1/keys HTTP/1.1\r\nContent-Length: 9\r\n\r\n"].repeat(800) {
            idlers.push(begin(start).await);
            if idlers.len() % 200 == 0 {
                runner.heartbeat(&quiet.id).await.ok();
                assert_eq!(once(world.http.get(format!("{}/readyz", base_url()))).await.status, 200);
            }
        }
        drop(idlers);

        let (path, token) = (format!("/v1/tunnels/{}/telemetry", flooding.id), &flooding.runner.token);
        let head =
            format!("POST {path} HTTP/1.1\r\nAuthorization: Bearer {token}\r\nContent-Length: 1048576\r\n\r\n{{");
        let mut uploads = Vec::new();
        for _ in 0..300 {
            uploads.push(begin(&head).await);
        }
        runner.upload(&quiet.id, batch(vec!["/a-path-of-some-length"; 200])).await.ok();
        let statuses = uploads.iter_mut().map(async |upload| {
            let mut line = [0; 12];
            upload.read_exact(&mut line).await.unwrap();
            line
        });
        let first: Vec<[u8; 12]> = FuturesUnordered::from_iter(statuses).take(280).collect().await;
        assert_eq!(first, [*b"HTTP/1.1 429"; 280]);
    });
}
