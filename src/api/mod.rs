//! The operator's HTTP routes, which every replica serves. docs/reference/api.md is the manual.
//!
//! ```text
//!  request ─► auth ─► limits ─► routes ─► Tunnels    read from the cache, written to Kubernetes
//!              │                   └────► store      telemetry and history
//!              └─ a Kubernetes token, a login's token, a tunnel's run token, or a key
//! ```

mod auth;
mod bodies;
mod cache;
mod error;
mod input;
mod keys;
mod limits;
mod login;
mod lookup;
mod openapi;
mod probes;
mod routes;
mod signer;

use std::sync::Arc;

use axum::Router;
use kube::{
    Client, ResourceExt,
    api::{DeleteParams, Patch, Preconditions},
};

use self::{
    auth::{Reviews, RunTokens},
    bodies::Bodies,
    keys::Keys,
    limits::Limits,
    login::Login,
};
pub use self::{login::Upkeep, openapi::document as openapi, probes::Probes};
use crate::{
    cluster::{Clients, Tunnels, forgive, patch_params},
    controller::LoginSettings,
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
    pub login: LoginSettings,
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
    /// None unless the admin has set `login.hostname`.
    login: Option<Arc<Login>>,
}

/// The metrics name owners, so the port that every user of the cluster may reach goes without them.
pub struct Routers {
    pub with_metrics: Router,
    pub without_metrics: Router,
    /// For `login.hostname`, if there is one.
    pub public: Option<Router>,
}

impl Api {
    pub fn new(config: Config, clients: &Clients, tunnels: Arc<Tunnels>, store: Arc<Store>) -> anyhow::Result<Self> {
        // Strangers can make work for two clients, so those are not the one that known callers wait for.
        let client = clients.client()?;
        Ok(Self {
            reviews: Reviews::new(client.clone(), clients.client()?),
            keys: Keys::new(clients.client()?, &config),
            run_tokens: RunTokens::new(client.clone()),
            limits: Limits::default(),
            bodies: Bodies::default(),
            login: Login::new(&config, client.clone(), tunnels.clone())?.map(Arc::new),
            client,
            config,
            tunnels,
            store,
        })
    }

    pub fn routers(self: &Arc<Self>, probes: Probes) -> Routers {
        let probes = Arc::new(probes);
        let without_metrics = routes::router(openapi).with_state(self.clone()).merge(probes.clone().health());
        Routers {
            with_metrics: without_metrics.clone().merge(probes.metrics()),
            without_metrics,
            public: self.login.clone().map(|login| routes::public_router(login).with_state(self.clone())),
        }
    }

    /// Deletes this Tunnel, and never a later one of the same name.
    async fn delete(&self, tunnel: &Tunnel) -> error::Result<()> {
        let same = DeleteParams::default().preconditions(Preconditions { uid: tunnel.uid(), resource_version: None });
        let (tunnels, name) = (self.tunnels_in(tunnel.namespace_name()), tunnel.name_any());
        if tunnel.spec.local.is_none() {
            // If this fails it still stops, at most 30 seconds later.
            tunnels.patch_metadata(&name, &patch_params(), &Patch::Merge(tunnel.stop_patch())).await.ok();
        }
        Ok(forgive(tunnels.delete(&name, &same).await, &[404, 409])?)
    }

    fn tunnels_in(&self, namespace: &str) -> kube::Api<Tunnel> {
        kube::Api::namespaced(self.client.clone(), namespace)
    }
}
