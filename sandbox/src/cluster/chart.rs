//! Installs the operator as its users do, with helm.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{Pod, Service},
};
use kube::{Api, Client};
use tokio::time::timeout;

use super::control_plane::tool;
use crate::{
    fixed::{self, RELEASE, RELEASE_NAMESPACE},
    layout::Layout,
    net,
    setup::{Install, Setup},
    wait,
};

const LIMIT: Duration = Duration::from_secs(90);
/// An operator that has exited this often will not start.
const MOST_RESTARTS: i32 = 3;

pub async fn install_gateway_api(layout: &Layout) -> Result<()> {
    for verb in [["create", "--validate=false"], ["wait", "--for=condition=Established"]] {
        let mut kubectl = tool(layout, "kubectl");
        kubectl.env("KUBECONFIG", layout.kubeconfig()).args(verb).arg("--filename").arg(layout.gateway_crds().join(""));
        let output = timeout(LIMIT, kubectl.output()).await.context("kubectl did not end")??;
        ensure!(output.status.success(), "no Gateway API: {}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(())
}

pub async fn install(layout: &Layout, repository: &Path, setup: &Setup) -> Result<()> {
    let is_release = matches!(setup.install, Install::Release(_));
    let source = if is_release { layout.release().join("source") } else { repository.into() };
    let mut helm = tool(layout, "helm");
    helm.current_dir(source).env("KUBECONFIG", layout.kubeconfig()).args([
        "install",
        RELEASE,
        "charts/tunnel-operator",
        "--namespace",
        RELEASE_NAMESPACE,
        "--create-namespace",
        // Half of helm's work. The tests of the README install with it.
        "--disable-openapi-validation",
    ]);
    let account = [
        ("apiToken", fixed::API_TOKEN),
        ("accountId", fixed::ACCOUNT_ID),
        ("baseDomain", fixed::BASE_DOMAIN),
        ("baseUrl", &fixed::cloudflare_url()),
    ];
    helm.args(account.map(|(key, value)| format!("--set=cloudflare.{key}={value}")));
    helm.args(is_release.then(|| format!("--set=image.tag={}", fixed::RELEASED_TAG)));
    helm.args(setup.values.iter().map(|value| format!("--set={value}")));
    let output = timeout(LIMIT, helm.output()).await.context("helm install did not end")??;
    ensure!(output.status.success(), "helm install failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// Returns the URL of the operator's Service, once all its replicas are ready and it answers.
pub async fn wait_until_ready(client: &Client) -> Result<String> {
    let service = Api::<Service>::namespaced(client.clone(), RELEASE_NAMESPACE).get(RELEASE).await?;
    let url = service_url(service).context("the operator's Service has no address")?;
    let deployments = Api::<Deployment>::namespaced(client.clone(), RELEASE_NAMESPACE);
    let pods = Api::<Pod>::namespaced(client.clone(), RELEASE_NAMESPACE);
    let http = net::client().build()?;

    let outcome = wait::until(LIMIT, "the operator to be ready", async || {
        if keeps_exiting(&pods).await {
            return Some(false);
        }
        let deployment = deployments.get(RELEASE).await.ok()?;
        let wanted = deployment.spec?.replicas?;
        if wanted > 0 {
            deployment.status?.ready_replicas.filter(|ready| *ready >= wanted)?;
            http.get(format!("{url}/readyz")).send().await.ok()?.error_for_status().ok()?;
        }
        Some(true)
    });
    ensure!(outcome.await?, "the operator keeps exiting");
    Ok(url)
}

fn service_url(service: Service) -> Option<String> {
    let spec = service.spec?;
    Some(format!("http://{}:{}", spec.cluster_ip?, spec.ports?.first()?.port))
}

async fn keeps_exiting(pods: &Api<Pod>) -> bool {
    let pods = pods.list(&Default::default()).await.into_iter().flatten();
    let mut containers = pods.filter_map(|pod| pod.status?.container_statuses).flatten();
    containers.any(|container| container.restart_count >= MOST_RESTARTS)
}
