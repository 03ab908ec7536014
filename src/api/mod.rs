//! The operator's HTTP routes, which every replica serves. docs/reference/api.md is the manual.
//!
//! ```text
//!  request ─► auth ─► limits ─► routes ─► Tunnels    read from the cache, written to Kubernetes
//!              │                   └────► store      telemetry and history
//!              └─ a Kubernetes token, a tunnel's run token, or a key
//! ```

mod auth;
mod bodies;
mod cache;
mod error;
mod input;
mod keys;
mod limits;
mod lookup;
mod openapi;
mod probes;
mod routes;

use std::sync::Arc;

use axum::Router;
use kube::Client;

use self::{
    auth::{Reviews, RunTokens},
    bodies::Bodies,
    keys::Keys,
    limits::Limits,
};
pub use self::{openapi::document as openapi, probes::Probes};
use crate::{
    cluster::{Clients, Tunnels},
    resource::{Hostname, InstallId, Tunnel},
    store::Store,
};

/// On each port.
pub const MAX_CONNECTIONS: usize = 1024;

pub struct Config {
    pub class: String,
    pub install: InstallId,
    pub base_domain: Hostname,
    /// Where `POST /v1/tunnels` makes its Tunnels.
    pub api_namespace: String,
    pub operator_namespace: String,
    pub max_active_tunnels: u32,
    /// Of a lease that names none.
    pub lease_timeout: std::time::Duration,
}

pub struct Api {
    config: Config,
    tunnels: Arc<Tunnels>,
    store: Arc<Store>,
    /// It may manage every Tunnel, so each use of it follows a check of the caller.
    client: Client,
    reviews: Reviews,
    run_tokens: RunTokens,
    keys: Keys,
    limits: Limits,
    bodies: Bodies,
}

/// The metrics name owners, so the port that every user of the cluster may reach goes without them.
pub struct Routers {
    pub with_metrics: Router,
    pub without_metrics: Router,
}

impl Api {
    pub fn new(config: Config, clients: &Clients, tunnels: Arc<Tunnels>, store: Arc<Store>) -> kube::Result<Self> {
        // Strangers can make work for two clients, so those are not the one that known callers wait for.
        let client = clients.client()?;
        Ok(Self {
            reviews: Reviews::new(client.clone(), clients.client()?),
            keys: Keys::new(clients.client()?, &config),
            run_tokens: RunTokens::new(client.clone()),
            limits: Limits::default(),
            bodies: Bodies::default(),
            client,
            config,
            tunnels,
            store,
        })
    }

    pub fn routers(self, probes: Probes) -> Routers {
        let probes = Arc::new(probes);
        let without_metrics = routes::router(openapi).with_state(Arc::new(self)).merge(probes.clone().health());
        Routers { with_metrics: without_metrics.clone().merge(probes.metrics()), without_metrics }
    }

    fn tunnels_in(&self, namespace: &str) -> kube::Api<Tunnel> {
        kube::Api::namespaced(self.client.clone(), namespace)
    }
}
