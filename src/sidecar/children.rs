//! Writes what a router needs, and watches it.

use std::collections::BTreeSet;

use futures::{
    StreamExt,
    future::ready,
    stream::{BoxStream, SelectAll},
};
use k8s_openapi::api::{
    core::v1::{Secret, Service, ServiceAccount},
    rbac::v1::{Role, RoleBinding},
};
use kube::{Client, ResourceExt};
use kube_runtime::watcher::Event;

use super::{Key, manifests::Manifests, watches::events};
use crate::{
    cluster::{Applied, ChildError, Children, Kind, PackedStore, watch_config},
    resource::{RouterSpec, Tunnel, label},
    table::{Codec, Table},
};

/// The Tunnel whose object has changed. None once one kind has been listed.
type Changes = SelectAll<BoxStream<'static, Option<Key>>>;

/// Caches of what routers need.
pub struct Owned {
    secrets: PackedStore<Secret>,
    accounts: PackedStore<ServiceAccount>,
    roles: PackedStore<Role>,
    bindings: PackedStore<RoleBinding>,
    services: PackedStore<Service>,
}

impl Owned {
    /// The caches are filled as the changes are read.
    pub fn watch(client: &Client, class: &str) -> (Self, Changes) {
        let mut all = Changes::new();
        let owned = Self {
            secrets: watch(client, class, &mut all),
            accounts: watch(client, class, &mut all),
            roles: watch(client, class, &mut all),
            bindings: watch(client, class, &mut all),
            services: watch(client, class, &mut all),
        };
        (owned, all)
    }

    pub fn is_listed(&self) -> bool {
        let Self { secrets, accounts, roles, bindings, services } = self;
        secrets.is_listed() && accounts.is_listed() && roles.is_listed() && bindings.is_listed() && services.is_listed()
    }

    /// As it is stored.
    pub fn table(&self, namespace: &str, tunnel: &str) -> Option<Table> {
        let secret = self.secrets.get(namespace, &[tunnel, Tunnel::ROUTER_SUFFIX].concat())?;
        Codec::default().decode(&secret.data.as_ref()?.get(Table::KEY)?.0).ok()
    }
}

fn watch<K: Kind>(client: &Client, class: &str, all: &mut Changes) -> PackedStore<K> {
    let store = PackedStore::default();
    let writer = store.clone();
    let change = move |event: Option<Event<K>>| {
        let event = event?.modify(|object| object.meta_mut().managed_fields = None);
        writer.apply(&event);
        match event {
            Event::Apply(object) | Event::Delete(object) => {
                let tunnel = object.meta().name.as_ref()?.strip_suffix(Tunnel::ROUTER_SUFFIX)?;
                Some(Some(Key::new(&object.namespace()?, tunnel)))
            }
            Event::InitDone => Some(None),
            Event::Init | Event::InitApply(_) => None,
        }
    };
    let config = watch_config().labels(&format!("{}={class}", label::ROUTER));
    all.push(events::<K>(client, config).filter_map(move |event| ready(change(event))).boxed());
    store
}

/// For one Tunnel's router.
pub struct Supply<'a> {
    pub client: &'a Client,
    pub applied: &'a Applied,
    pub owned: &'a Owned,
    pub tunnel: &'a Tunnel,
    pub router: &'a RouterSpec,
}

impl Supply<'_> {
    /// With the right to read it. Makes no call if nothing has changed.
    pub async fn table(&self, stored: &[u8]) -> Result<(), ChildError> {
        let ((children, manifests), owned) = (self.parts(), self.owned);
        let granted = async {
            children.ensure(&owned.secrets, |old| manifests.table(stored, old)).await?;
            children.ensure(&owned.accounts, |_| manifests.account()).await?;
            children.ensure(&owned.roles, |_| manifests.role()).await
        };
        if let Err(error) = granted.await {
            // The binding joins those three by name, and one of them is now someone else's.
            if matches!(error, ChildError::Foreign(_)) {
                children.remove(&owned.bindings).await?;
            }
            return Err(error);
        }
        children.ensure(&owned.bindings, |_| manifests.binding()).await.map(drop)
    }

    /// One inside the cluster, if there are any ports.
    pub async fn address(&self, ports: &BTreeSet<u16>) -> Result<Option<String>, ChildError> {
        let (children, manifests) = self.parts();
        if ports.is_empty() {
            return Ok(children.remove(&self.owned.services).await?.and(None));
        }
        let service = children.ensure(&self.owned.services, |_| manifests.service(ports)).await?;
        Ok(service.spec.as_ref().and_then(|spec| spec.cluster_ip.clone()))
    }

    fn parts(&self) -> (Children<'_>, Manifests<'_>) {
        let Self { client, applied, tunnel, router, .. } = *self;
        (Children { client, tunnel, name: tunnel.router_name(), applied }, Manifests { tunnel, router })
    }
}
