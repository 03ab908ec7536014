//! Things that a person does in Cloudflare's dashboard.

use reqwest::Method;
use sandbox::{Call, Snapshot, World};
use serde_json::{Value, json};

pub trait Dashboard {
    /// A call that must succeed. Gives its result.
    async fn click(&self, method: Method, path: &str, body: Value) -> Value;
    /// Makes an A record with no mark.
    async fn foreign_record(&self, name: &str) -> sandbox::Record;
    /// Makes a record of any kind with no mark. `more` has its other fields.
    async fn add_record(&self, kind: &str, name: &str, content: &str, more: Value);
    async fn edit_record(&self, name: &str, change: Value);
    async fn delete_record(&self, name: &str);
    async fn cloudflare(&self) -> Snapshot;
    /// The operator's calls so far.
    async fn calls(&self) -> Vec<Call>;
    /// Waits until the operator has begun and finished this many more resyncs.
    async fn resyncs(&self, count: usize);
}

impl Dashboard for World {
    async fn click(&self, method: Method, path: &str, body: Value) -> Value {
        let request = self.dashboard(method, path);
        let request = if body.is_null() { request } else { request.json(&body) };
        let mut reply: Value = request.send().await.unwrap().json().await.unwrap();
        assert_eq!(reply["success"], true, "{reply}");
        reply["result"].take()
    }

    async fn foreign_record(&self, name: &str) -> sandbox::Record {
        self.add_record("A", name, "192.0.2.1", Value::Null).await;
        self.cloudflare().await.record(name).unwrap().clone()
    }

    async fn add_record(&self, kind: &str, name: &str, content: &str, mut more: Value) {
        (more["type"], more["name"], more["content"]) = (json!(kind), json!(name), json!(content));
        self.click(Method::POST, "/zones/{zone}/dns_records", more).await;
    }

    async fn edit_record(&self, name: &str, change: Value) {
        self.click(Method::PATCH, &record_path(self, name).await, change).await;
    }

    async fn delete_record(&self, name: &str) {
        self.click(Method::DELETE, &record_path(self, name).await, Value::Null).await;
    }

    async fn cloudflare(&self) -> Snapshot {
        self.control.snapshot().await.unwrap()
    }

    async fn calls(&self) -> Vec<Call> {
        self.control.calls().await.unwrap()
    }

    async fn resyncs(&self, count: usize) {
        let begins_survey = |call: &&Call| call.query.contains("include_prefix") && call.query.contains("&page=1&");
        let begun = async || self.calls().await.iter().filter(begins_survey).count();
        let before = begun().await;
        sandbox::test::eventually("resyncs", async || (begun().await > before + count).then_some(())).await;
    }
}

async fn record_path(world: &World, name: &str) -> String {
    let snapshot = world.cloudflare().await;
    let record = snapshot.record(name).unwrap();
    format!("/zones/{}/dns_records/{}", record.zone_id, record.id)
}
