//! The inspector: its routes and its guard.

use reqwest::Method;
use sandbox::{
    World,
    test::{eventually, shared},
};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};

use super::support::{App, Developer, Running, assert_has};

pub async fn inspector_of(up: &Running) -> String {
    up.event("online").await["inspector"].as_str().unwrap().into()
}

pub async fn capture(world: &World, inspector: &str, id: u64) -> Value {
    let url = format!("{inspector}/api/requests/{id}");
    let probe = async || {
        let capture: Value = world.http.get(&url).send().await.ok()?.json().await.ok()?;
        capture["durationMs"].is_number().then_some(capture)
    };
    eventually("the request to finish", probe).await
}

#[test]
fn a_webhook_that_found_the_app_down_can_be_replayed_byte_for_byte() {
    shared(async |world| {
        let (dev, (app, socket)) = (Developer::new(&world).await, App::down());
        let mut up = dev.up(&app, "-o json").await;
        let (inspector, body) = (inspector_of(&up).await, &b"\x00\xff it's $(id)\r\n"[..]);
        let webhook = world.edge(Method::POST, &dev.host, "/hook?try=1").header("x-signature", "abc").body(body);
        assert_eq!(webhook.send().await.unwrap().status(), 502);
        assert_has(capture(&world, &inspector, 1).await["failure"].as_str().unwrap(), "Nothing answers");

        app.listen(socket);
        let replay =
            world.http.post(format!("{inspector}/api/requests/1/replay")).json(&json!({})).send().await.unwrap();
        assert_eq!(replay.json::<Value>().await.unwrap(), json!({"id": 2}));
        let replayed = capture(&world, &inspector, 2).await;
        assert_eq!([&replayed["replayOf"], &replayed["response"]["text"]], [&json!(1), &json!(App::GREETING)]);

        let (head, received) = &app.received()[0];
        assert_eq!((head.uri.to_string().as_str(), &received[..]), ("/hook?try=1", body));
        assert_eq!(head.headers["x-signature"], "abc");
        up.interrupt().await;
    });
}

#[test]
fn other_sites_can_neither_read_nor_replay() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "-o json").await;
        let inspector = inspector_of(&up).await;
        world.page(&dev.host).await.unwrap();
        let (read, replay) = (format!("{inspector}/api/requests/1"), format!("{inspector}/api/requests/1/replay"));

        for (name, value) in [
            ("host", "rebound.example.org:4040"),
            ("host", "localhost.example.org"),
            ("origin", "https://example.org"),
            ("origin", "http://127.0.0.1:3000"),
            ("origin", "null"),
            ("sec-fetch-site", "same-site"),
            ("x-forwarded-host", "other.example.com"),
        ] {
            for request in [world.http.get(&read), world.http.post(&replay).json(&json!({}))] {
                assert_eq!(request.header(name, value).send().await.unwrap().status(), 403, "{name}: {value}");
            }
        }
        let as_a_form_would = world.http.post(&replay).header("content-type", "text/plain").body("{}");
        assert_eq!(as_a_form_would.send().await.unwrap().status(), 415);
        assert_eq!(app.received().len(), 1);
        assert_eq!(world.http.get(&read).header("origin", &inspector).send().await.unwrap().status(), 200);
        up.interrupt().await;
    });
}

#[test]
fn it_takes_the_next_free_port_never_the_apps_and_can_be_turned_off() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        let _taken = TcpListener::bind("127.0.0.1:5050").await.unwrap();
        for (flags, expected) in
            [("--inspect-port 5050", json!("http://127.0.0.1:5052")), ("--no-inspect", Value::Null)]
        {
            let mut up = dev.start(&format!("up --port 5051 -o json {flags}"));
            assert_eq!(up.event("online").await["inspector"], expected);
            up.interrupt().await;
        }
    });
}

#[test]
fn a_webhook_outlasts_the_assets_and_is_found_by_its_body_and_refusals_are_listed() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let mut up = dev.up(&app, "-o json").await;
        let inspector = inspector_of(&up).await;
        world.edge(Method::POST, &dev.host, "/hook").body(r#"{"type": "Invoice.Paid"}"#).send().await.unwrap();
        for index in 0..520 {
            world.visit(&dev.host, &format!("/chunk-{index}.js")).await.unwrap();
        }
        // The simulated edge would refuse this itself.
        let proxy = format!("http://127.0.0.1:{}/flood", dev.tunnel().await["spec"]["local"]["proxyPort"]);
        let flood = (0..2100).fold(world.http.get(proxy), |it, _| it.header("x", "1"));
        assert_eq!(flood.send().await.unwrap().status(), 431);
        up.prints(r#""path":"/flood""#).await;

        for (filter, target) in [("invoice.paid", "/hook"), ("4xx", "/flood")] {
            let found = world.http.get(format!("{inspector}/api/requests?filter={filter}")).send().await.unwrap();
            let found: Value = found.json().await.unwrap();
            assert_eq!(
                [&found["requests"][0]["target"], &found["requests"][1], &found["total"]],
                [&json!(target), &Value::Null, &json!(500)]
            );
        }
        up.interrupt().await;
    });
}

#[test]
fn a_query_that_no_url_may_have_is_shown_and_replayed_as_it_came() {
    const TARGET: &str = r#"/search?f={"a":1}"#;
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, TcpListener::bind("127.0.0.1:0").await.unwrap());
        let mut up = dev.serve(&format!("up {} -o json", app.local_addr().unwrap().port())).await;
        let next_request = async || loop {
            let (mut stream, mut line) = (BufReader::new(app.accept().await.unwrap().0), String::new());
            if stream.read_line(&mut line).await.unwrap() > 0 {
                stream.write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n").await.unwrap();
                break line;
            }
        };
        let (inspector, expected) = (inspector_of(&up).await, format!("GET {TARGET} HTTP/1.1\r\n"));
        assert_eq!(tokio::join!(crate::support::raw(None, &dev.host, TARGET), next_request()).1, expected);
        let shown = capture(&world, &inspector, 1).await;
        assert_eq!(shown["target"], TARGET);
        assert_has(shown["curl"].as_str().unwrap(), TARGET);
        for edits in [json!({}), json!({"target": TARGET})] {
            world.http.post(format!("{inspector}/api/requests/1/replay")).json(&edits).send().await.unwrap();
            assert_eq!(next_request().await, expected);
        }
        up.interrupt().await;
    });
}
