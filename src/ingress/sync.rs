//! Writes one namespace's Tunnel, and tells its Ingresses what came of them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use k8s_openapi::api::networking::v1::Ingress;
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, Patch, PatchParams, Preconditions},
};
use kube_runtime::{events::EventType, reflector::ObjectRef};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{feedback::Feedback, translate::translate, warning::Warning, withhold};
use crate::{
    cluster::{FIELD_MANAGER, MUST_NOT_EXIST, Tunnels, patch_params, publish_event},
    resource::{Route, Tunnel, TunnelSpec, Withheld, annotation},
};

/// How long a Tunnel outlives its last Ingress, which may be about to be made again.
const LINGER: Duration = Duration::from_secs(15);
/// A namespace with more to be told gets the rest in later turns, and so holds up no other.
const MAX_CALLS_PER_TURN: usize = 20;

pub struct Context {
    pub client: Client,
    pub tunnels: Arc<Tunnels>,
    /// Of the Tunnels that are made.
    pub class: String,
    /// Without it, no Ingress is served.
    pub ingress_class: Option<String>,
}

impl Context {
    /// One for each install, so that two can serve the same namespace.
    pub fn tunnel_name(&self) -> String {
        match self.class.as_str() {
            "default" => "ingress".into(),
            class => format!("ingress-{class}"),
        }
    }

    pub fn made(&self, tunnel: &Tunnel) -> bool {
        tunnel.serves_ingresses() && tunnel.spec.class_name == self.class && tunnel.name_any() == self.tunnel_name()
    }
}

/// What lasts from one turn of a namespace to the next.
#[derive(Default)]
pub struct Memory {
    /// What each Ingress was last told, by its name and UID.
    told: BTreeMap<(String, Option<String>), Feedback>,
    /// Since when its Tunnel has had nothing to serve.
    idle_since: Option<Instant>,
    pub failures: u32,
}

impl Memory {
    pub fn is_empty(&self) -> bool {
        self.told.is_empty() && self.idle_since.is_none() && self.failures == 0
    }
}

/// One turn. Returns when the next is due, if nothing changes before.
///
/// Makes no call if nothing has changed. One write that fails keeps no other from being tried.
pub async fn namespace(
    context: &Context,
    namespace: &str,
    ingresses: Vec<Arc<Ingress>>,
    memory: &mut Memory,
) -> kube::Result<Option<Instant>> {
    let (translation, name, writer) = (translate(ingresses), context.tunnel_name(), Writer { context, namespace });
    let tunnel = context.tunnels.store().get(&ObjectRef::new(&name).within(namespace));
    let is_idle = translation.routes.is_empty()
        && tunnel.as_ref().is_some_and(|it| context.made(it) && it.deleted_at().is_none());
    memory.idle_since = is_idle.then(|| memory.idle_since.unwrap_or_else(Instant::now));
    let lingers_until = memory.idle_since.map(|since| since + LINGER).filter(|&until| until > Instant::now());
    let (tunnel, mut outcome, trouble) = match tunnel {
        Some(foreign) if !context.made(&foreign) => {
            let note = format!("not served: Tunnel {name} was not made for Ingresses; give that one another name");
            (None, Ok(()), Some(Warning::new("TunnelNameTaken", note)))
        }
        tunnel => {
            let (routes, withheld) = match tunnel.as_ref().filter(|_| lingers_until.is_some()) {
                // It keeps its records and its connector, and serves nothing.
                Some(idle) => {
                    (idle.spec.routes.clone(), withhold::whole(idle.spec.routes.iter().flat_map(|it| &it.hostname)))
                }
                None => (translation.routes, translation.withheld),
            };
            let written = writer.write_tunnel(tunnel.as_deref(), routes, withheld).await;
            let refusal = match &written {
                Err(kube::Error::Api(status)) if matches!(status.code, 400 | 403 | 422 | 500) => {
                    Some(Warning::new("TunnelRefused", format!("cannot write Tunnel {name}: {}", status.message)))
                }
                _ => None,
            };
            (tunnel, written, refusal)
        }
    };

    let (mut departed, mut calls) = (std::mem::take(&mut memory.told), 0);
    for share in &translation.shares {
        let (ingress, now) = (&*share.ingress, Feedback::new(share, tunnel.as_deref(), trouble.as_ref()));
        let key = (ingress.name_any(), ingress.uid());
        let last = departed.remove(&key).unwrap_or_default();
        if calls >= MAX_CALLS_PER_TURN {
            memory.told.insert(key, last);
            continue;
        }
        for warning in now.warnings.difference(&last.warnings) {
            publish_event(&context.client, ingress, EventType::Warning, &warning.reason, warning.note.clone()).await;
            calls += 1;
        }
        if !has_address(ingress, now.address.as_deref()) {
            outcome = outcome.and(writer.set_address(ingress, now.address.as_deref()).await);
            calls += 1;
        }
        memory.told.insert(key, now);
    }
    for (key, last) in departed {
        let Some(address) = &last.address else { continue };
        if calls >= MAX_CALLS_PER_TURN {
            memory.told.insert(key, last);
        } else if let Err(error) = writer.take_back_address(&key.0, address).await {
            outcome = Err(error);
            memory.told.insert(key, last);
        }
        calls += 1;
    }
    outcome.map(|()| (calls >= MAX_CALLS_PER_TURN).then(Instant::now).or(lingers_until))
}

