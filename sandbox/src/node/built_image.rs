//! The image that the Dockerfile builds, unpacked.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::{Container, PodSpec};
use serde::Deserialize;

use crate::layout::Layout;

pub struct BuiltImage {
    pub rootfs: PathBuf,
    config: Config,
}

#[derive(Deserialize)]
struct ConfigFile {
    config: Config,
}

/// As the OCI specification names its fields.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Config {
    user: String,
    env: Vec<String>,
    entrypoint: Vec<String>,
    cmd: Vec<String>,
}

impl BuiltImage {
    pub fn open(layout: &Layout) -> Result<Self> {
        let file = fs::read(layout.image().join("config.json")).context("cannot read the image's config.json")?;
        let ConfigFile { config } = serde_json::from_slice(&file)?;
        Ok(Self { rootfs: layout.image().join("rootfs"), config })
    }

    pub fn variables(&self) -> impl Iterator<Item = (&str, String)> {
        self.config.env.iter().filter_map(|entry| entry.split_once('=')).map(|(name, value)| (name, value.into()))
    }

    /// What comes before a container's `args`, by Kubernetes' rules.
    pub fn command(&self, container: &Container) -> Vec<String> {
        match (&container.command, &container.args) {
            (Some(command), _) => command.clone(),
            (None, Some(_)) => self.config.entrypoint.clone(),
            (None, None) => [self.config.entrypoint.clone(), self.config.cmd.clone()].concat(),
        }
    }

    /// The kubelet's check of `runAsNonRoot`, which knows a user only by number.
    pub fn check_user(&self, pod: &PodSpec) -> Result<()> {
        let security = pod.security_context.clone().unwrap_or_default();
        if security.run_as_non_root == Some(true) && security.run_as_user.is_none() {
            let user = &self.config.user;
            let id = user.split(':').next().and_then(|id| id.parse::<u32>().ok());
            ensure!(id.is_some_and(|id| id != 0), "the pod has runAsNonRoot, and the image's user is {user:?}");
        }
        Ok(())
    }
}
