//! The inspector: its routes, its guard, and its page in a browser.

use reqwest::Method;
use sandbox::{
    World,
    test::{eventually, shared},
};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::support::{App, Browser, Developer, Running, assert_has};

async fn inspector_of(up: &Running) -> String {
    up.event("online").await["inspector"].as_str().unwrap().into()
}

async fn capture(world: &World, inspector: &str, id: u64) -> Value {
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
#[ignore = "needs Chromium"]
fn the_page_shows_filters_and_replays_requests() {
    const MARKUP: &str = "<img src=x onerror=document.title='run'>";
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let (mut up, mut page) = tokio::join!(dev.up(&app, "-o json"), Browser::start(&world));
        let post = async |path, kind, body: String| {
            let request =
                world.edge(Method::POST, &dev.host, path).header("content-type", kind).header("x-note", MARKUP);
            request.body(body).send().await.unwrap().bytes().await.unwrap()
        };
        page.open(&inspector_of(&up).await).await;
        page.shows("#detail", "No requests yet").await;
        page.shows("#route", &dev.host).await;

        // JSON is laid out without being altered, decoded, and never taken for markup.
        post(
            "/gzip?page=2",
            "application/json",
            format!(r#"{{"id":12345678901234567890,"tags":[],"note":"{MARKUP}"}}"#),
        )
        .await;
        let laid_out = format!("{{\n  \"id\": 12345678901234567890,\n  \"tags\": [],\n  \"note\": \"{MARKUP}\"\n}}");
        assert_has(&page.shows("#request", &laid_out).await, "page\n2");
        assert_has(&page.shows("#response", &laid_out).await, "decoded from gzip");
        assert_eq!(page.evaluate("document.querySelectorAll('main img').length").await, 0);
        page.click("#request .raw").await;
        page.shows("#request", r#"{"id":123"#).await;
        page.click("#request .raw").await;

        let mut backgrounds = Vec::new();
        for scheme in ["light", "dark"] {
            page.prefer(scheme).await;
            page.screenshot(&format!("inspector-{scheme}")).await;
            backgrounds.push(page.evaluate("getComputedStyle(document.body).backgroundColor").await);
        }
        assert_ne!(backgrounds[0], backgrounds[1]);

        // New requests arrive by themselves, and a stream shows while it is open.
        let upload = "--b\r\nContent-Disposition: form-data; name=\"cv\"; filename=\"é.txt\"\r\n\r\nhello\r\n--b--\r\n";
        post("/upload", "multipart/form-data; boundary=b", upload.into()).await;
        post("/form", "application/x-www-form-urlencoded", "name=Ada+L%C3%A9&it=1".into()).await;
        world.visit(&dev.host, "/missing").await.unwrap();
        let _stream = world.edge(Method::GET, &dev.host, "/events").send().await.unwrap();
        page.shows("#count", "5 requests").await;
        page.press("ArrowUp").await;
        page.shows("#request", "cv\né.txt (5 B)").await;
        page.click("#requests button").await;
        page.shows("#response", "data: hello").await;
        app.events.send("live").unwrap();
        page.shows("#response", "data: live").await;

        page.fill("#filter", "4xx").await;
        assert_has(&page.shows("#requests", "/missing").await, "404");
        page.shows("#count", "1 of 5").await;
        page.fill("#filter", "post -gzip -upload").await;
        page.shows("#requests", "/form").await;
        page.click("#requests button").await;
        page.shows("#request", "name\nAda Lé").await;

        // Replay, edit and replay, and the copied command each reach the app.
        page.click("#replay").await;
        page.shows(".heading", "replay of #3").await;
        page.click("#edit").await;
        page.fill("#edit-target", "no-slash").await;
        page.click("#edit-send").await;
        page.shows("#edit-error", "is not a path").await;
        page.screenshot("inspector-editor").await;
        page.fill("#edit-target", "/edited").await;
        page.fill("#edit-body", "name=it's+$(id)").await;
        page.click("#edit-send").await;
        page.shows(".heading", "/edited").await;
        page.shows("#response", App::GREETING).await;
        page.click("#curl").await;
        page.shows("#toast", "Copied").await;
        let command = page.evaluate("navigator.clipboard.readText()").await;
        assert_eq!(world.run("sh", &["-c", command.as_str().unwrap()], "").await.unwrap().ok().unwrap(), App::GREETING);

        let received: Vec<_> =
            app.received()[2..].iter().map(|(head, body)| format!("{} {body:?}", head.uri)).collect();
        let edited = r#"/edited b"name=it's+$(id)""#;
        assert_eq!(received, [r#"/form b"name=Ada+L%C3%A9&it=1""#, edited, edited]);

        page.fill("#filter", "lé").await;
        page.shows("#count", "2 of").await;
        page.fill("#filter", "").await;
        page.evaluate("window.confirm = () => false").await;
        page.click("#clear").await;
        assert_eq!(capture(&world, &inspector_of(&up).await, 1).await["id"], 1);
        page.evaluate("window.confirm = () => true").await;
        page.click("#clear").await;
        page.shows("#count", "0 requests").await;
        up.interrupt().await;
        page.shows("#link", "stopped").await;
        assert_has(page.evaluate("document.title").await.as_str().unwrap(), "Inspector");
        assert_eq!(page.exceptions, [] as [Value; 0]);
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
