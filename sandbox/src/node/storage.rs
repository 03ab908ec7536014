//! Makes a volume for each claim of a StorageClass. Kubernetes' own controller then binds the two.

use std::{fs, process::Command};

use anyhow::{Context, Result};
use futures::StreamExt;
use k8s_openapi::api::{
    core::v1::{PersistentVolume, PersistentVolumeClaim},
    storage::v1::StorageClass,
};
use kube::{Api, Client, Resource, ResourceExt};
use kube_runtime::watcher::Event;
use serde_json::json;

use super::events;
use crate::{fixed, host, layout::Layout};

/// Kubernetes sets it on a claim once it has found the claim's class.
const AWAITS_PROVISIONER: &str = "volume.kubernetes.io/storage-provisioner";

pub async fn create_default_class(client: &Client) -> Result<()> {
    let annotations = json!({"storageclass.kubernetes.io/is-default-class": "true"});
    let class: StorageClass = serde_json::from_value(json!({
        "metadata": {"name": fixed::STORAGE_CLASS, "annotations": annotations},
        "provisioner": "sandbox.test/tmpfs",
    }))?;
    Api::all(client.clone()).create(&Default::default(), &class).await?;
    Ok(())
}

pub async fn provision(client: &Client, layout: &Layout) -> Result<()> {
    let mut events = events::<PersistentVolumeClaim>(client).boxed();
    while let Some(event) = events.next().await {
        if let Event::Apply(claim) | Event::InitApply(claim) = event
            && claim.annotations().contains_key(AWAITS_PROVISIONER)
            && let Err(error) = create_volume(client, layout, &claim).await
        {
            eprintln!("sandbox: cannot make a volume for claim {}: {error:#}", claim.name_any());
        }
    }
    Ok(())
}

/// Does nothing if the claim has its volume. That is a tmpfs of the size asked for, so it can fill up.
async fn create_volume(client: &Client, layout: &Layout, claim: &PersistentVolumeClaim) -> Result<()> {
    let name = format!("pvc-{}", claim.uid().unwrap_or_default());
    let folder = layout.volumes().join(&name);
    if folder.exists() {
        return Ok(());
    }
    let spec = json!(claim.spec);
    let size = spec["resources"]["requests"]["storage"].as_str().context("it asks for no size")?;
    fs::create_dir_all(&folder)?;
    // tmpfs writes 2Gi as 2G.
    let options = format!("size={}", size.trim_end_matches('i'));
    host::run(Command::new("mount").args(["-t", "tmpfs", "-o", &options, "volume"]).arg(&folder))?;
    let volume: PersistentVolume = serde_json::from_value(json!({
        "metadata": {"name": name},
        "spec": {
            "accessModes": spec["accessModes"],
            "capacity": {"storage": size},
            "claimRef": claim.object_ref(&()),
            "hostPath": {"path": folder},
            "storageClassName": spec["storageClassName"],
        },
    }))?;
    Api::all(client.clone()).create(&Default::default(), &volume).await?;
    Ok(())
}
