//! What the tenants of the cluster do.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Service;
use kube::{
    Api,
    api::{DynamicObject, Patch, PatchParams},
};
use sandbox::scenario::{Action, NAMESPACES, Name, PARENT_LABEL, ServiceState, Spec, Story, grant, home};
use tokio::{net::TcpStream, task::JoinSet};

use crate::support::*;

pub struct Tenants {
    /// By namespace.
    worlds: BTreeMap<&'static str, World>,
    /// The first signed the certificate of `tls`.
    authorities: [Authority; 3],
    heartbeats: BTreeMap<Name, JoinSet<()>>,
}

impl Tenants {
    pub async fn start(world: &World) -> Self {
        let (authorities, mut worlds) = (["own", "spare", "another"].map(Authority::new), BTreeMap::new());
        for namespace in NAMESPACES {
            let world = world.neighbour(namespace).await;
            let own = &authorities[0];
            tokio::join!(world.app("web"), world.app("api"), world.https_app("tls", own));
            tokio::join!(world.app("lent"), world.app("guest"), world.put(grant(home(namespace, "lent"))));
            world.trust(&own.pem()).await;
            worlds.insert(namespace, world);
        }
        Self { worlds, authorities, heartbeats: BTreeMap::new() }
    }

    /// Actions that are not a tenant's are ignored.
    pub async fn act(&mut self, action: &Action, story: &Story) {
        match action {
            Action::Put(name, spec) => self.put(*name, spec).await,
            Action::Delete(name) if name.is_generated() => self.put_manifests(*name, Vec::new()).await,
            Action::Delete(name) | Action::Replace { old: name, .. } => {
                self.tunnel(*name).delete().await;
                self.heartbeats.remove(name);
            }
            Action::Abandon(name) => drop(self.heartbeats.remove(name)),
            Action::RestartPods(name) => {
                // It may have no Deployment.
                let deployment = format!("deployment/{}-tunnel", name.name);
                self.worlds[name.namespace].kubectl(&["rollout", "restart", &deployment]).await.unwrap();
            }
            Action::Service(user, "lent", ServiceState::Forbidden) => {
                let world = &self.worlds[home(user, "lent")];
                world.run_kubectl(&["delete", "referencegrant/lent", "--ignore-not-found"]).await;
            }
            Action::Service(user, name, state) => {
                let world = &self.worlds[home(user, name)];
                set_service(world, name, *state).await;
                if *name == "lent" {
                    world.put(grant(user)).await;
                }
            }
            Action::Authority(namespace, Some(spares)) => {
                let pem: String = self.authorities[..=*spares].iter().map(Authority::pem).collect();
                self.worlds[namespace].trust(&pem).await;
            }
            Action::Authority(namespace, None) => {
                self.worlds[namespace].run_kubectl(&["delete", "secret/ca", "--ignore-not-found"]).await;
            }
            Action::Restore(names) => self.restore(names, story).await,
            _ => {}
        }
    }

    async fn put(&mut self, name: Name, spec: &Spec) {
        if name.is_generated() {
            return self.put_manifests(name, spec.manifests(name)).await;
        }
        let (tunnel, kind) = (self.tunnel(name), Tunnel::resource());
        let object = DynamicObject::new(name.name, &kind).data(json!({"spec": spec.to_json()}));
        tunnel.api.patch(name.name, &PatchParams::apply("tenant").force(), &Patch::Apply(object)).await.unwrap();
        if spec.is_local {
            self.heartbeats.insert(name, tunnel.keep_alive());
        }
    }

    /// Deletes the other objects that were made for that Tunnel.
    async fn put_manifests(&self, name: Name, manifests: Vec<Value>) {
        let spared = manifests.iter().map(|it| format!("metadata.name!={}", it["metadata"]["name"].as_str().unwrap()));
        let others = spared.chain(["metadata.name!=".into()]).collect::<Vec<String>>().join(",");
        for manifest in manifests {
            self.worlds[manifest["metadata"]["namespace"].as_str().unwrap()].put(manifest).await;
        }
        let label = format!("--selector={PARENT_LABEL}={}", name.namespace);
        for world in self.worlds.values() {
            world.run_kubectl(&["delete", &name.kinds().join(","), &label, "--field-selector", &others]).await;
        }
    }

    /// The connectors are lost with the Tunnels.
    async fn restore(&mut self, names: &[Name], story: &Story) {
        self.heartbeats.clear();
        let admin = self.worlds[NAMESPACES[0]].clone();
        admin.scale_operator(0).await;
        for world in self.worlds.values() {
            for reference in world.run_kubectl(&["get", "tunnels", "-o=name"]).await.lines() {
                world
                    .run_kubectl(&["patch", reference, "--type=merge", r#"-p={"metadata":{"finalizers":null}}"#])
                    .await;
            }
            world.run_kubectl(&["delete", "tunnels", "--all", "--cascade=foreground"]).await;
        }
        for name in names.iter().filter(|name| !name.is_generated()) {
            self.put(*name, story.spec(*name).unwrap()).await;
        }
        admin.scale_operator(1).await;
    }

    fn tunnel(&self, name: Name) -> Tunnel {
        Tunnel::named(&self.worlds[name.namespace], name.namespace, name.name)
    }
}

async fn set_service(world: &World, name: &str, state: ServiceState) {
    let services: Api<Service> = Api::namespaced(world.client.clone(), &world.namespace);
    world.run_kubectl(&["delete", "service", name, "--ignore-not-found"]).await;
    match state {
        ServiceState::Missing => {}
        ServiceState::Forbidden => {
            world.run_kubectl(&["create", "service", "externalname", name, "--external-name=example.net"]).await;
        }
        ServiceState::Normal => {
            world.bare_service(name).await;
            // How long Kubernetes takes to route it is not the operator's doing.
            let slices = ["get", "endpointslices", "-l", &format!("kubernetes.io/service-name={name}"), "-o=json"];
            eventually("its endpoints", async || world.run_kubectl(&slices).await.contains("-pod").then_some(())).await;
            let address = services.get(name).await.unwrap().spec.unwrap().cluster_ip.unwrap();
            eventually("its address", async || TcpStream::connect((address.as_str(), 80)).await.ok()).await;
        }
    }
}
