//! The check that keeps an uninstall from stranding finalizers and DNS records.

use std::time::Duration;

use anyhow::bail;
use clap::Args;
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, ListParams},
};
use tokio::time::{Instant, sleep};

use crate::{cluster::Connector, resource::Tunnel};

/// Less than the five minutes that Helm gives a hook.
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
}

pub async fn prepare(options: Options) -> anyhow::Result<()> {
    let client = Connector::infer().await?.client()?;
    let deadline = Instant::now() + CLEANUP_LIMIT;
    loop {
        let left = tunnels_of_class(&client, &options.class_name).await?;
        let live: Vec<&Tunnel> = left.iter().filter(|tunnel| tunnel.deleted_at().is_none()).collect();
        if left.is_empty() {
            return Ok(());
        } else if let Some(tunnel) = live.iter().find(|tunnel| tunnel.serves_ingresses()) {
            bail!(
                "the operator would make Tunnel {} again: first delete its Ingresses, or upgrade with ingressClass.enabled=false",
                tunnel.full_name()
            );
        } else if !live.is_empty() && !options.delete_tunnels {
            bail!("delete these Tunnels first, so that the operator can remove their DNS records: {}", names(&left));
        } else if Instant::now() > deadline {
            bail!("these Tunnels are still being cleaned up; `kubectl describe` says why: {}", names(&left));
        }
        for tunnel in live {
            let tunnels: Api<Tunnel> = Api::namespaced(client.clone(), tunnel.namespace_name());
            match tunnels.delete(&tunnel.name_any(), &DeleteParams::default()).await {
                Err(kube::Error::Api(status)) if status.is_not_found() => {}
                result => drop(result?),
            }
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn tunnels_of_class(client: &Client, class: &str) -> kube::Result<Vec<Tunnel>> {
    match Api::<Tunnel>::all(client.clone()).list(&ListParams::default()).await {
        Ok(all) => Ok(all.into_iter().filter(|tunnel| tunnel.spec.class_name == class).collect()),
        // The CRD is gone, so there are none.
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

fn names(tunnels: &[Tunnel]) -> String {
    let shown: Vec<String> = tunnels.iter().take(NAMES_SHOWN).map(Tunnel::full_name).collect();
    format!("{} ({} in all)", shown.join(", "), tunnels.len())
}
