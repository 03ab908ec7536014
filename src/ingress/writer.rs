//! The writes of one namespace's turn.

use std::collections::BTreeSet;

use k8s_openapi::api::networking::v1::Ingress;
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, Preconditions},
};
use serde_json::{Value, json};

use super::{compile::Layout, context::Context};
use crate::{
    cluster::{FIELD_MANAGER, MUST_NOT_EXIST, forgive, patch_params},
    resource::{Tunnel, TunnelSpec, annotation},
};

pub struct Writer<'a> {
    pub context: &'a Context,
    pub namespace: &'a str,
}

impl Writer<'_> {
    /// The rest of the spec is the namespace's to set. Both writes are strict: an older CRD would drop
    /// the withheld paths, and leave them open.
    pub async fn write_tunnel(
        &self,
        existing: Option<&Tunnel>,
        layout: &Layout,
        old: &BTreeSet<String>,
    ) -> kube::Result<()> {
        let (api, name) = (self.api::<Tunnel>(), self.context.tunnel_name());
        let mut tunnel = existing.cloned().unwrap_or_else(|| {
            let class_name = self.context.config.settings.class_name.clone();
            Tunnel::new(&name, TunnelSpec { class_name, ..TunnelSpec::default() })
        });
        let Layout { routes, withheld, router, connector, .. } = layout;
        (tunnel.spec.routes, tunnel.spec.withheld, tunnel.spec.router) =
            (routes.clone(), withheld.clone(), router.clone());
        // Settings that came from an annotation go with it. Those that were patched in stay.
        if !layout.is_idle
            && (tunnel.annotations_mut().remove(annotation::CONNECTOR_FROM).is_some() || connector.is_some())
        {
            let from;
            (from, tunnel.spec.connector) = connector.clone().unzip();
            tunnel.annotations_mut().extend(from.map(|name| (annotation::CONNECTOR_FROM.into(), name)));
        }
        let old = old.iter().map(String::as_str).collect::<Vec<&str>>().join(",");
        let marks = [(annotation::FROM_INGRESSES, "true".into()), (annotation::OLD_INGRESSES, old)];
        tunnel.annotations_mut().extend(marks.map(|(key, value)| (key.into(), value)));

        let written = match existing.map(|existing| changes(existing, &tunnel)) {
            None => {
                tunnel.metadata.resource_version = Some(MUST_NOT_EXIST.into());
                api.patch(&name, &PatchParams::apply(FIELD_MANAGER), &Patch::Apply(tunnel)).await.map(drop)
            }
            Some(changes) if changes.is_empty() => Ok(()),
            Some(mut changes) => {
                // It names the revision whose mark was seen.
                changes.push(
                    json!({"op": "add", "path": "/metadata/resourceVersion", "value": tunnel.resource_version()}),
                );
                let patch: Patch<()> =
                    Patch::Json(serde_json::from_value(changes.into()).map_err(kube::Error::SerdeError)?);
                api.patch(&name, &patch_params().validation_strict(), &patch).await.map(drop)
            }
        };
        // A conflict means that the cache is behind. It is tried again, like any failure.
        forgive(written, &[404])
    }

    pub async fn delete_tunnel(&self, tunnel: &Tunnel) -> kube::Result<()> {
        let seen = Preconditions { uid: tunnel.uid(), resource_version: tunnel.resource_version() };
        forgive(
            self.api::<Tunnel>().delete(&tunnel.name_any(), &DeleteParams::default().preconditions(seen)).await,
            &[404],
        )
    }

    pub async fn set_address(&self, ingress: &Ingress, address: Option<&str>) -> kube::Result<()> {
        let patch = json!({
            "metadata": {"resourceVersion": ingress.resource_version()},
            "status": {"loadBalancer": {"ingress": address.map(entries)}},
        });
        let written =
            self.api::<Ingress>().patch_status(&ingress.name_any(), &patch_params(), &Patch::Merge(patch)).await;
        // The watch will bring whatever came between.
        forgive(written, &[404, 409])
    }

    /// For an Ingress that has left the class. Its new controller may have written its own by now.
    pub async fn take_back_address(&self, name: &str, address: &str) -> kube::Result<()> {
        const PATH: &str = "/status/loadBalancer/ingress";
        let patch = json!([{"op": "test", "path": PATH, "value": entries(address)}, {"op": "remove", "path": PATH}]);
        let patch: Patch<()> = Patch::Json(serde_json::from_value(patch).map_err(kube::Error::SerdeError)?);
        forgive(self.api::<Ingress>().patch_status(name, &patch_params(), &patch).await, &[404, 422])
    }

    fn api<K: kube::Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.context.client.clone(), self.namespace)
    }
}

/// As a JSON patch. The cache has only our own annotations, so those are set one by one.
fn changes(old: &Tunnel, new: &Tunnel) -> Vec<Value> {
    let [old, new] = [old, new].map(|it| json!({"spec": it.spec, "metadata": {"annotations": it.annotations()}}));
    let fields = ["routes", "withheld", "router", "connector"].map(|field| format!("/spec/{field}"));
    let marks = [annotation::OLD_INGRESSES, annotation::CONNECTOR_FROM];
    let paths = fields.into_iter().chain(marks.map(|key| format!("/metadata/annotations/{}", key.replace('/', "~1"))));
    let change = |path: String| match new.pointer(&path) {
        value if value == old.pointer(&path) => None,
        Some(value) => Some(json!({"op": "add", "path": path, "value": value})),
        None => Some(json!({"op": "remove", "path": path})),
    };
    paths.filter_map(change).collect()
}

fn entries(address: &str) -> Value {
    json!([{"hostname": address}])
}
