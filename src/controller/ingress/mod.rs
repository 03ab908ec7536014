//! Serves the Ingresses of one class, by merging each namespace's into one Tunnel.
//!
//! ```text
//!  Ingresses ─► translate ─► Tunnel ─► the rest of the controller
//!      ▲                       │
//!      └─ address, Events ◄─ feedback
//! ```

mod annotations;
mod feedback;
mod sync;
mod translate;

use std::{
    collections::{BTreeMap, HashMap},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream};
use k8s_openapi::api::networking::v1::Ingress;
use kube::{Api, ResourceExt};
use kube_runtime::{
    WatchStreamExt,
    watcher::{self, Event},
};
use tokio::time::{Instant, sleep_until};

use self::sync::Told;
use super::{Operator, backoff};
use crate::cluster::{Change, describe, watch_config};

/// How Ingresses named their class before spec.ingressClassName. Many charts still do.
const CLASS_ANNOTATION: &str = "kubernetes.io/ingress.class";
/// Ingresses that are applied together become one change of their Tunnel.
const GATHERING: Duration = Duration::from_millis(100);
const PARALLEL_SYNCS: usize = 8;

/// The reason and the note of an Event.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Warning {
    reason: String,
    note: String,
}

impl Warning {
    fn new(reason: &str, note: impl Into<String>) -> Self {
        Self { reason: reason.into(), note: note.into() }
    }
}

/// By namespace and name.
type Ingresses = HashMap<String, BTreeMap<String, Arc<Ingress>>>;

struct Translator<'a> {
    operator: &'a Operator,
    /// Only those of the class. None until the first listing is whole.
    ingresses: Option<Ingresses>,
    /// The listing that is under way.
    listing: Ingresses,
    /// When each namespace that needs a sync gets it.
    due: HashMap<String, Instant>,
    failures: HashMap<String, u32>,
    told: HashMap<String, Told>,
}

/// Runs for as long as this replica leads.
pub async fn run(operator: &Operator) {
    let mut events = pin!(match operator.settings.ingress_class {
        Some(_) => {
            watcher::watcher(Api::all(operator.client.clone()), watch_config()).default_backoff().left_stream()
        }
        // No Ingress is of the class, so any Tunnels that were made for them go.
        None => stream::iter([Ok(Event::InitDone)]).right_stream(),
    });
    let mut changes = operator.tunnels.changes();
    let mut translator = Translator::new(operator);
    let tunnel_name = sync::tunnel_name(operator);
    loop {
        let next = translator.ingresses.as_ref().and(translator.due.values().min().copied());
        tokio::select! {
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
            () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => translator.sync_due().await,
        }
    }
}

impl<'a> Translator<'a> {
    fn new(operator: &'a Operator) -> Self {
        Self {
            operator,
            ingresses: None,
            listing: HashMap::new(),
            due: HashMap::new(),
            failures: HashMap::new(),
            told: HashMap::new(),
        }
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
        class == self.operator.settings.ingress_class.as_ref() && ingress.metadata.deletion_timestamp.is_none()
    }

    fn schedule(&mut self, namespaces: impl IntoIterator<Item = String>) {
        let soon = Instant::now() + GATHERING;
        for namespace in namespaces {
            self.due.entry(namespace).and_modify(|due| *due = soon.min(*due)).or_insert(soon);
        }
    }

    fn schedule_all(&mut self) {
        let made = self.operator.tunnels.store().state_filter(|tunnel| sync::is_made_here(self.operator, tunnel));
        let known = self.ingresses.iter().flat_map(HashMap::keys).chain(self.told.keys()).cloned();
        self.schedule(known.chain(made.iter().filter_map(|tunnel| tunnel.namespace())).collect::<Vec<_>>());
    }

    async fn sync_due(&mut self) {
        let (operator, now) = (self.operator, Instant::now());
        let mut syncs = Vec::new();
        for (namespace, _) in self.due.extract_if(|_, due| *due <= now) {
            let of_namespace = self.ingresses.iter().filter_map(|all| all.get(&namespace));
            let ingresses: Vec<Arc<Ingress>> = of_namespace.flat_map(BTreeMap::values).cloned().collect();
            let mut told = self.told.remove(&namespace).unwrap_or_default();
            syncs.push(async move {
                let outcome = sync::namespace(operator, &namespace, ingresses, &mut told).await;
                (namespace, told, outcome)
            });
        }
        let mut syncs = stream::iter(syncs).buffer_unordered(PARALLEL_SYNCS);
        while let Some((namespace, told, outcome)) = syncs.next().await {
            let failures = self.failures.remove(&namespace).unwrap_or_default() + 1;
            if let Err(error) = outcome {
                tracing::warn!(namespace, error = describe(&error), "cannot sync the Ingresses; trying again");
                self.due.insert(namespace.clone(), Instant::now() + backoff::after_fault(failures));
                self.failures.insert(namespace.clone(), failures);
            }
            if !told.is_empty() {
                self.told.insert(namespace, told);
            }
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
