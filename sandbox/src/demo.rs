//! What `cargo sandbox` shows: a Tunnel applied, served and deleted.

use std::{path::Path, time::Duration};

use anyhow::{Result, ensure};
use tokio::process::Command;

use crate::{Control, Snapshot, environment::Environment, fixed, net, wait};

const HOSTNAME: &str = "web.example.com";
const PATIENCE: Duration = Duration::from_secs(90);

const NEXT: &str = r#"
Try next, in this sandbox's shell or after `cargo sandbox run --`:

  kubectl apply -f examples/service.yaml
  kubectl describe tunnel web
  curl -H 'Host: web.example.com' "$SANDBOX_EDGE_URL"
  curl "$SANDBOX_CONTROL_URL/calls"
  kubectl explain tunnel.spec
"#;

pub async fn show(repository: &Path, environment: &Environment) -> Result<()> {
    let control = Control::new(format!("http://{}", fixed::CONTROL))?;
    let kubectl = async |args: &str| {
        println!("\n$ kubectl {args}");
        let mut command = Command::new("kubectl");
        let status = command.args(args.split(' ')).current_dir(repository).envs(environment).status().await?;
        ensure!(status.success(), "kubectl failed");
        Ok(())
    };

    kubectl("apply -f examples/service.yaml").await?;
    kubectl("wait tunnel/web --for=condition=Ready --timeout=90s").await?;
    kubectl("get tunnels,deployments").await?;
    describe(&control.snapshot().await?);

    println!("\n$ curl -H 'Host: {HOSTNAME}' \"$SANDBOX_EDGE_URL\"");
    let http = net::client().build()?;
    let page = wait::until(PATIENCE, "the sample app's page", async || fetch(&http).await.ok()).await?;
    println!("{}", page.trim_end());

    kubectl("delete tunnel web --timeout=90s").await?;
    let left = control.snapshot().await?;
    describe(&left);
    ensure!(left.is_empty(), "the operator left something behind");
    println!("{NEXT}");
    Ok(())
}

async fn fetch(http: &reqwest::Client) -> reqwest::Result<String> {
    let request = http.get(format!("http://{}", fixed::EDGE_FOR_VISITORS)).header("host", HOSTNAME);
    request.send().await?.error_for_status()?.text().await
}

fn describe(snapshot: &Snapshot) {
    println!("\nCloudflare now has{}", if snapshot.is_empty() { " no tunnels and no DNS records." } else { ":" });
    for tunnel in &snapshot.tunnels {
        println!("  tunnel {}, connections: {}", tunnel.id, tunnel.connections);
    }
    for record in &snapshot.records {
        println!("  {} {} -> {}", record.kind, record.name, record.content);
    }
}
