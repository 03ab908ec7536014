//! The typed client of the controls.

use std::time::Duration;

use anyhow::{Result, ensure};
use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};

use super::{Call, Fault, FaultId, Phantom, Settings, Signal, Snapshot};

const TIMEOUT: Duration = Duration::from_secs(30);

/// A client of `SANDBOX_CONTROL_URL`. Nothing that it does counts as an API call.
#[derive(Clone)]
pub struct Control {
    http: reqwest::Client,
    url: String,
}

impl Control {
    pub fn new(url: impl Into<String>) -> Result<Self> {
        Ok(Self { http: crate::net::client().timeout(TIMEOUT).build()?, url: url.into() })
    }

    /// Every call to Cloudflare so far, in order of arrival.
    pub async fn calls(&self) -> Result<Vec<Call>> {
        self.get("/calls").await
    }

    /// Every call from a pod to the API server so far, in order of arrival.
    pub async fn kubernetes_calls(&self) -> Result<Vec<Call>> {
        self.get("/kubernetes/calls").await
    }

    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.get("/snapshot").await
    }

    /// Replaces Cloudflare's tunnels, records, applications and policies.
    pub async fn restore(&self, snapshot: &Snapshot) -> Result<()> {
        self.send(Method::PUT, "/snapshot", snapshot).await
    }

    pub async fn add_fault(&self, fault: Fault) -> Result<FaultId> {
        self.send(Method::POST, "/faults", fault).await
    }

    /// How many calls the fault has taken. Skipped ones do not count.
    pub async fn hits(&self, id: FaultId) -> Result<u64> {
        self.get(&format!("/faults/{id}")).await
    }

    /// Removes the fault and returns its hits.
    pub async fn remove_fault(&self, id: FaultId) -> Result<u64> {
        self.send(Method::DELETE, &format!("/faults/{id}"), ()).await
    }

    /// While on, pods cannot reach the API server, and their open connections are cut.
    pub async fn kubernetes_outage(&self, on: bool) -> Result<()> {
        self.send(Method::PUT, "/kubernetes/outage", on).await
    }

    /// While on, the watches of pods stay open and deliver nothing. Other calls work.
    pub async fn stall_watches(&self, on: bool) -> Result<()> {
        self.send(Method::PUT, "/kubernetes/stall", on).await
    }

    pub async fn settings(&self) -> Result<Settings> {
        self.get("/settings").await
    }

    /// Changes Cloudflare's settings: `configure(|settings| settings.latency_ms = 50)`.
    pub async fn configure(&self, change: impl FnOnce(&mut Settings)) -> Result<()> {
        let mut settings = self.settings().await?;
        change(&mut settings);
        self.send(Method::PUT, "/settings", settings).await
    }

    /// Gives the tunnel a connection that makes Cloudflare refuse to delete it.
    pub async fn pin_connection(&self, tunnel_id: &str, phantom: Phantom) -> Result<()> {
        self.send(Method::PUT, &format!("/tunnels/{tunnel_id}/phantom"), phantom).await
    }

    pub async fn unpin_connection(&self, tunnel_id: &str) -> Result<()> {
        self.send(Method::PUT, &format!("/tunnels/{tunnel_id}/phantom"), None::<Phantom>).await
    }

    pub async fn signal_pod(&self, namespace: &str, name: &str, signal: Signal) -> Result<()> {
        self.send(Method::POST, &format!("/pods/{namespace}/{name}/signal"), signal).await
    }

    /// The pod's output over all its restarts. It outlives the pod.
    pub async fn pod_logs(&self, namespace: &str, name: &str) -> Result<String> {
        self.get(&format!("/pods/{namespace}/{name}/logs")).await
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        Self::answer(self.http.get(format!("{}{path}", self.url))).await
    }

    async fn send<T: DeserializeOwned>(&self, method: Method, path: &str, body: impl Serialize) -> Result<T> {
        Self::answer(self.http.request(method, format!("{}{path}", self.url)).json(&body)).await
    }

    async fn answer<T: DeserializeOwned>(request: reqwest::RequestBuilder) -> Result<T> {
        let reply = request.send().await?;
        let status = reply.status();
        ensure!(status.is_success(), "the controls answered {status}: {}", reply.text().await?);
        Ok(reply.json().await?)
    }
}
