//! The operator's pod.

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use reqwest::RequestBuilder;

use super::{DEVELOPER, Holder, PATIENCE, Process, fetch};
use crate::{
    Call, Signal, World,
    fixed::{RELEASE, RELEASE_NAMESPACE},
    wait,
};

pub struct Operator {
    world: World,
    pod: String,
    /// The pod's own. A Service here is a proxy, where a cluster's is only a rule in the kernel.
    url: String,
    developer_token: String,
}

impl Operator {
    pub async fn find(world: &World) -> Result<Self> {
        let pod = world.operator_pods().await?.pop().context("the operator has no pod")?;
        let found = Api::<Pod>::namespaced(world.client.clone(), RELEASE_NAMESPACE).get(&pod).await?;
        let url = url_of(found).context("the operator's pod has no address")?;
        Ok(Self { world: world.clone(), pod, url, developer_token: world.token_of(DEVELOPER)? })
    }

    pub fn process(&self) -> Result<Process> {
        Process::named(RELEASE).context("the operator is not running")
    }

    /// A read of the HTTP API, by the developer.
    pub fn get(&self, path: &str) -> RequestBuilder {
        self.world.http.get(format!("{}{path}", self.url)).bearer_auth(&self.developer_token)
    }

    /// A `heartbeat` or `telemetry`, with the tunnel's run token.
    pub fn post(&self, holder: &Holder, route: &str) -> RequestBuilder {
        self.world.http.post(format!("{}/v1/tunnels/{}/{route}", self.url, holder.uid)).bearer_auth(&holder.run_token)
    }

    /// Kills it, and waits until its successor has done all that it does at a start.
    pub async fn restart(&self) -> Result<Process> {
        let old = self.process()?;
        self.world.control.signal_pod(RELEASE_NAMESPACE, &self.pod, Signal::Kill).await?;
        let ready = async || {
            let new = self.process().ok().filter(|new| *new != old)?;
            fetch(self.get("/readyz")).await.ok().map(|_| new)
        };
        let new = wait::until(PATIENCE, "the operator to start again", ready).await?;
        new.until_at_rest().await?;
        Ok(new)
    }

    /// How often it writes to Kubernetes while `work` runs, apart from renewing its leadership.
    pub async fn writes_during<T>(&self, work: impl Future<Output = Result<T>>) -> Result<(usize, T)> {
        let before = self.world.control.kubernetes_calls().await?.len();
        let outcome = work.await?;
        let calls = self.world.control.kubernetes_calls().await?.split_off(before);
        let counts = |call: &&Call| call.is_write() && !call.path.starts_with("/apis/coordination.k8s.io/");
        Ok((calls.iter().filter(counts).count(), outcome))
    }
}

fn url_of(pod: Pod) -> Option<String> {
    let port = pod.spec?.containers.first()?.ports.as_ref()?.first()?.container_port;
    Some(format!("http://{}:{port}", pod.status?.pod_ip?))
}
