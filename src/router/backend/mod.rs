//! One destination: its pods, and the choice among them.

pub mod affinity;
mod dialer;
mod endpoint;
mod health;
pub mod limits;
pub mod retry;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::RwLock;
use tokio::{sync::Semaphore, time::Instant};
use tower::retry::budget::TpsBudget;

use self::{affinity::Preference, dialer::Transport};
pub use self::{
    dialer::keep_alive,
    endpoint::{Endpoint, Failure, Lease, Pod, PodId},
};
use super::budget::{Budget, Usage};
use crate::table::Destination;

/// Retries may add this share to a backend's requests, and [`FREE_RETRIES_PER_SECOND`] more.
const RETRY_SHARE: f32 = 0.2;
const FREE_RETRIES_PER_SECOND: u32 = 10;
const RETRY_WINDOW: Duration = Duration::from_secs(10);
const MAX_MIRRORED: usize = 64;

pub struct Backend {
    transport: Arc<Transport>,
    /// The Service's pods or, while those are not known, the Service's own address.
    endpoints: RwLock<Box<[Arc<Endpoint>]>>,
    turn: AtomicUsize,
    retries: TpsBudget,
    pub mirrored: Arc<Semaphore>,
    pub usage: Arc<Usage>,
}

impl Backend {
    pub fn new(to: &Destination, authorities: &BTreeMap<String, Arc<str>>, budget: &Budget) -> Self {
        let transport = Arc::new(Transport::new(to, authorities, budget.idle_connections.clone()));
        Self {
            endpoints: RwLock::new([Endpoint::new(&transport, None)].into()),
            transport,
            // Or every router would begin with the same pod.
            turn: usize::from(rand::random::<u16>()).into(),
            retries: TpsBudget::new(RETRY_WINDOW, FREE_RETRIES_PER_SECOND, RETRY_SHARE),
            mirrored: Semaphore::new(MAX_MIRRORED).into(),
            usage: Arc::default(),
        }
    }

    pub fn destination(&self) -> &Destination {
        &self.transport.to
    }

    /// None if the pods are not known. A pod that stays keeps its connections and its health. One that goes still
    /// finishes the requests that it has.
    pub fn set_pods(&self, pods: Option<Vec<Pod>>) {
        let wanted: Vec<Option<Pod>> = pods.map_or_else(|| vec![None], |pods| pods.into_iter().map(Some).collect());
        let mut endpoints = self.endpoints.write();
        let known: HashMap<Option<Pod>, &Arc<Endpoint>> = endpoints.iter().map(|it| (it.pod(), it)).collect();
        let endpoint = |pod| known.get(&pod).map_or_else(|| Endpoint::new(&self.transport, pod), |&it| it.clone());
        *endpoints = wanted.into_iter().map(endpoint).collect();
    }

    pub fn has_pod(&self, id: PodId) -> bool {
        self.endpoints.read().iter().any(|endpoint| endpoint.id() == Some(id))
    }

    /// None if every endpoint has been `tried`, or the Service has no pod that takes requests.
    pub fn choose(&self, preference: Preference, tried: &[Arc<Endpoint>]) -> Option<Arc<Endpoint>> {
        let endpoints = self.endpoints.read();
        let (turn, now) = (self.turn.fetch_add(1, Relaxed), Instant::now());
        let untried_from = |start: usize| {
            let (before, after) = endpoints.split_at(start.checked_rem(endpoints.len()).unwrap_or_default());
            after.iter().chain(before).filter(|endpoint| !tried.iter().any(|it| Arc::ptr_eq(it, endpoint)))
        };
        // If all have been failing, any is better than none.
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

    pub fn close_idle(&self) {
        self.endpoints.read().iter().for_each(|endpoint| endpoint.close_idle());
    }

    fn has_several_pods(&self) -> bool {
        self.endpoints.read().len() > 1
    }
}
