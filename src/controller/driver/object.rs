//! The calls about a Tunnel itself. Each gives the Tunnel as it is afterwards, or None if it is gone.

use std::sync::Arc;

use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, Patch, Preconditions},
};
use serde_json::{Value, json};

use crate::{
    cluster::{LeanTunnel, patch_params},
    resource::{FINALIZER, Tunnel, TunnelStatus},
};

type Outcome = kube::Result<Option<Arc<Tunnel>>>;

pub struct Object<'a> {
    api: Api<LeanTunnel>,
    tunnel: &'a Tunnel,
}

impl<'a> Object<'a> {
    pub fn new(client: &Client, tunnel: &'a Tunnel) -> Self {
        Self { api: Api::namespaced(client.clone(), tunnel.namespace_name()), tunnel }
    }

    pub async fn refresh(&self) -> Outcome {
        let found = self.api.get_opt(&self.tunnel.name_any()).await?;
        found.filter(|found| found.uid() == self.tunnel.uid()).map(read).transpose()
    }

    /// Tests the list and not the revision, so that a heartbeat is no conflict.
    pub async fn set_finalizer(&self, present: bool) -> Outcome {
        let others = self.tunnel.finalizers().iter().map(String::as_str).filter(|&finalizer| finalizer != FINALIZER);
        let finalizers: Vec<&str> = others.chain(present.then_some(FINALIZER)).collect();
        let patch = self.patch([
            json!({"op": "test", "path": "/metadata/finalizers", "value": self.tunnel.metadata.finalizers}),
            json!({"op": "add", "path": "/metadata/finalizers", "value": finalizers}),
        ])?;
        let written = read(self.api.patch(&self.tunnel.name_any(), &patch_params(), &patch).await?)?;
        Ok((!finalizers.is_empty() || written.deleted_at().is_none()).then_some(written))
    }

    pub async fn write_status(&self, status: &TunnelStatus) -> Outcome {
        let patch = self.patch([json!({"op": "add", "path": "/status", "value": status})])?;
        read(self.api.patch_status(&self.tunnel.name_any(), &patch_params(), &patch).await?).map(Some)
    }

    /// Only with the spec that was decided on. Other writes, such as heartbeats, cannot put it off.
    pub async fn delete(&self) -> Outcome {
        match self.delete_at(self.tunnel.resource_version()).await {
            Err(kube::Error::Api(status)) if status.code == 409 => match self.refresh().await? {
                Some(now) if now.metadata.generation == self.tunnel.metadata.generation => self.delete_at(None).await,
                changed => Ok(changed),
            },
            outcome => outcome,
        }
    }

    async fn delete_at(&self, resource_version: Option<String>) -> Outcome {
        let seen = Preconditions { uid: self.tunnel.uid(), resource_version };
        let deleted = self.api.delete(&self.tunnel.name_any(), &DeleteParams::default().preconditions(seen)).await?;
        Ok(deleted.left().map(read).transpose()?.filter(|left| left.deleted_at().is_some()))
    }

    /// A patch that no other Tunnel of the same name will take.
    fn patch(&self, operations: impl IntoIterator<Item = Value>) -> kube::Result<Patch<()>> {
        let same_tunnel = json!({"op": "test", "path": "/metadata/uid", "value": self.tunnel.uid()});
        let operations: Value = std::iter::once(same_tunnel).chain(operations).collect();
        serde_json::from_value(operations).map(Patch::Json).map_err(kube::Error::SerdeError)
    }
}

/// Just as the watch reads it, so that the engine can tell when it has this revision already.
fn read(tunnel: LeanTunnel) -> kube::Result<Arc<Tunnel>> {
    tunnel.read().map(Arc::new).map_err(kube::Error::SerdeError)
}
