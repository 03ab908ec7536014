//! Headless Chromium, driven through its DevTools protocol.

use std::path::Path;

use base64::{Engine, prelude::BASE64_STANDARD};
use futures::{SinkExt, StreamExt};
use sandbox::{World, test::eventually};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{net::TcpStream, process::Command};
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async};

use super::Running;

pub struct Browser {
    page: WebSocketStream<MaybeTlsStream<TcpStream>>,
    /// Uncaught exceptions so far.
    pub exceptions: Vec<Value>,
    _chromium: Running,
    _profile: TempDir,
}

impl Browser {
    pub async fn start(world: &World) -> Self {
        let profile = TempDir::new().unwrap();
        let mut command = Command::new("chromium");
        // Chromium's own sandbox refuses to start as root, which everyone is in a user namespace.
        command.args(["--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-port=0", "about:blank"]);
        command.arg(format!("--user-data-dir={}", profile.path().display())).env("HOME", profile.path());
        let chromium = Running::start(&mut command);

        let url = eventually("Chromium's first page", async || {
            let ports = std::fs::read_to_string(profile.path().join("DevToolsActivePort")).ok()?;
            let targets =
                world.http.get(format!("http://127.0.0.1:{}/json", ports.lines().next()?)).send().await.ok()?;
            let page = targets.json::<Vec<Value>>().await.ok()?.into_iter().find(|target| target["type"] == "page")?;
            page["webSocketDebuggerUrl"].as_str().map(String::from)
        });
        let page = connect_async(url.await).await.unwrap().0;
        let mut browser = Self { page, exceptions: Vec::new(), _chromium: chromium, _profile: profile };
        let screen = json!({"width": 1360, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        browser.call("Emulation.setDeviceMetricsOverride", screen).await;
        browser.call("Emulation.setFocusEmulationEnabled", json!({"enabled": true})).await;
        browser
            .call("Browser.grantPermissions", json!({"permissions": ["clipboardReadWrite", "clipboardSanitizedWrite"]}))
            .await;
        browser.call("Runtime.enable", json!({})).await;
        browser
    }

    pub async fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({"url": url})).await;
    }

    pub async fn evaluate(&mut self, expression: &str) -> Value {
        let parameters =
            json!({"expression": expression, "awaitPromise": true, "returnByValue": true, "userGesture": true});
        let mut reply = self.call("Runtime.evaluate", parameters).await;
        assert_eq!(reply["exceptionDetails"], Value::Null, "{expression}");
        reply["result"]["value"].take()
    }

    /// Waits until the element shows `part`, and gives all of its text.
    pub async fn shows(&mut self, selector: &str, part: &str) -> String {
        let text = format!("document.querySelector({})?.innerText", json!(selector));
        let probe = async || self.evaluate(&text).await.as_str().filter(|text| text.contains(part)).map(String::from);
        eventually(&format!("{part:?} in {selector}"), probe).await
    }

    pub async fn click(&mut self, selector: &str) {
        self.evaluate(&format!("document.querySelector({}).click()", json!(selector))).await;
    }

    /// With a mouse, so the second click lands on whatever is there by then.
    pub async fn double_click(&mut self, selector: &str) {
        let place = self
            .evaluate(&format!("document.querySelector({}).getBoundingClientRect().toJSON()", json!(selector)))
            .await;
        let [x, y] = ["x", "y"].map(|axis| place[axis].as_f64().unwrap() + 8.0);
        for (count, kind) in [(1, "mousePressed"), (1, "mouseReleased"), (2, "mousePressed"), (2, "mouseReleased")] {
            self.call(
                "Input.dispatchMouseEvent",
                json!({"type": kind, "x": x, "y": y, "button": "left", "clickCount": count}),
            )
            .await;
        }
    }

    /// Types over what a field holds.
    pub async fn fill(&mut self, selector: &str, text: &str) {
        self.evaluate(&format!(
            "{{ const field = document.querySelector({}); field.focus(); field.select() }}",
            json!(selector)
        ))
        .await;
        self.call("Input.insertText", json!({"text": text})).await;
    }

    pub async fn press(&mut self, key: &str) {
        self.call("Input.dispatchKeyEvent", json!({"type": "keyDown", "key": key})).await;
    }

    pub async fn prefer(&mut self, scheme: &str) {
        self.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        )
        .await;
    }

    /// Saves the page in target/tmp, for a person to look at.
    pub async fn screenshot(&mut self, name: &str) {
        let png = self.call("Page.captureScreenshot", json!({})).await;
        let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png"));
        std::fs::write(file, BASE64_STANDARD.decode(png["data"].as_str().unwrap()).unwrap()).unwrap();
    }

    async fn call(&mut self, method: &str, params: Value) -> Value {
        self.page.send(json!({"id": 1, "method": method, "params": params}).to_string().into()).await.unwrap();
        loop {
            let mut message: Value =
                serde_json::from_slice(&self.page.next().await.unwrap().unwrap().into_data()).unwrap();
            if message["id"] == 1 {
                assert_eq!(message["error"], Value::Null, "{method}");
                return message["result"].take();
            } else if message["method"] == "Runtime.exceptionThrown" {
                self.exceptions.push(message);
            }
        }
    }
}
