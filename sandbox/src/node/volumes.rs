//! A pod's volumes, as folders of plain files.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use k8s_openapi::api::{
    authentication::v1::TokenRequest,
    core::v1::{
        ConfigMap, DownwardAPIVolumeFile, KeyToPath, PersistentVolumeClaim, Secret, ServiceAccount, Volume,
        VolumeProjection,
    },
};
use kube::ResourceExt;
use serde_json::json;

use super::container::{Container, pod_field};

/// Tokens are not renewed, so they outlast any sandbox.
const TOKEN_SECONDS: u32 = 30 * 24 * 3600;

/// Contents by key or file name.
pub type Data = BTreeMap<String, Vec<u8>>;

impl Container {
    /// Brings the volumes that it mounts up to date, and returns their folders by name.
    pub async fn sync_volumes(&self) -> Result<BTreeMap<String, PathBuf>> {
        let mut folders = BTreeMap::new();
        let is_mounted = |volume: &&Volume| self.spec.volume_mounts.iter().flatten().any(|it| it.name == volume.name);
        for volume in self.pod_spec.volumes.iter().flatten().filter(is_mounted) {
            let folder = self.sync_volume(volume).await.with_context(|| format!("volume {}", volume.name))?;
            folders.insert(volume.name.clone(), folder);
        }
        Ok(folders)
    }

    async fn sync_volume(&self, volume: &Volume) -> Result<PathBuf> {
        let mut folder = self.folder.join("volumes").join(&volume.name);
        let mut files = Data::new();
        if let Some(source) = &volume.secret {
            let name = source.secret_name.as_deref().unwrap_or_default();
            files = select(self.secret(name, source.optional).await?, &source.items, source.optional)?;
        } else if let Some(source) = &volume.config_map {
            files = select(self.config_map(&source.name, source.optional).await?, &source.items, source.optional)?;
        } else if let Some(source) = &volume.downward_api {
            files = self.fields(&source.items)?;
        } else if let Some(projected) = &volume.projected {
            for source in projected.sources.iter().flatten() {
                files.extend(self.project(source, &folder).await?);
            }
        } else if let Some(source) = &volume.persistent_volume_claim {
            let claim = self.api::<PersistentVolumeClaim>().get(&source.claim_name).await?;
            let bound_to = claim.spec.and_then(|spec| spec.volume_name).context("its claim is not bound")?;
            folder = self.node.layout.volumes().join(bound_to);
        } else if volume.empty_dir.is_none() {
            bail!("the sandbox does not support its type");
        }
        fs::create_dir_all(&folder)?;
        files.iter().try_for_each(|(name, content)| replace(&folder.join(name), content))?;
        Ok(folder)
    }

    async fn project(&self, source: &VolumeProjection, folder: &Path) -> Result<Data> {
        if let Some(secret) = &source.secret {
            select(self.secret(&secret.name, secret.optional).await?, &secret.items, secret.optional)
        } else if let Some(map) = &source.config_map {
            select(self.config_map(&map.name, map.optional).await?, &map.items, map.optional)
        } else if let Some(fields) = &source.downward_api {
            self.fields(&fields.items)
        } else if let Some(token) = &source.service_account_token {
            if folder.join(&token.path).exists() {
                return Ok(Data::new());
            }
            Ok([(token.path.clone(), self.token(token.audience.as_deref()).await?.into())].into())
        } else {
            bail!("the sandbox does not support one of its sources")
        }
    }

    pub async fn secret(&self, name: &str, optional: Option<bool>) -> Result<Data> {
        let secret = self.api::<Secret>().get_opt(name).await?;
        ensure!(secret.is_some() || optional == Some(true), "secret {name:?} not found");
        let data = secret.and_then(|secret| secret.data).unwrap_or_default();
        Ok(data.into_iter().map(|(key, value)| (key, value.0)).collect())
    }

    pub async fn config_map(&self, name: &str, optional: Option<bool>) -> Result<Data> {
        let map = self.api::<ConfigMap>().get_opt(name).await?;
        ensure!(map.is_some() || optional == Some(true), "configmap {name:?} not found");
        let map = map.unwrap_or_default();
        let texts = map.data.into_iter().flatten().map(|(key, value)| (key, value.into_bytes()));
        Ok(texts.chain(map.binary_data.into_iter().flatten().map(|(key, value)| (key, value.0))).collect())
    }

    fn fields(&self, items: &Option<Vec<DownwardAPIVolumeFile>>) -> Result<Data> {
        let file = |item: &DownwardAPIVolumeFile| {
            let field = item.field_ref.as_ref().context("the sandbox supports only fieldRef")?;
            Ok((item.path.clone(), pod_field(self, &field.field_path)?.into_bytes()))
        };
        items.iter().flatten().map(file).collect()
    }

    async fn token(&self, audience: Option<&str>) -> Result<String> {
        let request = json!({"spec": {
            "audiences": audience.as_slice(),
            "expirationSeconds": TOKEN_SECONDS,
            "boundObjectRef": {"apiVersion": "v1", "kind": "Pod", "name": self.pod.name_any(), "uid": self.pod.uid()},
        }});
        let account = self.pod_spec.service_account_name.as_deref().unwrap_or("default");
        let reply: TokenRequest =
            self.api::<ServiceAccount>().create_subresource("token", account, &Default::default(), &request).await?;
        let reply = serde_json::to_value(reply)?;
        Ok(reply["status"]["token"].as_str().context("the API server gave no token")?.into())
    }
}

/// Keeps and renames the keys that `items` lists, or all if there is no list.
fn select(data: Data, items: &Option<Vec<KeyToPath>>, optional: Option<bool>) -> Result<Data> {
    let Some(items) = items else { return Ok(data) };
    let mut files = Data::new();
    for item in items {
        let content = data.get(&item.key);
        ensure!(content.is_some() || optional == Some(true), "couldn't find key {}", item.key);
        files.extend(content.map(|content| (item.path.clone(), content.clone())));
    }
    Ok(files)
}

/// Changes a file in one step, so that the pod never reads half of it.
fn replace(path: &Path, content: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == content) {
        return Ok(());
    }
    let next = path.with_file_name("..next");
    fs::create_dir_all(path.parent().context("a file needs a folder")?)?;
    fs::write(&next, content)?;
    Ok(fs::rename(next, path)?)
}
