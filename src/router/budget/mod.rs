//! The memory and the streams that requests may take, and each team's share of them.
//!
//! No team has a fixed quota. A namespace or a backend may take more for as long as it holds no more than a multiple of
//! what is still free. So a busy team can have most of an idle pod, and something is always left for the next team.

pub mod cost;
pub mod pacing;
pub mod read_ahead;
pub mod streams;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::Semaphore;

use super::refusal::Refusal;
use crate::table::Table;

/// With this multiple, one namespace can take three quarters of an idle pod. It applies only among several teams.
const NAMESPACE_MULTIPLE: usize = 3;
const BACKEND_MULTIPLE: usize = 7;
/// The multiple for a backend's buffered bodies, which must leave room for its requests.
const BUFFER_MULTIPLE: usize = 1;
const UNLIMITED: usize = usize::MAX;

pub struct Budget {
    /// The container's limit.
    memory_limit: usize,
    /// How much of that limit requests may take.
    memory: AtomicUsize,
    /// How many requests cloudflared can carry at once.
    streams: AtomicUsize,
    used: Usage,
    /// Whether the table has the routes of several namespaces.
    is_shared: AtomicBool,
    pub idle_connections: Arc<Semaphore>,
}

/// What the pod, a namespace or a backend holds.
#[derive(Default)]
pub struct Usage {
    bytes: AtomicUsize,
    streams: AtomicUsize,
}

/// The accounts that a request is charged to.
#[derive(Clone)]
pub struct Payer {
    pub budget: Arc<Budget>,
    pub namespace: Option<Arc<Usage>>,
    pub backend: Option<Arc<Usage>>,
}

/// Memory and streams that are given back when this is dropped.
pub struct Reservation {
    payer: Payer,
    bytes: usize,
    streams: usize,
}

impl Budget {
    pub fn new(memory_limit: usize) -> Self {
        let memory = cost::room_for_requests(memory_limit, &Table::default());
        Self {
            memory_limit,
            memory: memory.into(),
            streams: UNLIMITED.into(),
            used: Usage::default(),
            is_shared: false.into(),
            idle_connections: Semaphore::new(cost::max_idle_connections(memory)).into(),
        }
    }

    pub fn adapt_to(&self, table: &Table) {
        self.memory.store(cost::room_for_requests(self.memory_limit, table), Relaxed);
        let mut namespaces = table.routes.iter().filter(|it| !it.destinations.is_empty()).map(|it| &it.namespace);
        let first = namespaces.next();
        self.is_shared.store(namespaces.any(|other| Some(other) != first), Relaxed);
    }

    pub fn set_streams(&self, streams: Option<usize>) {
        self.streams.store(streams.unwrap_or(UNLIMITED), Relaxed);
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared.load(Relaxed)
    }

    pub fn streams_in_use(&self) -> usize {
        self.used.streams.load(Relaxed)
    }

    /// How much of the memory and of the streams is taken, from 0 to 1.
    pub fn saturation(&self) -> [f64; 2] {
        let ratio = |used: &AtomicUsize, all: &AtomicUsize| match all.load(Relaxed) {
            UNLIMITED => 0.0,
            all => used.load(Relaxed) as f64 / all as f64,
        };
        [ratio(&self.used.bytes, &self.memory), ratio(&self.used.streams, &self.streams)]
    }

    /// Charges a caller's connection. A connection is never refused, since its team is not known before a request.
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Reservation {
        Payer { budget: self.clone(), namespace: None, backend: None }.take(bytes, 0)
    }
}

impl Payer {
    /// Charges a request. A request that came through cloudflared takes a stream too.
    pub fn admit(&self, bytes: usize, takes_a_stream: bool) -> Result<Reservation, Refusal> {
        if !self.has_memory(bytes, BACKEND_MULTIPLE) {
            return Err(Refusal::OutOfMemory);
        }
        if takes_a_stream && !self.has_a_stream() {
            return Err(Refusal::OutOfStreams);
        }
        Ok(self.take(bytes, takes_a_stream.into()))
    }

