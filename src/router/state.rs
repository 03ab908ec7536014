//! What a router's connections share.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    access_log::AccessLog,
    backend::Backend,
    budget::{Budget, Payer, Reservation},
    routing::{Found, Routing},
    traffic::Traffic,
    visit::Entrance,
};
use crate::{net::Slot, table::Table};

pub struct Router {
    routing: watch::Sender<Arc<Routing>>,
    /// Set once there is a table.
    is_ready: OnceLock<()>,
    /// The token that the operator must show when it asks for recent requests.
    pub token: Mutex<Option<Vec<u8>>>,
    pub budget: Arc<Budget>,
    pub traffic: Traffic,
    pub connections: TaskTracker,
    pub closing: CancellationToken,
}

/// One caller's connection. Its requests share it, and an upgrade keeps it.
pub struct Connection {
    pub router: Arc<Router>,
    pub entrance: Entrance,
    pub _slot: Slot,
    pub _memory: Reservation,
}

impl Router {
    pub fn new(memory_limit: usize, access_log: Option<AccessLog>, closing: CancellationToken) -> Self {
        Self {
            routing: watch::Sender::default(),
            is_ready: OnceLock::new(),
            token: Mutex::default(),
            budget: Budget::new(memory_limit).into(),
            traffic: Traffic::new(access_log),
            connections: TaskTracker::new(),
            closing,
        }
    }

    pub fn routing(&self) -> Arc<Routing> {
        self.routing.borrow().clone()
    }

    pub fn changes(&self) -> watch::Receiver<Arc<Routing>> {
        self.routing.subscribe()
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.get().is_some()
    }

    /// Who pays for the memory of a request that has found its rule.
    pub fn payer(&self, found: &Found, backend: Option<&Arc<Backend>>) -> Payer {
        Payer {
            budget: self.budget.clone(),
            namespace: Some(found.route.team.usage.clone()),
            backend: backend.map(|backend| backend.usage.clone()),
        }
    }

    /// Connections to the backends that stay are kept.
    pub fn swap(&self, table: Table) {
        let old = self.routing();
        self.budget.adapt_to(&table);
        let new = Arc::new(Routing::new(table, &old, &self.budget));
        self.routing.send_replace(new.clone());
        self.is_ready.set(()).ok();
        self.traffic.swapped(old.names(), new.names());
        self.traffic.forget_services(old.backend_hosts(), new.backend_hosts());
    }
}
