//! Serves the Ingresses of one class, by merging each namespace's into one Tunnel.
//!
//! ```text
//!  Ingresses ─► translate ─► Tunnel ─► the controller
//!      ▲                       │
//!      └─ address, Events ◄─ feedback
//! ```

mod annotations;
mod feedback;
mod sync;
mod translate;
mod warning;
mod withhold;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream, stream::FuturesUnordered};
use k8s_openapi::api::networking::v1::Ingress;
use kube::{Api, ResourceExt};
use kube_runtime::{
    WatchStreamExt,
    watcher::{self, Event},
};
use tokio::time::{Instant, sleep_until};

pub use self::sync::Context;
use self::sync::Memory;
use crate::{
    backoff::doubling,
    cluster::{Change, describe, watch_config},
};

/// How Ingresses named their class before spec.ingressClassName. Many charts still do.
const CLASS_ANNOTATION: &str = "kubernetes.io/ingress.class";
/// Ingresses that are applied together become one change of their Tunnel.
const GATHERING: Duration = Duration::from_millis(100);
const PARALLEL_SYNCS: usize = 8;

/// By namespace and name.
type Ingresses = HashMap<String, BTreeMap<String, Arc<Ingress>>>;

struct Translator<'a> {
    context: &'a Context,
    /// Only those of the class. None until the first listing is whole.
    ingresses: Option<Ingresses>,
    /// The listing that is under way.
    listing: Ingresses,
    /// When each namespace that needs a sync gets it.
    due: HashMap<String, Instant>,
    /// The namespaces whose turn it is. Each has its memory with it meanwhile.
    syncing: HashSet<String>,
    memories: HashMap<String, Memory>,
}

/// What a namespace's turn ends with.
type Synced = (String, Memory, kube::Result<Option<Instant>>);

/// Runs for as long as this replica leads.
pub async fn run(context: Context) {
    let mut events = pin!(match context.ingress_class {
        Some(_) => watcher::watcher(Api::all(context.client.clone()), watch_config()).default_backoff().left_stream(),
        // No Ingress is of the class, so any Tunnels that were made for them go.
        None => stream::iter([Ok(Event::InitDone)]).right_stream(),
    });
    let (mut changes, tunnel_name) = (context.tunnels.changes(), context.tunnel_name());
    let (mut translator, mut syncs) = (Translator::new(&context), FuturesUnordered::new());
    loop {
        let next = translator.next_due().filter(|_| syncs.len() < PARALLEL_SYNCS);
        tokio::select! {
            Some(synced) = syncs.next() => translator.finish(synced),
            Some(event) = events.next() => match event {
                Ok(event) => translator.observe(event),
                Err(error) => tracing::warn!(kind = "Ingress", %error, "lost a watch"),
            },
            change = changes.recv() => match change {
                Ok(Change::Updated(key)) if key.name == tunnel_name => translator.schedule(key.namespace),
                Ok(Change::Removed(tunnel)) if tunnel.name_any() == tunnel_name => translator.schedule(tunnel.namespace()),
                Ok(Change::Updated(_) | Change::Removed(_)) => {}
                Ok(Change::Relisted) | Err(_) => translator.schedule_all(),
            },
            Some(namespace) = async { let (due, namespace) = next?; sleep_until(due).await; Some(namespace) } => {
                syncs.push(translator.sync(namespace));
            }
        }
    }
}

impl<'a> Translator<'a> {
    fn new(context: &'a Context) -> Self {
        let (ingresses, listing, due, syncing, memories) = Default::default();
        Self { context, ingresses, listing, due, syncing, memories }
    }

