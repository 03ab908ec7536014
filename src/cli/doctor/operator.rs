//! Whether the operator runs, and whether the API server can reach it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::INSTALL;
use crate::wire::Finding;
use crate::{
    cli::cluster::{ApiError, Cluster, Install, call_within},
    resource::InstallReport,
};

/// A pod that hangs or dies leaves its Service within this time. A probe that still cannot
/// connect after it has met a ready pod behind a blocked network.
const UNTIL_UNREADY: Duration = Duration::from_secs(9);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_PAUSE: Duration = Duration::from_millis(500);

/// Returns the finding and the operator's report. If the operator may be dead, its report may be stale and is left out.
pub async fn check(cluster: &Cluster) -> (Finding, Option<InstallReport>) {
    let class = &cluster.class;
    let install = match cluster.install().await {
        Ok(Some(install)) => install,
        Ok(None) => {
            let fix = format!("Check --class. {INSTALL} If it is installed, they must add you to its pluginUsers.");
            return (Finding::failed(format!("none of class {class:?} that you may see"), fix), None);
        }
        Err(error) => return (Finding::failed(error, INSTALL), None),
    };
    let path = format!("{}/readyz", install.proxy_path());
    let Install { namespace, port, report, .. } = install;
    let see_pods = format!("An admin should look at its pods and their logs: kubectl -n {namespace} get pods");

    match (probe(cluster, &path).await, report) {
        (Ok(()), Some(report)) => {
            let InstallReport { version, max_active_tunnels, .. } = &report;
            (
                Finding::ok(format!("{version} in namespace {namespace}, {max_active_tunnels} tunnels per owner")),
                Some(report),
            )
        }
        (Ok(()), None) => (Finding::failed("running, but it has not reported yet", see_pods), None),
        (Err(error), report) if is_network_blocked(&error) => {
            let why = if error.code().is_some() { error.to_string() } else { "no answer".into() };
            let detail = format!("running, but the API server cannot reach its port {port}: {why}");
            let fix = format!(
                "Tunnels work; logs, metrics and top do not. An admin must allow TCP {port} from the control plane \
                 to the nodes: on EKS, from the cluster's security group to the nodes'; on GKE, in a firewall rule \
                 from the control plane's range. Any NetworkPolicy in {namespace} must allow it too."
            );
            (Finding::failed(detail, fix), report)
        }
        (Err(error), _) if error.code() == Some(403) => {
            (Finding::failed(error, "An admin must add you to the chart's pluginUsers."), None)
        }
        (Err(error), _) => (Finding::failed(format!("not ready: {error}"), see_pods), None),
    }
}

async fn probe(cluster: &Cluster, path: &str) -> Result<(), ApiError> {
    let began = Instant::now();
    loop {
        let is_last = began.elapsed() >= UNTIL_UNREADY;
        let request = http::Request::get(path).body(Vec::new()).map_err(|error| ApiError::Client(error.to_string()))?;
        match call_within(PROBE_TIMEOUT, cluster.client.request_text(request)).await {
            Err(error) if is_network_blocked(&error) && !is_last => sleep(PROBE_PAUSE).await,
            outcome => return outcome.map(drop),
        }
    }
}

/// The API server answers at once for a Service with no ready pod. It dials only a ready pod, so
/// a timeout or a failed dial points to the network.
fn is_network_blocked(error: &ApiError) -> bool {
    matches!(error, ApiError::Unreachable(_) | ApiError::Refused { code: 504, .. }) || error.is_proxy_failure()
}
