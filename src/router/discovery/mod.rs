//! Watches the EndpointSlices of the table's Services, and gives each backend its pods. This needs no operator.
//!
//! There is one watch for each namespace. While a namespace cannot be read, its backends use their Services' addresses.

mod slices;

use std::{
    collections::{BTreeMap, HashMap},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures::TryStreamExt;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::{Api, Client, ResourceExt};
use kube_runtime::watcher::{self, Event, watcher};
use prometheus_client::metrics::gauge::Gauge;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use tokio_util::task::AbortOnDropHandle;

use self::slices::{SERVICE_LABEL, Slices};
use super::{backend::Backend, routing::Routing, state::Router};
use crate::cluster::watch_config;

/// With more Services, the whole namespace is watched. Each change of a selector costs a new listing.
const MAX_NAMED_SERVICES: usize = 50;
const PAGE_SIZE: u32 = 100;
const WATCH_SECONDS: u32 = 60;
/// Short, because the right to read a namespace comes a moment after the table that names the namespace.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How long sessions stay with pods that cannot be checked. Their addresses may go to other pods.
const STALE_LIMIT: Duration = Duration::from_secs(300);

/// One namespace's backends, by the names of their Services.
type Backends = BTreeMap<Box<str>, Vec<Arc<Backend>>>;

pub async fn follow(client: Client, router: &Router) {
    let mut tables = router.changes();
    let mut watches: HashMap<String, (watch::Sender<Backends>, AbortOnDropHandle<()>)> = HashMap::new();
    loop {
        let wanted = by_namespace(&tables.borrow_and_update());
        watches.retain(|namespace, _| wanted.contains_key(namespace));
        for (namespace, backends) in wanted {
            if let Some((sender, _)) = watches.get(&namespace) {
                sender.send_replace(backends);
                continue;
            }
            let (sender, backends) = watch::channel(backends);
            let api = Api::namespaced(client.clone(), &namespace);
            let task =
                NamespaceWatch { api, backends, slices: None, unreadable: None }.run(router.traffic.unreadable.clone());
            watches.insert(namespace, (sender, AbortOnDropHandle::new(tokio::spawn(task))));
        }
        if tables.changed().await.is_err() {
            return;
        }
    }
}

fn by_namespace(routing: &Routing) -> HashMap<String, Backends> {
    let mut all: HashMap<String, Backends> = HashMap::new();
    for backend in routing.backends() {
        if let Some((namespace, service)) = backend.destination().followed_service() {
            all.entry(namespace.into()).or_default().entry(service.into()).or_default().push(backend.clone());
        }
    }
    all
}

struct NamespaceWatch {
    api: Api<EndpointSlice>,
    backends: watch::Receiver<Backends>,
    /// None until the slices have been listed, and while they cannot be.
    slices: Option<Slices>,
    unreadable: Option<Counted>,
}

/// Counts in a gauge until it is dropped.
struct Counted(Gauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl NamespaceWatch {
    async fn run(mut self, unreadable: Gauge) {
        let mut pause = FIRST_PAUSE;
        let mut lost_at = Instant::now();
        loop {
            let began = Instant::now();
            let Err(error) = self.watch().await else { continue };
            // A watch may break for many reasons. Only a listing that fails shows that the pods cannot be known.
            if matches!(error, watcher::Error::InitialListFailed(_)) {
                if self.slices.take().is_some() {
                    lost_at = Instant::now();
                }
                for backend in self.backends.borrow().values().flatten() {
                    if lost_at.elapsed() < STALE_LIMIT { backend.fall_back() } else { backend.forget_pods() }
                }
                if self.unreadable.is_none() && pause > FIRST_PAUSE * 4 {
                    let namespace = self.api.namespace();
                    tracing::warn!(namespace, %error, "cannot read endpoints; using the Services' own addresses");
                    unreadable.inc();
                    self.unreadable = Some(Counted(unreadable.clone()));
                }
            }
            pause = if began.elapsed() > LONGEST_PAUSE * 2 { FIRST_PAUSE } else { (pause * 2).min(LONGEST_PAUSE) };
            sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
        }
    }

    /// Returns Ok when other Services must be watched.
    async fn watch(&mut self) -> watcher::Result<()> {
        let labels = selector(&self.backends.borrow());
        let config = watch_config().page_size(PAGE_SIZE).timeout(WATCH_SECONDS).labels(&labels);
        let mut events = pin!(watcher(self.api.clone(), config));
        let mut listing = Slices::default();
        loop {
            tokio::select! {
                event = events.try_next() => match event? {
                    Some(Event::Init) | None => listing = Slices::default(),
                    Some(Event::InitApply(slice)) => {
                        listing.put(slice);
                    }
                    Some(Event::InitDone) => {
                        self.slices = Some(std::mem::take(&mut listing));
                        self.unreadable = None;
                        self.update_all();
                    }
                    Some(Event::Apply(slice)) => self.replace(&slice.name_any(), Some(slice)),
                    Some(Event::Delete(slice)) => self.replace(&slice.name_any(), None),
                },
                Ok(()) = self.backends.changed() => {
                    self.update_all();
                    if selector(&self.backends.borrow()) != labels {
                        return Ok(());
                    }
                }
            }
        }
    }

    fn replace(&mut self, name: &str, new: Option<EndpointSlice>) {
        let Some(slices) = &mut self.slices else { return };
        let services = [slices.remove(name), new.and_then(|slice| slices.put(slice))];
        let backends = self.backends.borrow();
        for service in services.iter().flatten() {
            for backend in backends.get(service).into_iter().flatten() {
                self.update(service, backend);
            }
        }
    }

    fn update_all(&self) {
        for (service, backends) in &*self.backends.borrow() {
            for backend in backends {
                self.update(service, backend);
            }
        }
    }

    fn update(&self, service: &str, backend: &Backend) {
        let Some(slices) = &self.slices else { return };
        match slices.pods(service, backend.destination().port_name.as_deref().unwrap_or_default()) {
            Some(pods) => backend.set_pods(pods),
            None => backend.forget_pods(),
        }
    }
}

fn selector(backends: &Backends) -> String {
    if backends.len() > MAX_NAMED_SERVICES {
        return SERVICE_LABEL.into();
    }
    let names: Vec<&str> = backends.keys().map(AsRef::as_ref).collect();
    format!("{SERVICE_LABEL} in ({})", names.join(","))
}
