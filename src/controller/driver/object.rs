//! The API server calls that read or write a Tunnel object.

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

/// The Tunnel as it is after a call, or None if it is gone.
type TunnelResult = kube::Result<Option<Arc<Tunnel>>>;

pub struct TunnelApi<'a> {
    api: Api<LeanTunnel>,
    tunnel: &'a Tunnel,
}

impl<'a> TunnelApi<'a> {
    pub fn new(client: &Client, tunnel: &'a Tunnel) -> Self {
        Self { api: Api::namespaced(client.clone(), tunnel.namespace_name()), tunnel }
    }

    pub async fn refresh(&self) -> TunnelResult {
        let found = self.api.get_opt(&self.tunnel.name_any()).await?;
        found.filter(|found| found.uid() == self.tunnel.uid()).map(parse).transpose()
    }

    /// The patch tests the list of finalizers and not the revision, so that a client's heartbeat, which rewrites an
    /// annotation, is no conflict.
    pub async fn set_finalizer(&self, present: bool) -> TunnelResult {
        let others = self.tunnel.finalizers().iter().map(String::as_str).filter(|&finalizer| finalizer != FINALIZER);
        let finalizers: Vec<&str> = others.chain(present.then_some(FINALIZER)).collect();
        let patch = self.patch([
            json!({"op": "test", "path": "/metadata/finalizers", "value": self.tunnel.metadata.finalizers}),
            json!({"op": "add", "path": "/metadata/finalizers", "value": finalizers}),
        ])?;
        let written = parse(self.api.patch(&self.tunnel.name_any(), &patch_params(), &patch).await?)?;
        // A deleted Tunnel goes with its last finalizer.
        let is_gone = finalizers.is_empty() && written.deleted_at().is_some();
        Ok(if is_gone { None } else { Some(written) })
    }

    pub async fn write_status(&self, status: &TunnelStatus) -> TunnelResult {
        let patch = self.patch([json!({"op": "add", "path": "/status", "value": status})])?;
        parse(self.api.patch_status(&self.tunnel.name_any(), &patch_params(), &patch).await?).map(Some)
    }

    /// Deletes the Tunnel unless its spec has changed since the deletion was decided.
    /// Other writes, such as heartbeats, cannot put the deletion off.
    pub async fn delete(&self) -> TunnelResult {
        match self.delete_version(self.tunnel.resource_version()).await {
            Err(kube::Error::Api(status)) if status.code == 409 => match self.refresh().await? {
                Some(current) if current.metadata.generation == self.tunnel.metadata.generation => {
                    self.delete_version(None).await
                }
                changed => Ok(changed),
            },
            result => result,
        }
    }

    async fn delete_version(&self, resource_version: Option<String>) -> TunnelResult {
        let preconditions = Preconditions { uid: self.tunnel.uid(), resource_version };
        let deleted =
            self.api.delete(&self.tunnel.name_any(), &DeleteParams::default().preconditions(preconditions)).await?;
        // The reply has a deletionTimestamp only if a finalizer keeps the Tunnel.
        let returned = deleted.left().map(parse).transpose()?;
        Ok(returned.filter(|tunnel| tunnel.deleted_at().is_some()))
    }

    /// A patch that fails on any other Tunnel of the same name.
    fn patch(&self, operations: impl IntoIterator<Item = Value>) -> kube::Result<Patch<()>> {
        let same_tunnel = json!({"op": "test", "path": "/metadata/uid", "value": self.tunnel.uid()});
        let operations: Value = std::iter::once(same_tunnel).chain(operations).collect();
        serde_json::from_value(operations).map(Patch::Json).map_err(kube::Error::SerdeError)
    }
}

/// Parses a reply just as the watch does, so that the engine can tell when it has this revision already.
fn parse(tunnel: LeanTunnel) -> kube::Result<Arc<Tunnel>> {
    tunnel.read().map(Arc::new).map_err(kube::Error::SerdeError)
}