    /// Charges a buffered part of a body.
    pub fn buffer(&self, bytes: usize) -> Option<Reservation> {
        self.has_memory(bytes, BUFFER_MULTIPLE).then(|| self.take(bytes, 0))
    }

    fn has_memory(&self, bytes: usize, backend_multiple: usize) -> bool {
        let budget = &self.budget;
        let Some(free) = budget.memory.load(Relaxed).checked_sub(budget.used.bytes.load(Relaxed) + bytes) else {
            return false;
        };
        let fits = |usage: &Option<Arc<Usage>>, multiple: usize| {
            usage.as_ref().is_none_or(|usage| usage.bytes.load(Relaxed) <= free.saturating_mul(multiple))
        };
        fits(&self.backend, backend_multiple) && (!budget.is_shared() || fits(&self.namespace, NAMESPACE_MULTIPLE))
    }

    /// A lone team may have every stream.
    fn has_a_stream(&self) -> bool {
        let free = self.budget.streams.load(Relaxed).saturating_sub(self.budget.streams_in_use());
        let held = self.namespace.as_ref().map_or(0, |usage| usage.streams.load(Relaxed));
        !self.budget.is_shared() || held <= free.saturating_mul(NAMESPACE_MULTIPLE)
    }

    fn take(&self, bytes: usize, streams: usize) -> Reservation {
        for usage in self.usages() {
            usage.bytes.fetch_add(bytes, Relaxed);
            usage.streams.fetch_add(streams, Relaxed);
        }
        Reservation { payer: self.clone(), bytes, streams }
    }

    fn usages(&self) -> impl Iterator<Item = &Usage> {
        [Some(&self.budget.used), self.namespace.as_deref(), self.backend.as_deref()].into_iter().flatten()
    }
}

impl Reservation {
    pub fn give_back(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        for usage in self.payer.usages() {
            usage.bytes.fetch_sub(bytes, Relaxed);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        for usage in self.payer.usages() {
            usage.bytes.fetch_sub(self.bytes, Relaxed);
            usage.streams.fetch_sub(self.streams, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget(is_shared: bool) -> Arc<Budget> {
        let budget = Budget::new(256 << 20);
        budget.is_shared.store(is_shared, Relaxed);
        budget.set_streams(Some(250));
        budget.into()
    }

    fn team(budget: &Arc<Budget>) -> Payer {
        Payer { budget: budget.clone(), namespace: Some(Arc::default()), backend: Some(Arc::default()) }
    }

    fn take_all(payer: &Payer, bytes: usize, takes_a_stream: bool) -> Vec<Reservation> {
        std::iter::from_fn(|| payer.admit(bytes, takes_a_stream).ok()).collect()
    }

    #[test]
    fn each_greedy_team_leaves_streams_for_the_next() {
        let budget = budget(true);
        let held = [(); 3].map(|()| take_all(&team(&budget), 1, true));
        assert_eq!(held.each_ref().map(Vec::len), [188, 47, 12]);
        assert!(team(&budget).admit(1, true).is_ok());
        drop(held);
        assert_eq!(budget.saturation(), [0.0, 0.0]);
    }

    #[test]
    fn a_lone_team_has_every_stream_and_its_hung_backend_leaves_memory_for_its_others() {
        let (budget, request) = (budget(false), 64 << 10);
        let hung = team(&budget);
        let held = take_all(&hung, request, true);
        assert!(held.len() > 2000 && budget.saturation()[0] < 0.9, "{}", held.len());
        assert!(Payer { backend: Some(Arc::default()), ..hung }.admit(request, true).is_ok());
    }

    #[test]
    fn any_number_of_teams_stay_within_the_memory() {
        let budget = budget(true);
        let _held: Vec<_> = (0..50).map(|_| take_all(&team(&budget), 64 << 10, false)).collect();
        assert!((0.99..=1.0).contains(&budget.saturation()[0]));
    }

    #[test]
    fn buffers_leave_room_for_their_backends_requests() {
        let payer = team(&budget(true));
        let _held: Vec<_> = std::iter::from_fn(|| payer.buffer(32 << 10)).collect();
        assert!(take_all(&payer, 64 << 10, false).len() > 500);
    }
}
