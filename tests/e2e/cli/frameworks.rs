//! Real dev servers, as their tutorials make them, with `--host-header rewrite` and nothing else.

use std::path::PathBuf;

use futures::StreamExt;
use regex::Regex;
use tokio::{net::TcpStream, process::Command};
use tokio_tungstenite::{client_async, tungstenite::client::IntoClientRequest};

use super::support::{App, Developer, Running, assert_has};
use crate::support::*;

const FLASK_APP: &str = r#"
from flask import Flask, make_response, redirect, request
app = Flask(__name__)
app.add_url_rule("/docs/", "docs", lambda: "docs")

@app.post("/login")
def login():
    response = make_response(redirect(request.host_url + "docs/"))
    response.set_cookie("session", "1", domain="localhost")
    return response
"#;

/// A command of what tests/frameworks/install has put there, in the developer's folder.
fn tool(dev: &Developer, line: &str) -> Command {
    let (program, arguments) = line.split_once(' ').unwrap();
    let program = PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), "target/frameworks", program]);
    assert!(program.exists(), "run tests/frameworks/install");
    let mut command = Command::new(program);
    command.args(arguments.split(' ')).current_dir(dev.home.path());
    command
}

/// Starts a server on a free port, which stands for PORT in its command.
async fn start(dev: &Developer, line: &str) -> (Running, u16) {
    let port = App::down().0.port;
    let server = Running::start(&mut tool(dev, &line.replace("PORT", &port.to_string())));
    eventually("the dev server", async || TcpStream::connect(("127.0.0.1", port)).await.ok()).await;
    (server, port)
}

/// Without the flag, the server refuses visitors and `up` says what to do.
async fn serve_as_advised(dev: &Developer, port: u16, refusal: u16) -> Running {
    let mut up = dev.serve(&format!("up {port}")).await;
    assert_eq!(dev.world.visit(&dev.host, "/").await.unwrap().status, refusal);
    up.says("Start again with --host-header rewrite").await;
    up.interrupt().await;
    dev.serve(&format!("up {port} --host-header rewrite")).await
}

fn first_match(pattern: &str, text: &str) -> String {
    Regex::new(pattern).unwrap().captures(text).unwrap_or_else(|| panic!("no {pattern} in {text}"))[1].into()
}

/// As a browser at the public URL would send it. The sandbox's edge speaks plain HTTP, and says that it was HTTPS.
fn post(dev: &Developer, path: &str, origin: &str) -> reqwest::RequestBuilder {
    dev.world.edge(Method::POST, &dev.host, path).header("origin", origin).header("referer", format!("{origin}{path}"))
}

#[test]
#[ignore = "needs tests/frameworks/install"]
fn django_takes_a_login_and_still_refuses_a_forged_one() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        for line in [
            "python/bin/django-admin startproject shop .",
            "python/bin/python manage.py migrate",
            "python/bin/python manage.py createsuperuser --noinput --username ada --email ada@example.com",
        ] {
            Running::start(tool(&dev, line).env("DJANGO_SUPERUSER_PASSWORD", "open-sesame")).succeeds().await;
        }
        let (_server, port) = start(&dev, "python/bin/python manage.py runserver --noreload PORT").await;
        let mut up = serve_as_advised(&dev, port, 400).await;

        let page = world.visit(&dev.host, "/admin/login/").await.unwrap();
        let cookie = first_match("^([^;]+)", page.headers["set-cookie"].to_str().unwrap());
        let token = first_match(r#"name="csrfmiddlewaretoken" value="(\w+)""#, &page.body);
        let form = format!("csrfmiddlewaretoken={token}&username=ada&password=open-sesame&next=/admin/");
        for (origin, status) in
            [(format!("https://{}", dev.host), 302), (format!("https://{}.evil.test", dev.host), 403)]
        {
            let login = post(&dev, "/admin/login/", &origin).header("cookie", &cookie).body(form.clone());
            let reply = login.header("content-type", "application/x-www-form-urlencoded").send().await.unwrap();
            assert_eq!(reply.status(), status, "{origin}");
        }
        up.interrupt().await;
    });
}

