//! Takes in the news, and gives each namespace that it concerns a turn.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures::{
    StreamExt,
    stream::{self, BoxStream, FuturesUnordered, SelectAll, select_all},
};
use k8s_openapi::api::{core::v1, networking::v1::Ingress};
use kube::ResourceExt;
use kube_runtime::watcher::Event;
use tokio::time::{Instant, sleep_until};

use super::{
    context::Context,
    turn::{Memory, Turn},
    wish::Reading,
};
use crate::{
    backoff::doubling,
    cluster::{Change, describe, watch_config},
    sidecar::{Key, Owned, Service, Store, Update, watches},
};

/// How Ingresses named their class before spec.ingressClassName. Many charts still do.
const CLASS_ANNOTATION: &str = "kubernetes.io/ingress.class";
/// Ingresses that are applied together become one change of their Tunnel.
const GATHERING: Duration = Duration::from_millis(100);
const PARALLEL_SYNCS: usize = 8;

/// By namespace and name.
type Ingresses = HashMap<String, BTreeMap<String, Arc<Reading>>>;

struct Translator<'a> {
    context: &'a Context,
    /// Only those of the class. None until the first listing is whole.
    ingresses: Option<Ingresses>,
    /// The listing that is under way.
    listing: Ingresses,
    services: Store<Service>,
    /// Set once the other watches have been started.
    owned: Option<Arc<Owned>>,
    /// The namespaces whose Secrets must be read again.
    stale: HashSet<String>,
    /// When each namespace that needs a sync gets it.
    due: HashMap<String, Instant>,
    /// The namespaces whose turn it is. Each has its memory with it meanwhile.
    syncing: HashSet<String>,
    memories: HashMap<String, Memory>,
}

enum News {
    Service(Update<Service>),
    /// None if any may have changed.
    Secret(Option<Key>),
    /// Of this Tunnel's router. None once a kind has been listed.
    Child(Option<Key>),
}

/// What a namespace's turn ends with.
type Synced = (String, Memory, kube::Result<Option<Instant>>);

/// Runs for as long as this replica leads.
pub async fn run(context: Context) {
    let mut events = pin!(match context.config.settings.ingress_class {
        Some(_) => watches::events::<Ingress>(&context.client, watch_config()).left_stream(),
        // No Ingress is of the class, so any Tunnels that were made for them go.
        None => stream::iter([Some(Event::InitDone)]).right_stream(),
    });
    let (mut changes, tunnel_name) = (context.tunnels.changes(), context.tunnel_name());
    let (mut receptions, mut last_receptions) = (context.guests.receptions.subscribe(), None);
    let (mut translator, mut syncs, mut rest) = (Translator::new(&context), FuturesUnordered::new(), SelectAll::new());
    loop {
        if translator.owned.is_none() && !translator.due.is_empty() {
            rest = translator.watch_the_rest();
        }
        translator.vouch_for_offers();
        let next = translator.next_due().filter(|_| syncs.len() < PARALLEL_SYNCS);
        tokio::select! {
            Some(synced) = syncs.next() => translator.finish(synced),
            Some(event) = events.next() => event.into_iter().for_each(|event| translator.observe(event)),
            Some(news) = rest.next() => translator.take(news),
            change = changes.recv() => match change {
                Ok(Change::Updated(key)) if key.name == tunnel_name => translator.schedule(key.namespace),
                Ok(Change::Removed(tunnel)) if tunnel.name_any() == tunnel_name => {
                    context.applied.forget(&tunnel.id());
                    translator.schedule(tunnel.namespace());
                }
                Ok(Change::Updated(_) | Change::Removed(_)) => {}
                Ok(Change::Relisted) | Err(_) => translator.schedule_all(),
            },
            Ok(()) = receptions.changed() => {
                let old = std::mem::replace(&mut last_receptions, receptions.borrow_and_update().clone());
                let [old, new] = [&old, &last_receptions].map(|all| move |name: &str| all.as_ref().map(|all| all.get(name)));
                translator.schedule_where(|namespace, _| old(namespace) != new(namespace));
            }
            Some(namespace) = async { let (due, namespace) = next?; sleep_until(due).await; Some(namespace) } => {
                syncs.extend(translator.sync(namespace));
            }
        }
    }
}

impl<'a> Translator<'a> {
    fn new(context: &'a Context) -> Self {
        let (ingresses, listing, services, owned, stale, due, syncing, memories) = Default::default();
        Self { context, ingresses, listing, services, owned, stale, due, syncing, memories }
    }

