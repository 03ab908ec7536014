//! The check that keeps an uninstall from stranding finalizers and DNS records.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use clap::Args;
use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{ConfigMap, Secret},
};
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, ListParams},
};
use tokio::time::{Instant, sleep};

use crate::{
    cluster::{Clients, LeanTunnel},
    resource::{InstallReport, Tunnel},
};

/// Shorter than the hook's deadline in the chart.
const CLEANUP_LIMIT: Duration = Duration::from_secs(240);
const NAMES_SHOWN: usize = 20;

#[derive(Args)]
pub struct Options {
    /// The class of the install that is going.
    #[arg(long, default_value = "default")]
    class_name: String,
    /// Delete the Tunnels of that class, and wait until they are cleaned up.
    #[arg(long)]
    delete_tunnels: bool,
    #[command(flatten)]
    release: Option<Release>,
}

/// The Helm release that is going. The chart sets these.
#[derive(Args)]
struct Release {
    #[arg(long, env, hide = true, required = false)]
    release_name: String,
    #[arg(long, env, hide = true, required = false)]
    release_revision: u32,
    #[arg(long, env, hide = true, required = false)]
    release_deployment: String,
}

pub async fn prepare(options: Options) -> anyhow::Result<()> {
    let client = Clients::infer().await?.client()?;
    let Some(release) = &options.release else { return wait_until_no_tunnels(&client, &options).await };
    if options.delete_tunnels && !release.is_being_uninstalled(&client).await? {
        bail!(
            "nothing was deleted: this Job is a hook of `helm uninstall`, which is not running. Render with --no-hooks"
        );
    }
    let with_advice = |error| anyhow!("{error:#}. {}", release.recovery_advice(client.default_namespace()));
    wait_until_no_tunnels(&client, &options).await.map_err(with_advice)
}

impl Release {
    /// `helm template --dry-run=server` renders hooks too, and kubectl would run them at once.
    async fn is_being_uninstalled(&self, client: &Client) -> kube::Result<bool> {
        let release_selector = ListParams::default().labels(&format!("owner=helm,name={}", self.release_name));
        let revisions = Api::<Secret>::default_namespaced(client.clone()).list_metadata(&release_selector).await?;
        if !revisions.items.is_empty() {
            let status = |revision: &kube::core::PartialObjectMeta<Secret>| revision.labels().get("status").cloned();
            return Ok(revisions.iter().filter_map(status).any(|status| status == "uninstalling"));
        }
        // Helm can keep its releases elsewhere. Helm still annotates the objects that it installs, unlike those that
        // it only renders.
        let operator = Api::<Deployment>::default_namespaced(client.clone()).get_opt(&self.release_deployment).await?;
        Ok(operator.is_some_and(|operator| operator.annotations().contains_key("meta.helm.sh/release-name")))
    }

    /// What to do after a failed uninstall. The text is one line, since Helm 4 shows a line break as `\n`.
    fn recovery_advice(&self, namespace: &str) -> String {
        let Self { release_name: name, release_revision: revision, .. } = self;
        format!(
            "Then uninstall again. Helm refuses every upgrade after a failed uninstall, so to set a value or keep \
             the release, first run `helm rollback {name} {revision} --namespace {namespace}`"
        )
    }
}

async fn wait_until_no_tunnels(client: &Client, options: &Options) -> anyhow::Result<()> {
    let deadline = Instant::now() + CLEANUP_LIMIT;
    loop {
        let remaining = tunnels_of_class(client, &options.class_name).await?;
        if remaining.is_empty() {
            return require_no_leftovers(client, &options.class_name).await;
        }
        let live: Vec<&Tunnel> = remaining.iter().filter(|tunnel| tunnel.deleted_at().is_none()).collect();
        require_none_would_be_recreated(&live)?;
        if !live.is_empty() && !options.delete_tunnels {
            bail!(
                "delete these Tunnels first, so that the operator can remove their DNS records, \
                 or set uninstall.deleteTunnels=true: {}",
                names(&remaining)
            );
        }
        if Instant::now() > deadline {
            bail!("these Tunnels are still being cleaned up; `kubectl describe` says why: {}", names(&remaining));
        }
        for tunnel in live {
            delete_tunnel(client, tunnel).await?;
        }
        sleep(Duration::from_secs(1)).await;
    }
}

