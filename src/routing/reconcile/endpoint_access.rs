//! Lets each Gateway's router read the endpoints of the other namespaces that it routes to, and of no more.
//!
//! Each such namespace has one RoleBinding, whose subjects are those routers. No object in another namespace can own
//! the binding, so this module also deletes it. A routing table never waits for a binding: until the binding exists, a
//! router uses the Services' own addresses.

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures::StreamExt;
use k8s_openapi::api::rbac::v1::{RoleBinding, RoleRef, Subject};
use kube::{
    Api, Client, ResourceExt,
    api::{ObjectMeta, Patch, PatchParams},
};
use kube_runtime::{
    WatchStreamExt,
    reflector::ObjectRef,
    watcher::{Event, watcher},
};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

use crate::{
    cluster::{CHILD_LABELS, FIELD_MANAGER, Tunnels, describe, ignore_codes, small_pages},
    controller::Settings,
    resource::{Tunnel, Uid, label},
    routing::{model::Key, state::RouterObjects},
};

const RETRY: Duration = Duration::from_secs(10);

/// For each Gateway's Tunnel that this leader has reconciled: its router's ServiceAccount, and the namespaces that it
/// routes to.
#[derive(Default)]
pub struct Needs(watch::Sender<BTreeMap<Uid, (Key, BTreeSet<String>)>>);

/// By namespace, the accounts that may read its endpoints.
type Readers = BTreeMap<String, BTreeSet<Key>>;

impl Needs {
    pub fn note(&self, RouterObjects { tunnel, backend_namespaces, .. }: &RouterObjects) {
        if tunnel.spec.belongs_to_gateway() {
            let others = backend_namespaces.iter().filter(|namespace| *namespace != tunnel.namespace_name());
            let need = (Key::new(tunnel.namespace_name(), &tunnel.router_name()), others.cloned().collect());
            self.0.send_if_modified(|all| all.insert(tunnel.id(), need.clone()) != Some(need));
        }
    }

    pub fn forget(&self, tunnel: &Uid) {
        self.0.send_if_modified(|all| all.remove(tunnel).is_some());
    }

    /// A Gateway that this leader has yet to reconcile keeps the access that the last leader gave it.
    fn readers(&self, granted: &Readers, tunnels: &Tunnels) -> Readers {
        let needs = self.0.borrow();
        let mut readers = Readers::new();
        let is_unreconciled = |account: &&Key| {
            let name = account.name.strip_suffix(Tunnel::ROUTER_SUFFIX).unwrap_or_default();
            let tunnel = tunnels.store().get(&ObjectRef::new(name).within(&account.namespace));
            tunnel
                .is_some_and(|it| tunnels.is_ours(&it) && it.spec.belongs_to_gateway() && !needs.contains_key(&it.id()))
        };
        for (namespace, accounts) in granted {
            readers.insert(namespace.clone(), accounts.iter().filter(is_unreconciled).cloned().collect());
        }
        for (account, namespaces) in needs.values() {
            for namespace in namespaces {
                readers.entry(namespace.clone()).or_default().insert(account.clone());
            }
        }
        readers
    }
}

/// Keeps the RoleBindings in line with `needs`, for ever.
pub async fn reconcile_bindings(client: &Client, settings: &Settings, tunnels: Arc<Tunnels>, needs: &Needs) {
    let watch_config = small_pages().labels(&format!("{}={}", label::ENDPOINT_READERS, settings.class_name));
    let mut events = pin!(watcher(Api::<RoleBinding>::all(client.clone()), watch_config).default_backoff());
    let mut changes = needs.0.subscribe();
    let mut granted = Readers::new();
    let mut is_listed = false;
    // When each namespace that has refused a write is to be tried again.
    let mut retries: BTreeMap<String, Instant> = BTreeMap::new();
    loop {
        let next_retry = retries.values().min().copied();
        tokio::select! {
            Some(event) = events.next() => match event {
                Ok(Event::Init) => {
                    granted.clear();
                    is_listed = false;
                }
                Ok(Event::InitDone) => is_listed = true,
                Ok(Event::InitApply(binding) | Event::Apply(binding)) if binding.name_any() == name(settings) => {
                    granted.insert(binding.namespace().unwrap_or_default(), accounts(&binding));
                }
                Ok(Event::Delete(binding)) => {
                    granted.remove(&binding.namespace().unwrap_or_default());
                }
                Ok(_) => {}
                Err(error) => tracing::warn!(kind = "RoleBinding", %error, "lost a watch"),
            },
            Ok(()) = changes.changed() => {}
            () = sleep_until(next_retry.unwrap_or_else(Instant::now)), if next_retry.is_some() => {}
        }
        retries.retain(|_, at| *at > Instant::now());
        if !is_listed {
            continue;
        }
        for (namespace, accounts) in needs.readers(&granted, &tunnels) {
            // A binding with no subjects is never in sync, so it is deleted.
            let is_in_sync = !accounts.is_empty() && granted.get(&namespace) == Some(&accounts);
            if is_in_sync || retries.contains_key(&namespace) {
                continue;
            }
            match write(client, settings, &namespace, &accounts).await {
                Ok(()) if accounts.is_empty() => {
                    granted.remove(&namespace);
                }
                Ok(()) => {
                    granted.insert(namespace, accounts);
                }
                Err(error) => {
                    tracing::warn!(namespace, error = describe(&error), "cannot let routers read the endpoints");
                    retries.insert(namespace, Instant::now() + RETRY);
                }
            }
        }
    }
}

/// The name of the chart's ClusterRole, and of each binding.
fn name(settings: &Settings) -> String {
    format!("{}-endpoints", settings.cluster_wide_name())
}

fn accounts(binding: &RoleBinding) -> BTreeSet<Key> {
    let subjects = binding.subjects.iter().flatten();
    subjects.map(|subject| Key::new(subject.namespace.as_deref().unwrap_or_default(), &subject.name)).collect()
}

async fn write(client: &Client, settings: &Settings, namespace: &str, accounts: &BTreeSet<Key>) -> kube::Result<()> {
    let (bindings, name) = (Api::<RoleBinding>::namespaced(client.clone(), namespace), name(settings));
    if accounts.is_empty() {
        return ignore_codes(bindings.delete(&name, &Default::default()).await, &[404]);
    }
    let labels = CHILD_LABELS.into_iter().chain([(label::ENDPOINT_READERS, settings.class_name.as_str())]);
    let subject = |account: &Key| Subject {
        api_group: None,
        kind: "ServiceAccount".into(),
        name: account.name.to_string(),
        namespace: Some(account.namespace.to_string()),
    };
    let binding = RoleBinding {
        metadata: ObjectMeta {
            name: Some(name.clone()),
            labels: Some(labels.map(|(key, value)| (key.into(), value.into())).collect()),
            ..ObjectMeta::default()
        },
        role_ref: RoleRef {
            api_group: "rbac.authorization.k8s.io".into(),
            kind: "ClusterRole".into(),
            name: name.clone(),
        },
        subjects: Some(accounts.iter().map(subject).collect()),
    };
    // This writes the whole binding. Only the reply is limited to the metadata.
    bindings.patch_metadata(&name, &PatchParams::apply(FIELD_MANAGER).force(), &Patch::Apply(binding)).await.map(drop)
}