    fn observe(&mut self, event: Event<Ingress>) {
        match event {
            Event::Init => self.listing.clear(),
            Event::InitApply(ingress) if self.is_served(&ingress) => keep(&mut self.listing, ingress),
            Event::InitApply(_) => {}
            Event::InitDone => {
                self.ingresses = Some(std::mem::take(&mut self.listing));
                self.schedule_all();
            }
            Event::Apply(ingress) if self.is_served(&ingress) => {
                self.schedule(ingress.namespace());
                keep(self.ingresses.get_or_insert_default(), ingress);
            }
            Event::Apply(ingress) | Event::Delete(ingress) => {
                if forget(self.ingresses.get_or_insert_default(), &ingress) {
                    self.schedule(ingress.namespace());
                }
            }
        }
    }

    fn is_served(&self, ingress: &Ingress) -> bool {
        let named = ingress.spec.as_ref().and_then(|spec| spec.ingress_class_name.as_ref());
        let class = named.or(ingress.annotations().get(CLASS_ANNOTATION));
        class == self.context.ingress_class.as_ref() && ingress.metadata.deletion_timestamp.is_none()
    }

    fn schedule(&mut self, namespaces: impl IntoIterator<Item = String>) {
        let soon = Instant::now() + GATHERING;
        for namespace in namespaces {
            self.due.entry(namespace).and_modify(|due| *due = soon.min(*due)).or_insert(soon);
        }
    }

    fn schedule_all(&mut self) {
        let made = self.context.tunnels.store().state_filter(|tunnel| self.context.made(tunnel));
        let known =
            self.ingresses.iter().flat_map(HashMap::keys).chain(self.memories.keys().chain(&self.syncing)).cloned();
        self.schedule(known.chain(made.iter().filter_map(|tunnel| tunnel.namespace())).collect::<Vec<_>>());
    }

    /// The namespace that has waited longest.
    fn next_due(&self) -> Option<(Instant, String)> {
        let waiting =
            self.due.iter().filter(|(namespace, _)| self.ingresses.is_some() && !self.syncing.contains(*namespace));
        waiting.min_by_key(|(_, due)| **due).map(|(namespace, due)| (*due, namespace.clone()))
    }

    fn sync(&mut self, namespace: String) -> impl Future<Output = Synced> + use<'a> {
        self.due.remove(&namespace);
        self.syncing.insert(namespace.clone());
        let of_namespace = self.ingresses.iter().filter_map(|all| all.get(&namespace));
        let ingresses: Vec<Arc<Ingress>> = of_namespace.flat_map(BTreeMap::values).cloned().collect();
        let (context, mut memory) = (self.context, self.memories.remove(&namespace).unwrap_or_default());
        async move {
            let outcome = sync::namespace(context, &namespace, ingresses, &mut memory).await;
            (namespace, memory, outcome)
        }
    }

    fn finish(&mut self, (namespace, mut memory, outcome): Synced) {
        self.syncing.remove(&namespace);
        memory.failures = if outcome.is_ok() { 0 } else { memory.failures.saturating_add(1) };
        let again = outcome.unwrap_or_else(|error| {
            tracing::warn!(namespace, error = describe(&error), "cannot sync the Ingresses; trying again");
            Some(Instant::now() + doubling(1, 60, memory.failures))
        });
        if let Some(again) = again {
            self.due.entry(namespace.clone()).and_modify(|due| *due = again.min(*due)).or_insert(again);
        }
        if !memory.is_empty() {
            self.memories.insert(namespace, memory);
        }
    }
}

fn keep(all: &mut Ingresses, mut ingress: Ingress) {
    // Of annotations only the keys matter from here on, and kubectl's holds a copy of the whole object.
    ingress.annotations_mut().values_mut().for_each(|value| *value = String::new());
    ingress.metadata.managed_fields = None;
    all.entry(ingress.namespace().unwrap_or_default()).or_default().insert(ingress.name_any(), ingress.into());
}

/// Whether it was there.
fn forget(all: &mut Ingresses, ingress: &Ingress) -> bool {
    let namespace = ingress.namespace().unwrap_or_default();
    let Some(siblings) = all.get_mut(&namespace) else { return false };
    let was_there = siblings.remove(&ingress.name_any()).is_some();
    if siblings.is_empty() {
        all.remove(&namespace);
    }
    was_there
}
