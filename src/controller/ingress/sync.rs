//! Writes one namespace's Tunnel, and tells its Ingresses what came of them.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::api::networking::v1::Ingress;
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, Patch, PostParams, Preconditions},
};
use kube_runtime::{events::EventType, reflector::ObjectRef};
use serde_json::{Value, json};

use super::{Warning, feedback::Feedback, translate::translate};
use crate::{
    controller::{FIELD_MANAGER, Operator, audit, patch_params},
    resource::{Route, Tunnel, TunnelSpec, annotation},
};

/// What each Ingress was last told, by its name and UID.
pub type Told = BTreeMap<(String, Option<String>), Feedback>;

/// One for each install, so that two can serve the same namespace.
pub fn tunnel_name(operator: &Operator) -> String {
    match operator.settings.class_name.as_str() {
        "default" => "ingress".into(),
        class => format!("ingress-{class}"),
    }
}

pub fn is_made_here(operator: &Operator, tunnel: &Tunnel) -> bool {
    tunnel.serves_ingresses() && operator.tunnels.is_ours(tunnel) && tunnel.name_any() == tunnel_name(operator)
}

/// Makes no call if nothing has changed. One write that fails keeps no other from being tried.
pub async fn namespace(
    operator: &Operator,
    namespace: &str,
    ingresses: Vec<Arc<Ingress>>,
    told: &mut Told,
) -> kube::Result<()> {
    let (translation, name) = (translate(ingresses), tunnel_name(operator));
    let writer = Writer { operator, namespace };
    let (tunnel, mut outcome, trouble) = match operator.tunnels.store().get(&ObjectRef::new(&name).within(namespace)) {
        Some(foreign) if !is_made_here(operator, &foreign) => {
            let note = format!("not served: Tunnel {name} was not made for Ingresses; give that one another name");
            (None, Ok(()), Some(Warning::new("TunnelNameTaken", note)))
        }
        tunnel => {
            let written = writer.write_tunnel(tunnel.as_deref(), translation.routes).await;
            let refusal = match &written {
                Err(kube::Error::Api(status)) if matches!(status.code, 400 | 403 | 422) => {
                    Some(Warning::new("TunnelRefused", format!("cannot write Tunnel {name}: {}", status.message)))
                }
                _ => None,
            };
            (tunnel, written, refusal)
        }
    };

    let mut departed = std::mem::take(told);
    for share in &translation.shares {
        let (ingress, now) = (&*share.ingress, Feedback::new(share, tunnel.as_deref(), trouble.as_ref()));
        let key = (ingress.name_any(), ingress.uid());
        for warning in now.warnings.difference(&departed.remove(&key).unwrap_or_default().warnings) {
            audit::publish(operator, ingress, EventType::Warning, &warning.reason, warning.note.clone()).await;
        }
        outcome = outcome.and(writer.set_address(ingress, now.address.as_deref()).await);
        told.insert(key, now);
    }
    for (key, last) in departed {
        if let Some(address) = &last.address
            && let Err(error) = writer.take_back_address(&key.0, address).await
        {
            outcome = Err(error);
            told.insert(key, last);
        }
    }
    outcome
}

struct Writer<'a> {
    operator: &'a Operator,
    namespace: &'a str,
}

impl Writer<'_> {
    /// Only the routes are written, so the rest of the spec is the namespace's to set.
    async fn write_tunnel(&self, existing: Option<&Tunnel>, routes: Vec<Route>) -> kube::Result<()> {
        let (api, name) = (self.api::<Tunnel>(), tunnel_name(self.operator));
        let written = match existing {
            None if routes.is_empty() => Ok(()),
            None => {
                let class_name = self.operator.settings.class_name.clone();
                let mut tunnel = Tunnel::new(&name, TunnelSpec { routes, class_name, ..TunnelSpec::default() });
                tunnel.annotations_mut().insert(annotation::FROM_INGRESSES.into(), "true".into());
                let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
                api.create(&params, &tunnel).await.map(drop)
            }
            Some(tunnel) if tunnel.deleted_at().is_some() => Ok(()),
            // Both name the revision whose mark was seen.
            Some(tunnel) if routes.is_empty() => {
                let seen = Preconditions { uid: tunnel.uid(), resource_version: tunnel.resource_version() };
                api.delete(&name, &DeleteParams::default().preconditions(seen)).await.map(drop)
            }
            Some(tunnel) if tunnel.spec.routes == routes => Ok(()),
            Some(tunnel) => {
                let patch =
                    json!({"metadata": {"resourceVersion": tunnel.resource_version()}, "spec": {"routes": routes}});
                api.patch(&name, &patch_params(), &Patch::Merge(patch)).await.map(drop)
            }
        };
        // A conflict means that the cache is behind. It is tried again, like any failure.
        forgive(written, &[404])
    }

    async fn set_address(&self, ingress: &Ingress, address: Option<&str>) -> kube::Result<()> {
        let current = ingress.status.as_ref().and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref());
        if current.into_iter().flatten().map(|entry| entry.hostname.as_deref()).eq(address.map(Some)) {
            return Ok(());
        }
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
    async fn take_back_address(&self, name: &str, address: &str) -> kube::Result<()> {
        const PATH: &str = "/status/loadBalancer/ingress";
        let patch = json!([{"op": "test", "path": PATH, "value": entries(address)}, {"op": "remove", "path": PATH}]);
        let patch: Patch<()> = Patch::Json(serde_json::from_value(patch).map_err(kube::Error::SerdeError)?);
        forgive(self.api::<Ingress>().patch_status(name, &patch_params(), &patch).await, &[404, 422])
    }

    fn api<K: kube::Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.operator.client.clone(), self.namespace)
    }
}

fn entries(address: &str) -> Value {
    json!([{"hostname": address}])
}

fn forgive<T>(outcome: kube::Result<T>, codes: &[u16]) -> kube::Result<()> {
    match outcome {
        Err(kube::Error::Api(status)) if codes.contains(&status.code) => Ok(()),
        outcome => outcome.map(drop),
    }
}
