//! Things that tests do to the operator, and ask of it.

use std::path::PathBuf;

use k8s_openapi::api::core::v1::Pod;
use kube::{Api, api::ListParams};
use sandbox::{World, fixed, test::eventually};
use serde_json::json;

use super::{Cluster, Tunnel, condition};

pub trait Operator {
    /// Returns once the operator has dealt with everything that it was told of before.
    async fn settle(&self);
    /// The output of every operator pod that is running.
    async fn operator_log(&self) -> String;
    /// The sum of a metric's series whose line starts with `series`.
    async fn metric(&self, series: &str) -> f64;
    /// Scales the operator, and waits until that many pods are ready and the rest are gone.
    async fn scale_operator(&self, replicas: usize);
    /// The old pod is gone before the new one starts.
    async fn restart_operator(&self);
    /// `helm upgrade` with more values.
    async fn upgrade(&self, values: &[&str]);
    async fn until_rolled_out(&self);
    /// The Service learns of a new pod a moment after it is ready.
    async fn until_api_answers(&self);
    /// The folder that holds the operator's SQLite database.
    async fn history_volume(&self) -> PathBuf;
}

impl Operator for World {
    async fn settle(&self) {
        // It goes through the same watch and queue as everything else, and costs Cloudflare nothing.
        let marker = Tunnel::create(self, "marker", json!({"service": {"name": "none"}})).await;
        marker.blocked("ServiceNotFound").await;
        marker.remove().await;
    }

    async fn operator_log(&self) -> String {
        let mut log = String::new();
        for pod in self.operator_pods().await.unwrap() {
            log += &self.control.pod_logs(fixed::RELEASE_NAMESPACE, &pod).await.unwrap();
        }
        log
    }

    async fn metric(&self, series: &str) -> f64 {
        let url = format!("{}/metrics", std::env::var("TUNNEL_API_URL").unwrap());
        let text = eventually("metrics", async || self.http.get(&url).send().await.ok()?.text().await.ok()).await;
        let values = text.lines().filter(|line| line.starts_with(series)).map(|line| line.rsplit(' ').next().unwrap());
        values.map(|value| value.parse::<f64>().unwrap()).sum()
    }

    async fn scale_operator(&self, replicas: usize) {
        let (namespace, count) =
            (format!("--namespace={}", fixed::RELEASE_NAMESPACE), format!("--replicas={replicas}"));
        self.run_kubectl(&["scale", &namespace, "deployment", fixed::RELEASE, &count]).await;
        let pods: Api<Pod> = Api::namespaced(self.client.clone(), fixed::RELEASE_NAMESPACE);
        let ours = ListParams::default().labels(&format!("app.kubernetes.io/instance={}", fixed::RELEASE));
        eventually("the operator's pods", async || {
            let pods = pods.list(&ours).await.unwrap().items;
            let ready = pods.iter().filter(|pod| condition(&json!(pod.status), "Ready")["status"] == "True");
            (pods.len() == replicas && ready.count() == replicas).then_some(())
        })
        .await;
    }

    async fn restart_operator(&self) {
        self.scale_operator(0).await;
        self.scale_operator(1).await;
    }

    async fn upgrade(&self, values: &[&str]) {
        let mut args = vec!["upgrade", fixed::RELEASE, "charts/tunnel-operator", "-n", fixed::RELEASE_NAMESPACE];
        args.extend(["--reuse-values", "--force-conflicts", "--disable-openapi-validation"]);
        args.extend(values.iter().flat_map(|value| ["--set", value]));
        self.run_helm(&args).await;
        self.until_rolled_out().await;
    }

    async fn until_rolled_out(&self) {
        self.run_kubectl(&["rollout", "status", "-n", fixed::RELEASE_NAMESPACE, "deployment", fixed::RELEASE]).await;
    }

    async fn until_api_answers(&self) {
        let url = format!("{}/readyz", std::env::var("TUNNEL_API_URL").unwrap());
        eventually("the API", async || self.http.get(&url).send().await.ok()?.error_for_status().ok()).await;
    }

    async fn history_volume(&self) -> PathBuf {
        eventually("the volume", async || self.folder_of_claim("tunnel-operator-history").await.ok()).await
    }
}
