//! The inspector's page, in a browser. The screenshots are left in target/tmp.

use sha2::{Digest, Sha256};
use tokio::io::AsyncWriteExt;

use super::{
    inspector::{capture, inspector_of},
    support::{App, Browser, Developer, assert_has},
};
use crate::support::*;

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

/// Selects the newest request, once it is the one with this target.
async fn select_newest(page: &mut Browser, target: &str) {
    page.shows("#requests li:first-child", target).await;
    page.click("#requests button").await;
    page.shows(".heading h2", target).await;
}

#[test]
#[ignore = "needs Chromium"]
fn a_replay_sends_the_request_on_the_screen_once_or_says_that_it_is_gone() {
    const BODY: &str = "{\"order\": 1}\r\n";
    const TARGET: &str = "/hooks/order-created";
    shared(async |world| {
        let (dev, (app, socket)) = (Developer::new(&world).await, App::down());
        let flags = format!("-o json --inspect-port {}", App::down().0.port);
        let (mut up, mut page) = tokio::join!(dev.up(&app, &flags), Browser::start(&world));
        page.open(&inspector_of(&up).await).await;
        page.shows("#link", &format!("nothing listens on http://localhost:{}", app.port)).await;

        let sign = |body: &[u8]| {
            Sha256::digest([b"key", body].concat()).iter().map(|byte| format!("{byte:02x}")).collect::<String>()
        };
        let webhook = world.edge(Method::POST, &dev.host, TARGET).header("x-signature", sign(BODY.as_bytes()));
        assert_eq!(once(webhook.body(BODY)).await.status, 502);
        page.fill("#filter", "5xx").await;
        page.shows(".heading", "Nothing answers").await;
        page.shows(".heading h2", TARGET).await;
        page.screenshot("inspector-app-down").await;

        app.listen(socket);
        page.shows("#link", "online").await;
        page.double_click("#replay").await;
        page.shows(".heading", "replay of #1").await;
        page.shows("#response", App::GREETING).await;
        page.shows("#count", "1 of 2").await;
        page.screenshot("inspector-filtered-replay").await;
        let [(head, body)] = <[_; 1]>::try_from(app.received()).unwrap();
        assert_eq!(head.headers["x-signature"], sign(&body));

        page.click("#edit").await;
        up.interrupt().await;
        let mut up = dev.up(&app, &flags).await;
        for _ in 0..2 {
            world.edge(Method::DELETE, &dev.host, "/users/42").send().await.unwrap();
        }
        page.shows(".heading", "That request is gone").await;
        page.click("#edit-send").await;
        page.shows("#edit-error", "That request is gone").await;
        page.click("#edit-cancel").await;
        page.click("#replay").await;
        page.shows(".heading h2", TARGET).await;
        page.screenshot("inspector-gone").await;
        page.fill("#filter", "").await;
        select_newest(&mut page, "/users/42").await;
        assert_eq!(app.received().len(), 3);
        assert_eq!(page.exceptions, [] as [Value; 0]);
        up.interrupt().await;
    });
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_tells_the_truth_about_odd_bodies_and_streams() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let (mut up, mut page) = tokio::join!(dev.up(&app, "-o json"), Browser::start(&world));
        page.open(&inspector_of(&up).await).await;
        let post = async |path, headers: [(&str, &str); 1], body: Vec<u8>| {
            let request = world.edge(Method::POST, &dev.host, path).header(headers[0].0, headers[0].1);
            request.body(body).send().await.unwrap().bytes().await.unwrap()
        };
        let form = [("content-type", "multipart/form-data; boundary=b")];
        let part =
            |name: &str, value: &str| format!("--b\r\nContent-Disposition: form-data; {name}\r\n\r\n{value}\r\n");

        let large = part(r#"name="cv"; filename="cv.pdf""#, &"x".repeat(3 << 20))
            + &part(r#"name="note""#, "last")
            + "--b--\r\n";
        post("/count", form, large.into()).await;
        select_newest(&mut page, "/count").await;
        page.shows("#request", "cv\ncv.pdf (3.0 MiB)\nnote\nlast").await;
        page.screenshot("inspector-large-form").await;

        let small = part(r#"name="text""#, "one\ntwo") + &part(r#"name="note""#, "old") + "--b--\r\n";
        post("/small", form, small.clone().into()).await;
        select_newest(&mut page, "/small").await;
        page.click("#edit").await;
        page.fill("#edit-body", &small.replace("\r\n", "\n").replace("old", "new\nline")).await;
        page.click("#edit-send").await;
        page.shows(".heading", "replay of").await;
        page.shows("#response", App::GREETING).await;
        assert_eq!(app.received().pop().unwrap().1, small.replace("old", "new\r\nline"));

        post("/corrupt", [("content-encoding", "gzip")], b"\x1f\x8b\xff not gzip at all".into()).await;
        select_newest(&mut page, "/corrupt").await;
        page.shows("#request", "is not valid in its Content-Encoding").await;
        page.screenshot("inspector-corrupt").await;
        let saved = "fetch(document.querySelector('#request .save').href).then(it => it.arrayBuffer()).then(it => it.byteLength)";
        assert_eq!(page.evaluate(saved).await, 19);

        post("/latin", [("content-type", "text/html; charset=iso-8859-1")], b"<p>caf\xe9".into()).await;
        select_newest(&mut page, "/latin").await;
        assert_has(&page.shows("#request", "<p>café").await, "read as windows-1252");
        page.screenshot("inspector-latin-1").await;

        let mut sender = connect_to_edge().await.unwrap();
        let half = format!(
            "POST /half HTTP/1.1\r\nHost: {}\r\nContent-Length: 900000\r\n\r\n{}",
            dev.host,
            "x".repeat(100_000)
        );
        sender.write_all(half.as_bytes()).await.unwrap();
        select_newest(&mut page, "/half").await;
        drop(sender);
        assert!(!page.shows(".heading", "The visitor left before the upload was complete").await.contains("502"));
        page.shows("#request", "cut off after").await;
        page.screenshot("inspector-cut-upload").await;

        let _stream = world.edge(Method::GET, &dev.host, "/events").send().await.unwrap();
        select_newest(&mut page, "/events").await;
        page.shows("#response", "data: hello").await;
        let select = "const text = document.querySelector('#response pre').firstChild; getSelection().setBaseAndExtent(text, 6, text, 11)";
        page.evaluate(&format!("{{ {select}; window.before = document.querySelector('#curl') }}")).await;
        app.events.send("live").unwrap();
        page.shows("#response", "data: live").await;
        assert_eq!(page.evaluate("[String(getSelection()), before.isConnected]").await, json!(["hello", true]));
        page.screenshot("inspector-stream").await;
        assert_eq!(page.exceptions, [] as [Value; 0]);
        up.interrupt().await;
    });
}

#[test]
#[ignore = "needs Chromium"]
fn the_bar_notices_an_app_that_stops_between_requests() {
    shared(async |world| {
        let (dev, listener) =
            (Developer::new(&world).await, tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
        let command = format!("up {} -o json", listener.local_addr().unwrap().port());
        let (mut up, mut page) = tokio::join!(dev.serve(&command), Browser::start(&world));
        page.open(&inspector_of(&up).await).await;
        page.shows("#link", "online").await;
        drop(listener);
        page.shows("#link", "nothing listens").await;
        up.interrupt().await;
    });
}