    fn watch_the_rest(&mut self) -> SelectAll<BoxStream<'static, News>> {
        let client = &self.context.client;
        let (owned, children) = Owned::watch(client, &self.context.config.settings.class_name);
        self.owned = Some(owned.into());
        select_all([
            watches::updates::<v1::Service, _>(client, Service::from, false).map(News::Service).boxed(),
            watches::changes::<v1::Secret>(client).map(News::Secret).boxed(),
            children.map(News::Child).boxed(),
        ])
    }

    fn observe(&mut self, event: Event<Ingress>) {
        let harmless = &self.context.config.settings.ingress_harmless_annotations;
        match event {
            Event::Init => self.listing.clear(),
            Event::InitApply(ingress) if self.is_served(&ingress) => {
                keep(&mut self.listing, Reading::new(ingress, harmless))
            }
            Event::InitApply(_) => {}
            Event::InitDone => {
                self.ingresses = Some(std::mem::take(&mut self.listing));
                self.schedule_all();
            }
            Event::Apply(ingress) if self.is_served(&ingress) => {
                self.schedule(ingress.namespace());
                keep(self.ingresses.get_or_insert_default(), Reading::new(ingress, harmless));
            }
            Event::Apply(ingress) | Event::Delete(ingress) => {
                if forget(self.ingresses.get_or_insert_default(), &ingress) {
                    self.schedule(ingress.namespace());
                }
            }
        }
    }

    fn take(&mut self, news: News) {
        match news {
            News::Service(update) => {
                let changed = self.services.update(update).into_iter().filter(|(_, old, new)| old != new);
                let namespaces: HashSet<Arc<str>> = changed.map(|(key, ..)| key.namespace).collect();
                self.schedule_where(|namespace, _| namespaces.contains(namespace));
            }
            News::Secret(changed) => {
                let is_changed = |name: &String| changed.as_ref().is_none_or(|key| *key.name == **name);
                let concerned = self.schedule_where(|namespace, all| {
                    changed.as_ref().is_none_or(|key| *key.namespace == *namespace)
                        && all.values().flat_map(|it| it.routed.options.secrets()).any(is_changed)
                });
                self.stale.extend(concerned);
            }
            News::Child(Some(key)) if *key.name == self.context.tunnel_name() => {
                self.schedule([key.namespace.to_string()])
            }
            News::Child(Some(_)) => {}
            News::Child(None) => self.schedule_all(),
        }
    }

    fn is_served(&self, ingress: &Ingress) -> bool {
        let named = ingress.spec.as_ref().and_then(|spec| spec.ingress_class_name.as_ref());
        let class = named.or(ingress.annotations().get(CLASS_ANNOTATION));
        class == self.context.config.settings.ingress_class.as_ref() && ingress.metadata.deletion_timestamp.is_none()
    }

    fn schedule(&mut self, namespaces: impl IntoIterator<Item = String>) {
        let soon = Instant::now() + GATHERING;
        for namespace in namespaces {
            self.due.entry(namespace).and_modify(|due| *due = soon.min(*due)).or_insert(soon);
        }
    }

    /// Of those that have Ingresses. Returns them.
    fn schedule_where(&mut self, is_concerned: impl Fn(&str, &BTreeMap<String, Arc<Reading>>) -> bool) -> Vec<String> {
        let concerned = self.ingresses.iter().flatten().filter(|(namespace, all)| is_concerned(namespace, all));
        let namespaces: Vec<String> = concerned.map(|(namespace, _)| namespace.clone()).collect();
        self.schedule(namespaces.clone());
        namespaces
    }

    fn schedule_all(&mut self) {
        let made = self.context.tunnels.store().state_filter(|tunnel| self.context.made(tunnel));
        let known =
            self.ingresses.iter().flat_map(HashMap::keys).chain(self.memories.keys().chain(&self.syncing)).cloned();
        self.schedule(known.chain(made.iter().filter_map(|tunnel| tunnel.namespace())).collect::<Vec<_>>());
    }

    /// Tells the Gateways' translator once every namespace has made its offer.
    fn vouch_for_offers(&self) {
        let Some(ingresses) = &self.ingresses else { return };
        self.context.guests.offers.send_if_modified(|all| {
            let is_new = !all.is_whole && ingresses.keys().all(|namespace| all.by_namespace.contains_key(namespace));
            all.is_whole |= is_new;
            is_new
        });
    }

    /// The namespace that has waited longest. A part of a listing would look like deletions.
    fn next_due(&self) -> Option<(Instant, String)> {
        self.owned
            .as_ref()
            .filter(|owned| self.ingresses.is_some() && self.services.is_listed() && owned.is_listed())?;
        let waiting = self.due.iter().filter(|(namespace, _)| !self.syncing.contains(*namespace));
        waiting.min_by_key(|(_, due)| **due).map(|(namespace, due)| (*due, namespace.clone()))
    }

    fn sync(&mut self, namespace: String) -> Option<impl Future<Output = Synced> + use<'a>> {
        let (context, owned) = (self.context, self.owned.clone()?);
        self.due.remove(&namespace);
        self.syncing.insert(namespace.clone());
        let of_namespace = self.ingresses.iter().filter_map(|all| all.get(&namespace));
        let mut readings: Vec<Arc<Reading>> = of_namespace.flat_map(BTreeMap::values).cloned().collect();
        readings.sort_by_key(|reading| reading.plain.created_at);
        let services = self.services.in_namespace(&namespace).map(|(key, it)| (key.name.clone(), it.clone())).collect();
        let mut memory = self.memories.remove(&namespace).unwrap_or_default();
        if self.stale.remove(&namespace) {
            memory.secrets.clear();
        }
        Some(async move {
            let turn = Turn { context, owned: &owned, namespace: &namespace, readings, services, memory: &mut memory };
            let outcome = turn.run().await;
            (namespace, memory, outcome)
        })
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

fn keep(all: &mut Ingresses, reading: Reading) {
    let (namespace, name) = (reading.ingress.namespace().unwrap_or_default(), reading.ingress.name_any());
    all.entry(namespace).or_default().insert(name, reading.into());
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
