//! The real etcd, kube-apiserver and kube-controller-manager.

use std::time::Duration;

use anyhow::{Context, Result};
use kube::Client;
use tokio::{net::TcpStream, process::Command};

use super::{parts::Parts, pki::Authority, users};
use crate::{
    fixed,
    layout::{self, Layout},
    wait,
};

const START_LIMIT: Duration = Duration::from_secs(120);

/// The API server makes some of its own objects only after it says that it is ready.
const MADE_AT_START: [&str; 5] = [
    "/readyz",
    "/api/v1/namespaces/kube-system",
    "/api/v1/namespaces/kube-public",
    "/api/v1/namespaces/kube-node-lease",
    "/api/v1/namespaces/default/services/kubernetes",
];

const CONTROLLERS: &str = "garbagecollector,namespace,serviceaccount,deployment,replicaset,job,ttl-after-finished,\
    endpointslice,endpoint,root-ca-cert-publisher,resourcequota,clusterrole-aggregation,disruption,\
    persistentvolume-binder";

pub async fn start_api_server(layout: &Layout, parts: &Parts, authority: &Authority, client: &Client) -> Result<()> {
    let etcd_url = format!("http://{}", fixed::ETCD);
    let mut etcd = tool(layout, "etcd");
    etcd.args(["--data-dir=etcd", "--unsafe-no-fsync", "--log-level=error", "--listen-peer-urls=http://127.0.0.1:0"])
        // A lone member still waits out an election before it serves. Shorter times keep an idle one busy.
        .args(["--heartbeat-interval=200", "--election-timeout=1000"])
        .args(["--listen-client-urls", &etcd_url, "--advertise-client-urls", &etcd_url]);
    parts.start("etcd", etcd)?;
    // The API server would back off for a second if it came first.
    wait::until(START_LIMIT, "etcd", async || TcpStream::connect(fixed::ETCD).await.ok()).await?;

    let address = fixed::API_SERVER.ip().to_string();
    let serving = authority.server("kube-apiserver", &[&address])?;
    let signing = authority.server("service-accounts", &[])?;
    let mut server = tool(layout, "kube-apiserver");
    server
        .args(["--etcd-servers", &etcd_url, "--service-cluster-ip-range", fixed::SERVICE_RANGE])
        .args(["--bind-address", &address, "--advertise-address", &address])
        .args(["--secure-port", &fixed::API_SERVER.port().to_string()])
        .arg("--tls-cert-file")
        .arg(serving.certificate)
        .arg("--tls-private-key-file")
        .arg(serving.key)
        .arg("--client-ca-file")
        .arg(layout.ca())
        .args(["--token-auth-file", users::TOKEN_FILE, "--authorization-mode=RBAC"])
        .arg("--service-account-issuer=https://kubernetes.default.svc")
        .arg("--service-account-key-file")
        .arg(signing.certificate)
        .arg("--service-account-signing-key-file")
        .arg(signing.key)
        // As strict as OpenShift about who may set owner references.
        .arg("--enable-admission-plugins=OwnerReferencesPermissionEnforcement")
        // No controller here would lift the finalizer or the taint that these add.
        .arg("--disable-admission-plugins=StorageObjectInUseProtection,TaintNodesByCondition")
        .args(["--enable-priority-and-fairness=false", "--profiling=false"]);
    parts.start("kube-apiserver", server)?;

    let ready = async || {
        for path in MADE_AT_START {
            client.request_text(http::Request::get(path).body(Vec::new()).ok()?).await.ok()?;
        }
        Some(())
    };
    let log = layout.log(layout::SYSTEM, "kube-apiserver");
    wait::until(START_LIMIT, "the API server", ready).await.with_context(|| layout::tail(&log))
}

pub fn start_controllers(layout: &Layout, parts: &Parts) -> Result<()> {
    let mut manager = tool(layout, "kube-controller-manager");
    manager
        .args(["--leader-elect=false", "--secure-port=0", "--kube-api-qps=500", "--kube-api-burst=1000"])
        .args(["--controllers", CONTROLLERS])
        .arg("--kubeconfig")
        .arg(layout.kubeconfig())
        .arg("--root-ca-file")
        .arg(layout.ca());
    parts.start("kube-controller-manager", manager)
}

/// A Go program that collects garbage seldom, which spends memory to start sooner.
pub fn tool(layout: &Layout, name: &str) -> Command {
    let mut command = Command::new(layout.tools().join(name));
    command.current_dir(layout.root()).env_clear().env("HOME", layout.root()).env("GOGC", "300");
    command
}
