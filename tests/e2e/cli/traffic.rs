//! What reaches the app through the edge.

use futures::{SinkExt, StreamExt};
use reqwest::Method;
use sandbox::test::shared;
use tokio::net::TcpStream;
use tokio_tungstenite::{client_async, tungstenite::Message};

use super::support::{App, Developer, assert_has};

#[test]
fn events_and_websockets_flow_while_they_are_open() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "").await;

        let mut events = world.edge(Method::GET, &dev.host, "/events").send().await.unwrap();
        assert_eq!(events.chunk().await.unwrap().unwrap(), "data: hello\n\n");
        app.events.send("again").unwrap();
        assert_eq!(events.chunk().await.unwrap().unwrap(), "data: again\n\n");

        let edge = TcpStream::connect(events.remote_addr().unwrap()).await.unwrap();
        let (mut socket, _) = client_async(format!("ws://{}/socket", dev.host), edge).await.unwrap();
        for message in [Message::text("ping"), Message::binary(vec![7; 200_000])] {
            socket.send(message.clone()).await.unwrap();
            assert_eq!(socket.next().await.unwrap().unwrap(), message);
        }
        up.prints(" WS /socket 101 ").await;

        // Open streams must not keep Ctrl-C waiting.
        up.interrupt().await;
        dev.assert_nothing_left().await;
    });
}

#[test]
fn a_large_body_passes_each_way_without_being_held() {
    const SIZE: usize = 96 << 20;
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "").await;
        let before = up.process().peak_memory_kib();

        let reply = world.edge(Method::POST, &dev.host, "/count").body(vec![0; SIZE]).send().await.unwrap();
        assert_eq!(reply.bytes().await.unwrap().len(), SIZE);
        let growth = up.process().peak_memory_kib() - before;
        assert!(growth < 24 << 10, "memory grew by {growth} KiB");
        up.interrupt().await;
    });
}

#[test]
fn an_app_that_is_down_gives_a_readable_502_until_it_starts() {
    shared(async |world| {
        let (dev, (app, socket)) = (Developer::new(&world).await, App::down());
        let mut up = dev.up(&app, "--host-header rewrite").await;
        up.says(&format!("Nothing listens on port {}", app.port)).await;
        let visit = world.visit(&dev.host, "/").await.unwrap();
        assert_eq!(visit.status, 502);
        assert_has(&visit.body, &format!("Nothing answers on localhost:{}", app.port));

        app.listen(socket);
        assert_eq!(world.page(&dev.host).await.as_deref(), Some(App::GREETING));
        let headers = &app.received()[0].0.headers;
        assert_eq!(headers["host"], format!("localhost:{}", app.port));
        assert_eq!(headers["x-forwarded-host"], dev.host);
        up.interrupt().await;
    });
}

#[test]
fn an_edited_script_is_fresh_unless_the_edge_is_allowed_to_cache() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        for (flags, path, reaching) in [("", "/app.js", 3), ("--edge-cache", "/cached.js", 1)] {
            let mut up = dev.up(&app, flags).await;
            for _ in 0..3 {
                let visit = world.visit(&dev.host, path).await.unwrap();
                assert_eq!(
                    visit.headers.get("cache-control").is_some_and(|it| it == "private, no-cache"),
                    flags.is_empty()
                );
            }
            assert_eq!(app.received().iter().filter(|(head, _)| head.uri == path).count(), reaching);
            up.interrupt().await;
        }
    });
}

#[test]
fn headers_are_set_and_removed_and_a_chunked_upload_gets_a_length() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let request = "--request-header-add X-Team:shop --request-header-remove cookie";
        let response = "--response-header-add X-Robots-Tag:none --response-header-remove x-powered-by";
        let mut up = dev.up(&app, &format!("{request} {response} --buffer-uploads")).await;
        let upload = |pieces: usize, size: usize| {
            let body = futures::stream::repeat(vec![b'x'; size]).take(pieces).map(Ok::<_, std::io::Error>);
            let request = world.edge(Method::POST, &dev.host, "/").header("x-team", "forged").header("cookie", "a=1");
            request.body(reqwest::Body::wrap_stream(body)).send()
        };

        let reply = upload(3, 1000).await.unwrap();
        assert_eq!(
            (&reply.headers()["x-robots-tag"], reply.headers().get("x-powered-by")),
            (&"none".parse().unwrap(), None)
        );
        let (head, body) = &app.received()[0];
        assert_eq!(head.headers.get_all("x-team").iter().collect::<Vec<_>>(), ["shop"]);
        assert_eq!([head.headers.get("cookie"), head.headers.get("transfer-encoding")], [None, None]);
        assert_eq!((head.headers["content-length"].to_str().unwrap(), body.len()), ("3000", 3000));

        // The edge may hang up on a visitor who is still sending.
        upload(33, 1 << 20).await.ok();
        up.prints("POST / 413").await;
        assert_eq!(app.received().len(), 1);
        up.interrupt().await;
    });
}