/// Fails if the operator manages one of these Tunnels, and so would create it again after a delete.
fn require_none_would_be_recreated(tunnels: &[&Tunnel]) -> anyhow::Result<()> {
    if let Some(tunnel) = tunnels.iter().find(|tunnel| tunnel.serves_ingresses()) {
        bail!(
            "the operator would make Tunnel {} again: first delete its Ingresses, or set ingressClass.enabled=false",
            tunnel.full_name()
        );
    }
    if let Some(tunnel) = tunnels.iter().find(|tunnel| tunnel.gateway().is_some()) {
        bail!(
            "the operator would make Tunnel {} again: first delete its Gateway, or set gateway.enabled=false",
            tunnel.full_name()
        );
    }
    if let Some(tunnel) = tunnels.iter().find(|tunnel| tunnel.serves_login()) {
        bail!("the operator would make Tunnel {} again: first set login.hostname to nothing", tunnel.full_name());
    }
    Ok(())
}

async fn delete_tunnel(client: &Client, tunnel: &Tunnel) -> kube::Result<()> {
    let tunnels: Api<Tunnel> = Api::namespaced(client.clone(), tunnel.namespace_name());
    match tunnels.delete(&tunnel.name_any(), &DeleteParams::default()).await {
        Ok(_) => Ok(()),
        Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
        Err(error) => Err(error),
    }
}

/// Fails if Cloudflare would keep resources that belong to no Tunnel. Only the operator knows of those, and lists them
/// in its install report.
async fn require_no_leftovers(client: &Client, class: &str) -> anyhow::Result<()> {
    let config_maps: Api<ConfigMap> = Api::namespaced(client.clone(), InstallReport::NAMESPACE);
    let map = match config_maps.get_opt(&InstallReport::config_map_name(class)).await {
        // Without the chart there is no report, and no permission to read one.
        Err(kube::Error::Api(status)) if status.code == 403 => None,
        map => map?,
    };
    let report = map.and_then(|map| serde_json::from_str::<InstallReport>(map.data?.get(InstallReport::KEY)?).ok());
    let leftovers = report.map(|report| report.leftovers).unwrap_or_default();
    if !leftovers.is_empty() {
        bail!("Cloudflare would keep {} (to leave that there, uninstall with --no-hooks)", leftovers.join("; and "));
    }
    Ok(())
}

async fn tunnels_of_class(client: &Client, class: &str) -> anyhow::Result<Vec<Tunnel>> {
    match Api::<LeanTunnel>::all(client.clone()).list(&ListParams::default()).await {
        Ok(all) => parse_class(all.items, class),
        // The CRD is gone, so there are none.
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(Vec::new()),
        Err(error) => Err(error.into()),
    }
}

/// Parses only the Tunnels of `class`. Another class may be a later release's, with values that this one cannot read.
fn parse_class(tunnels: Vec<LeanTunnel>, class: &str) -> anyhow::Result<Vec<Tunnel>> {
    let mut parsed = Vec::new();
    for tunnel in tunnels {
        if tunnel.class_name().as_deref() == Some(class) {
            let name = format!("{}/{}", tunnel.namespace().unwrap_or_default(), tunnel.name_any());
            parsed.push(tunnel.read().with_context(|| format!("cannot read Tunnel {name}"))?);
        }
    }
    Ok(parsed)
}

fn names(tunnels: &[Tunnel]) -> String {
    let shown: Vec<String> = tunnels.iter().take(NAMES_SHOWN).map(Tunnel::full_name).collect();
    format!("{} ({} in all)", shown.join(", "), tunnels.len())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn stored(name: &str, class: &str, local: Value) -> LeanTunnel {
        let spec = json!({"className": class, "local": local});
        serde_json::from_str(&json!({"metadata": {"namespace": "dev", "name": name}, "spec": spec}).to_string())
            .unwrap()
    }

    #[test]
    fn an_unreadable_tunnel_stops_only_the_uninstall_of_its_own_class() {
        let all = vec![stored("web", "default", json!({"port": 3000})), stored("odd", "next", json!("unknown"))];
        assert_eq!(names(&parse_class(all.clone(), "default").unwrap()), "dev/web (1 in all)");
        assert_eq!(parse_class(all, "next").unwrap_err().to_string(), "cannot read Tunnel dev/odd");
    }
}