fn has_address(ingress: &Ingress, address: Option<&str>) -> bool {
    let current = ingress.status.as_ref().and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref());
    current.into_iter().flatten().map(|entry| entry.hostname.as_deref()).eq(address.map(Some))
}

struct Writer<'a> {
    context: &'a Context,
    namespace: &'a str,
}

impl Writer<'_> {
    /// Only the routes and the withheld paths are written, so the rest of the spec is the namespace's
    /// to set. Both writes are strict: an older CRD would drop the withheld paths, and leave them open.
    async fn write_tunnel(
        &self,
        existing: Option<&Tunnel>,
        routes: Vec<Route>,
        withheld: Vec<Withheld>,
    ) -> kube::Result<()> {
        let (api, name) = (self.api::<Tunnel>(), self.context.tunnel_name());
        let written = match existing {
            None if routes.is_empty() => Ok(()),
            None => {
                let class_name = self.context.class.clone();
                let mut tunnel =
                    Tunnel::new(&name, TunnelSpec { routes, withheld, class_name, ..TunnelSpec::default() });
                tunnel.annotations_mut().insert(annotation::FROM_INGRESSES.into(), "true".into());
                tunnel.metadata.resource_version = Some(MUST_NOT_EXIST.into());
                api.patch(&name, &PatchParams::apply(FIELD_MANAGER), &Patch::Apply(tunnel)).await.map(drop)
            }
            Some(tunnel) if tunnel.deleted_at().is_some() => Ok(()),
            // Both name the revision whose mark was seen.
            Some(tunnel) if routes.is_empty() => {
                let seen = Preconditions { uid: tunnel.uid(), resource_version: tunnel.resource_version() };
                api.delete(&name, &DeleteParams::default().preconditions(seen)).await.map(drop)
            }
            Some(tunnel) if tunnel.spec.routes == routes && tunnel.spec.withheld == withheld => Ok(()),
            Some(tunnel) => {
                let mut patch =
                    json!({"metadata": {"resourceVersion": tunnel.resource_version()}, "spec": {"routes": routes}});
                if withheld != tunnel.spec.withheld {
                    patch["spec"]["withheld"] = json!(Some(withheld).filter(|withheld| !withheld.is_empty()));
                }
                api.patch(&name, &patch_params().validation_strict(), &Patch::Merge(patch)).await.map(drop)
            }
        };
        // A conflict means that the cache is behind. It is tried again, like any failure.
        forgive(written, &[404])
    }

    async fn set_address(&self, ingress: &Ingress, address: Option<&str>) -> kube::Result<()> {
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
        Api::namespaced(self.context.client.clone(), self.namespace)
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