#[test]
#[ignore = "needs tests/frameworks/install"]
fn flask_redirects_to_the_public_name_and_sets_its_cookie_there() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        dev.write("app.py", FLASK_APP);
        let (_server, port) = start(&dev, "python/bin/flask run --port PORT").await;
        let (mut up, public) =
            (dev.serve(&format!("up {port} --host-header rewrite")).await, format!("https://{}", dev.host));

        assert_eq!(world.visit(&dev.host, "/docs").await.unwrap().headers["location"], format!("{public}/docs/"));
        let reply = post(&dev, "/login", &public).send().await.unwrap();
        assert_eq!(reply.headers()["location"], format!("{public}/docs/"));
        assert_has(reply.headers()["set-cookie"].to_str().unwrap(), &format!("Domain={}", dev.host));
        up.interrupt().await;
    });
}

#[test]
#[ignore = "needs tests/frameworks/install"]
fn vite_serves_its_page_and_reloads_it_on_an_edit() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        dev.write("index.html", r#"<script type="module" src="/main.js"></script>"#);
        dev.write("main.js", "console.log('one')");
        let (_server, port) = start(&dev, "node_modules/.bin/vite --host 127.0.0.1 --strictPort --port PORT").await;
        let mut up = serve_as_advised(&dev, port, 403).await;
        let get = async |path| world.visit(&dev.host, path).await.unwrap().body;
        assert_has(&get("/").await, "/@vite/client");
        assert_has(&get("/main.js").await, "one");

        let token = first_match(r#"wsToken = "([^"]+)""#, &get("/@vite/client").await);
        let mut request = format!("ws://{}/?token={token}", dev.host).into_client_request().unwrap();
        request.headers_mut().insert("origin", format!("https://{}", dev.host).parse().unwrap());
        request.headers_mut().insert("sec-websocket-protocol", "vite-hmr".parse().unwrap());
        let (mut socket, _) = client_async(request, connect_to_edge().await.unwrap()).await.unwrap();
        assert_has(socket.next().await.unwrap().unwrap().to_text().unwrap(), "connected");
        dev.write("main.js", "console.log('two')");
        assert_has(socket.next().await.unwrap().unwrap().to_text().unwrap(), "full-reload");
        assert_has(&get("/main.js").await, "two");
        up.interrupt().await;
    });
}

#[test]
#[ignore = "needs tests/frameworks/install"]
fn webpack_is_told_where_its_pages_find_it() {
    shared(async |world| {
        let dev = Developer::new(&world).await;
        dev.write("public/index.html", r#"<script src="/main.js"></script>"#);
        dev.write("src/index.js", "console.log('one')");
        let serve = "node_modules/.bin/webpack serve --mode development --port PORT";
        let bundle = || world.edge(Method::GET, &dev.host, "/main.js").header("accept-encoding", "gzip");

        let (_server, port) = start(&dev, serve).await;
        let mut up = serve_as_advised(&dev, port, 403).await;
        assert_eq!(once(bundle()).await.status, 200);
        up.says("will not reload").await;
        up.interrupt().await;

        let flag = first_match("Start it with (.+)", &up.stderr());
        let (_server, port) = start(&dev, &format!("{serve} {flag}")).await;
        let mut up = dev.serve(&format!("up {port} --host-header rewrite")).await;
        assert_eq!(once(bundle()).await.status, 200);
        let mut request = format!("ws://{}/ws", dev.host).into_client_request().unwrap();
        request.headers_mut().insert("origin", format!("https://{}", dev.host).parse().unwrap());
        let (mut socket, _) = client_async(request, connect_to_edge().await.unwrap()).await.unwrap();
        assert_has(socket.next().await.unwrap().unwrap().to_text().unwrap(), "hot");
        up.interrupt().await;
        assert!(!up.stderr().contains("will not reload"));
    });
}
