//! A backend is one port of a Service. It knows the Service's pods, and chooses one for each request.

pub mod affinity;
mod dialer;
mod endpoint;
mod health;
pub mod limits;
mod pod;
pub mod retry;
mod streak;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::RwLock;
use tokio::{sync::Semaphore, time::Instant};
use tower::retry::budget::TpsBudget;

use self::{affinity::Preference, dialer::Transport, streak::Streak};
pub use self::{
    dialer::{Probe, keep_alive},
    endpoint::{Endpoint, Failure, Lease},
    pod::{Pod, PodId},
};
use super::{
    budget::{Budget, Usage},
    traffic::ServiceSeries,
};
use crate::table::Destination;

/// Retries may add this share to a backend's requests, and [`FREE_RETRIES_PER_SECOND`] more.
const RETRY_SHARE: f32 = 0.2;
const FREE_RETRIES_PER_SECOND: u32 = 10;
const RETRY_WINDOW: Duration = Duration::from_secs(10);
const MAX_MIRRORED: usize = 64;

pub struct Backend {
    transport: Arc<Transport>,
    endpoints: RwLock<Endpoints>,
    turn: AtomicUsize,
    retries: TpsBudget,
    pub mirrored: Arc<Semaphore>,
    pub usage: Arc<Usage>,
    pub streak: Streak,
    /// The metrics of its Service, looked up at its first request.
    pub series: OnceLock<Box<ServiceSeries>>,
}

struct Endpoints {
    pods: Box<[Arc<Endpoint>]>,
    /// The Service's own address, while the pods are not known for sure. It takes the requests that belong to no pod.
    service: Option<Arc<Endpoint>>,
}

impl Backend {
    pub fn new(to: &Destination, authorities: &BTreeMap<String, Arc<str>>, budget: &Budget) -> Self {
        let transport = Arc::new(Transport::new(to, authorities, budget.idle_connections.clone()));
        Self {
            endpoints: RwLock::new(Endpoints { pods: Box::default(), service: Some(Endpoint::new(&transport, None)) }),
            transport,
            // Otherwise every router would begin with the same pod.
            turn: usize::from(rand::random::<u16>()).into(),
            retries: TpsBudget::new(RETRY_WINDOW, FREE_RETRIES_PER_SECOND, RETRY_SHARE),
            mirrored: Semaphore::new(MAX_MIRRORED).into(),
            usage: Arc::default(),
            streak: Streak::default(),
            series: OnceLock::new(),
        }
    }

    pub fn destination(&self) -> &Destination {
        &self.transport.to
    }

    /// A pod that stays keeps its connections and its health. A pod that goes still finishes its requests.
    pub fn set_pods(&self, pods: Vec<Pod>) {
        let mut endpoints = self.endpoints.write();
        let known: HashMap<Option<Pod>, &Arc<Endpoint>> = endpoints.pods.iter().map(|it| (it.pod(), it)).collect();
        let endpoint = |pod: Pod| match known.get(&Some(pod)) {
            Some(&endpoint) => endpoint.clone(),
            None => Endpoint::new(&self.transport, Some(pod)),
        };
        if pods.iter().any(|pod| !known.contains_key(&Some(*pod))) {
            self.streak.forget();
        }
        *endpoints = Endpoints { pods: pods.into_iter().map(endpoint).collect(), service: None };
    }

    /// Sends requests to the Service's own address. The last known pods keep their sessions and their hash keys. A
    /// headless Service whose port only its endpoints know has no address to fall back to.
    pub fn fall_back(&self) {
        if self.destination().port != 0 {
            self.endpoints.write().service.get_or_insert_with(|| Endpoint::new(&self.transport, None));
        }
    }

    pub fn forget_pods(&self) {
        self.endpoints.write().pods = Box::default();
        self.fall_back();
    }

    pub fn has_pod(&self, id: PodId) -> bool {
        self.endpoints.read().pods.iter().any(|endpoint| endpoint.id() == Some(id))
    }

    /// False while the pods are not known.
    pub fn has_no_pod(&self) -> bool {
        let endpoints = self.endpoints.read();
        endpoints.service.is_none() && endpoints.pods.is_empty()
    }

    /// None if every endpoint has been `tried`, or the Service has no pod that takes requests.
    pub fn choose(&self, preference: Preference, tried: &[Arc<Endpoint>]) -> Option<Arc<Endpoint>> {
        let Endpoints { pods, service } = &*self.endpoints.read();
        let belongs_to_a_pod = matches!(preference, Preference::Pod(_) | Preference::Hash { .. });
        let endpoints: &[Arc<Endpoint>] = match service {
            Some(_) if belongs_to_a_pod && tried.is_empty() && !pods.is_empty() => pods,
            Some(service) => std::slice::from_ref(service),
            None => pods,
        };
        let turn = self.turn.fetch_add(1, Relaxed);
        let now = Instant::now();
        let untried_from = |start: usize| {
            let (before, after) = endpoints.split_at(start.checked_rem(endpoints.len()).unwrap_or_default());
            after.iter().chain(before).filter(|endpoint| !tried.iter().any(|it| Arc::ptr_eq(it, endpoint)))
        };
        // If every endpoint has been failing, a failing one is better than none.
        let healthy_from = |start: usize| {
            untried_from(start).find(|endpoint| !endpoint.is_ejected(now)).or_else(|| untried_from(start).next())
        };
        let less_loaded = || {
            let (next, other) = (healthy_from(turn)?, healthy_from(rand::random::<u32>() as usize)?);
            Some(if other.load() < next.load() { other } else { next })
        };

        // A pod that has a visitor's state is tried first even if it has been failing.
        let chosen = match preference {
            Preference::LessLoaded => less_loaded(),
            Preference::RoundRobin => healthy_from(turn),
            Preference::Pod(id) => untried_from(0).find(|endpoint| endpoint.id() == Some(id)).or_else(less_loaded),
            Preference::Hash { key, pods } => {
                let mut ranked: Vec<&Arc<Endpoint>> = untried_from(0).collect();
                ranked.sort_by_key(|endpoint| Reverse(endpoint.id().map(|id| id.score(key))));
                ranked.get(turn % pods.min(ranked.len()).max(1)).copied()
            }
        };
        chosen.cloned()
    }

    /// The pods, or else the Service's own address.
    pub fn endpoints(&self) -> Vec<Arc<Endpoint>> {
        let Endpoints { pods, service } = &*self.endpoints.read();
        service.as_ref().map_or_else(|| pods.to_vec(), |service| vec![service.clone()])
    }

    pub fn close_idle(&self) {
        let Endpoints { pods, service } = &*self.endpoints.read();
        for endpoint in pods.iter().chain(service) {
            endpoint.close_idle();
        }
    }

    fn has_several_pods(&self) -> bool {
        let endpoints = self.endpoints.read();
        endpoints.service.is_none() && endpoints.pods.len() > 1
    }
}
