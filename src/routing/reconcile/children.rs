//! Writes and watches the objects that a router needs: its table's Secret, its Lease, its rights and its Service.

use futures::{
    StreamExt,
    future::ready,
    stream::{BoxStream, SelectAll},
};
use k8s_openapi::api::{
    coordination::v1::Lease,
    core::v1::{Secret, Service, ServiceAccount},
    rbac::v1::{Role, RoleBinding},
};
use kube::{Api, Client, ResourceExt, api::Patch};
use kube_runtime::{WatchStreamExt, watcher};
use serde_json::{Map, Value, json};

use super::manifests::Manifests;
use crate::{
    cluster::{Applied, ChildError, Children, Kind, PackedStore, patch_params, small_pages},
    resource::{Tunnel, label, secret_key},
    routing::{
        model::Key,
        state::{Event, RouterObjects, StoredTable},
    },
    table::Table,
};

/// Caches of the objects that routers need.
#[derive(Default)]
pub struct Owned {
    secrets: PackedStore<Secret>,
    accounts: PackedStore<ServiceAccount>,
    roles: PackedStore<Role>,
    bindings: PackedStore<RoleBinding>,
    leases: PackedStore<Lease>,
    services: PackedStore<Service>,
    pub applied: Applied,
}

impl Owned {
    /// Returns once each kind has been listed. The caches stay filled as the events are read.
    pub async fn watch(client: &Client, class: &str) -> (Self, BoxStream<'static, Event>) {
        let owned = Self::default();
        let mut all: SelectAll<_> = SelectAll::from_iter([
            fill(client, class, &owned.secrets, changed),
            fill(client, class, &owned.accounts, changed),
            fill(client, class, &owned.roles, changed),
            fill(client, class, &owned.bindings, changed),
            fill(client, class, &owned.services, changed),
        ]);
        while !owned.is_listed() {
            all.next().await;
        }
        // The Leases are added last, because the state must see every event of their first listing.
        all.push(fill(client, class, &owned.leases, |watched| Some(Event::Lease(watched.into()))));
        (owned, all.boxed())
    }

    fn is_listed(&self) -> bool {
        let Self { secrets, accounts, roles, bindings, services, .. } = self;
        secrets.is_listed() && accounts.is_listed() && roles.is_listed() && bindings.is_listed() && services.is_listed()
    }

    pub fn table(&self, tunnel: &Tunnel) -> Option<StoredTable> {
        let secret = self.secrets.get(tunnel.namespace_name(), &tunnel.router_name())?;
        let is_its_own = secret.owner_references().iter().any(|owner| owner.uid == tunnel.id().as_str());
        let revision = secret_key::read(&secret, Table::REVISION_KEY).and_then(|text| text.parse().ok());
        let bytes = &secret.data.as_ref().filter(|_| is_its_own)?.get(Table::KEY)?.0;
        Some(StoredTable { bytes: bytes.as_slice().into(), revision: revision.unwrap_or_default() })
    }

    /// Returns the router's address inside the cluster, if it has one. Makes no call if nothing has changed.
    pub async fn write(&self, client: &Client, objects: &RouterObjects) -> Result<Option<String>, ChildError> {
        let RouterObjects { tunnel, spec, table, ports, backend_namespaces, former_pods } = objects;
        let children = Children { client, tunnel, name: tunnel.router_name(), applied: &self.applied };
        let manifests = Manifests { tunnel, router: spec };
        let granted = async {
            children.ensure(&self.secrets, |old| manifests.table(table, old)).await?;
            children.ensure(&self.accounts, |_| manifests.account()).await?;
            children.ensure(&self.leases, |_| manifests.lease()).await?;
            children.ensure(&self.roles, |_| manifests.role(backend_namespaces.contains(tunnel.namespace_name()))).await
        };
        if let Err(error) = granted.await {
            // The RoleBinding refers to those objects by name, and one of them is now someone else's.
            if matches!(error, ChildError::Foreign(_)) {
                children.remove(&self.bindings).await?;
            }
            return Err(error);
        }
        children.ensure(&self.bindings, |_| manifests.binding()).await?;

        if !former_pods.is_empty() {
            let annotations: Map<String, Value> =
                former_pods.iter().map(|pod| ([Table::CONFIRMATION_PREFIX, pod].concat(), Value::Null)).collect();
            let patch = Patch::Merge(json!({"metadata": {"annotations": annotations}}));
            let leases = Api::<Lease>::namespaced(client.clone(), tunnel.namespace_name());
            leases.patch_metadata(&children.name, &patch_params(), &patch).await?;
        }
        if ports.is_empty() {
            children.remove(&self.services).await?;
            return Ok(None);
        }
        let service = children.ensure(&self.services, |_| manifests.service(ports)).await?;
        Ok(service.spec.as_ref().and_then(|spec| spec.cluster_ip.clone()))
    }
}

fn fill<K: Kind>(
    client: &Client,
    class: &str,
    store: &PackedStore<K>,
    event: fn(watcher::Event<K>) -> Option<Event>,
) -> BoxStream<'static, Event> {
    let (store, config) = (store.clone(), small_pages().labels(&format!("{}={class}", label::ROUTER)));
    let take = move |watched: watcher::Result<watcher::Event<K>>| {
        let watched = watched.inspect_err(|error| tracing::warn!(kind = %K::kind(&()), %error, "lost a watch")).ok()?;
        let watched = watched.modify(|object| object.meta_mut().managed_fields = None);
        store.apply(&watched);
        event(watched)
    };
    watcher(Api::<K>::all(client.clone()), config)
        .default_backoff()
        .filter_map(move |watched| ready(take(watched)))
        .boxed()
}

fn changed<K: Kind>(watched: watcher::Event<K>) -> Option<Event> {
    match watched {
        watcher::Event::Apply(object) | watcher::Event::Delete(object) => {
            let tunnel = object.meta().name.as_ref()?.strip_suffix(Tunnel::ROUTER_SUFFIX)?;
            Some(Event::RouterObject(Some(Key::new(&object.namespace()?, tunnel))))
        }
        watcher::Event::InitDone => Some(Event::RouterObject(None)),
        watcher::Event::Init | watcher::Event::InitApply(_) => None,
    }
}
