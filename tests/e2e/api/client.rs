//! Calls the API as its users do.

use chrono::{DateTime, Utc};
use reqwest::{RequestBuilder, header::HeaderMap};

use crate::support::*;

/// All of time, as a query.
pub const EVER: &str = "from=2020-01-01&to=2200-01-01";

#[derive(Clone)]
pub struct Caller {
    world: World,
    pub name: String,
    pub token: String,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Value,
}

/// A tunnel that the API made.
pub struct Made {
    pub id: String,
    pub reply: Value,
    /// Calls with its run token.
    pub runner: Caller,
}

impl Caller {
    pub fn with_token(world: &World, token: &str) -> Self {
        Self { world: world.clone(), name: String::new(), token: token.into() }
    }

    pub fn admin(world: &World) -> Self {
        Self::with_token(world, &world.token_of("admin").unwrap())
    }

    /// A service account with no rights, and a quota and limits of its own.
    pub async fn stranger(world: &World, account: &str) -> Self {
        world.run_kubectl(&["create", "serviceaccount", account]).await;
        let token = world.run_kubectl(&["create", "token", account]).await;
        let name = format!("system:serviceaccount:{}:{account}", world.namespace);
        Self { name, ..Self::with_token(world, token.trim()) }
    }

    /// One that may make tunnels in the API's namespace.
    pub async fn developer(world: &World, account: &str) -> Self {
        let caller = Self::stranger(world, account).await;
        caller.grant("default").await;
        caller
    }

    pub async fn grant(&self, namespace: &str) {
        World { namespace: namespace.into(), ..self.world.clone() }.grant_developer(&self.name).await;
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.world.http.request(method, format!("{}/v1{path}", base_url()));
        if self.token.is_empty() { request } else { request.bearer_auth(&self.token) }
    }

    pub async fn get(&self, path: &str) -> Reply {
        send(self.request(Method::GET, path)).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        send(self.request(Method::DELETE, path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        send(self.request(Method::POST, path).json(&body)).await
    }

    pub async fn heartbeat(&self, id: &str) -> Reply {
        send(self.request(Method::POST, &format!("/tunnels/{id}/heartbeat"))).await
    }

    pub async fn upload(&self, id: &str, batch: Value) -> Reply {
        self.post(&format!("/tunnels/{id}/telemetry"), batch).await
    }

    pub async fn try_create(&self, slug: &str) -> Reply {
        self.post("/tunnels", json!({"port": 3000, "requestedSlug": slug})).await
    }

    pub async fn create(&self, slug: &str) -> Made {
        let reply = self.try_create(slug).await.ok();
        let runner = Self::with_token(&self.world, text(&reply["tunnelRunToken"]));
        Made { id: text(&reply["tunnelId"]).into(), reply, runner }
    }

    /// One field of each element of a list.
    pub async fn column(&self, path: &str, field: &str) -> Vec<Value> {
        self.get(path).await.ok().as_array().unwrap().iter().map(|row| row[field].clone()).collect()
    }
}

pub fn base_url() -> String {
    std::env::var("TUNNEL_API_URL").unwrap()
}

pub async fn send(request: RequestBuilder) -> Reply {
    let reply = request.send().await.unwrap();
    assert_eq!(reply.headers()["content-type"], "application/json");
    Reply { status: reply.status().as_u16(), headers: reply.headers().clone(), body: reply.json().await.unwrap() }
}

impl Reply {
    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body
    }

    #[track_caller]
    pub fn fails(self, status: u16, code: &str) -> Value {
        assert_eq!((self.status, &self.body["code"]), (status, &json!(code)), "{}", self.body);
        assert!(!text(&self.body["message"]).is_empty());
        assert!(["code message", "code details message"].contains(&&*fields(&self.body)), "{}", self.body);
        self.body
    }
}

/// An object's keys, sorted, with spaces between.
pub fn fields(object: &Value) -> String {
    let mut keys: Vec<&str> = object.as_object().unwrap().keys().map(String::as_str).collect();
    keys.sort_unstable();
    keys.join(" ")
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// rs-tunnel's clients take no offset but `Z`.
#[track_caller]
pub fn time(value: &Value) -> DateTime<Utc> {
    assert!(text(value).ends_with('Z'), "{value}");
    text(value).parse().unwrap()
}

/// An upload with a request for each path.
pub fn batch(paths: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    let request = |path| {
        json!({
            "startedAtEpochMs": 1_800_000_000_123_u64, "method": " get", "path": path, "statusCode": 200,
            "durationMs": 12.6, "responseBytes": null, "error": false, "protocol": "http",
        })
    };
    let requests: Vec<Value> = paths.into_iter().map(|path| request(path.into())).collect();
    let metrics = json!({
        "ttl": 3, "opn": 1, "requests": requests.len(), "errors": 0, "bytes": 10,
        "rt1Ms": 4.4, "rt5Ms": null, "p50Ms": 2, "p90Ms": 8.5,
    });
    json!({"region": " ams ", "metrics": metrics, "requests": requests})
}

pub fn sum(column: &[Value]) -> u64 {
    column.iter().map(|value| value.as_u64().unwrap()).sum()
}
