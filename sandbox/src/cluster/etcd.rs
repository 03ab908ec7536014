//! Takes a cluster back to an earlier state, in etcd itself. No finalizer or policy can hold that up,
//! and the API server learns of each change from its own watches.

use std::collections::BTreeMap;

use anyhow::Result;
use base64::prelude::*;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{fixed, net};

/// The API server keeps every object under `/registry/`. The range ends before its second key.
const OBJECTS: [&str; 2] = ["/registry/", "/registry0"];

/// Every object of a cluster at one moment.
pub struct Checkpoint {
    http: reqwest::Client,
    /// Keys and values, both in base64.
    objects: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Range {
    kvs: Vec<KeyValue>,
}

#[derive(Deserialize)]
struct KeyValue {
    key: String,
    value: String,
}

impl Checkpoint {
    pub async fn take() -> Result<Self> {
        let http = net::client().build()?;
        Ok(Self { objects: read_objects(&http).await?, http })
    }

    /// Deletes the objects that were made since, and puts back those that were changed or deleted.
    pub async fn restore(&self) -> Result<()> {
        let current = read_objects(&self.http).await?;
        for key in current.keys().filter(|key| !self.objects.contains_key(*key)) {
            call::<Value>(&self.http, "deleterange", json!({"key": key})).await?;
        }
        for (key, value) in self.objects.iter().filter(|(key, value)| current.get(*key) != Some(value)) {
            call::<Value>(&self.http, "put", json!({"key": key, "value": value})).await?;
        }
        Ok(())
    }
}

async fn read_objects(http: &reqwest::Client) -> Result<BTreeMap<String, String>> {
    let [start, end] = OBJECTS.map(|key| BASE64_STANDARD.encode(key));
    let range: Range = call(http, "range", json!({"key": start, "range_end": end})).await?;
    Ok(range.kvs.into_iter().map(|KeyValue { key, value }| (key, value)).collect())
}

async fn call<T: DeserializeOwned>(http: &reqwest::Client, method: &str, request: Value) -> Result<T> {
    let reply = http.post(format!("http://{}/v3/kv/{method}", fixed::ETCD)).json(&request).send().await?;
    Ok(reply.error_for_status()?.json().await?)
}
