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
    cluster::{Clients, Tunnels, ignore_codes, patch_params},
    controller::LoginSettings,
    resource::{Hostname, InstallId, Tunnel},
    store::Store,
};

/// The limit on open connections, for each port.
pub const MAX_CONNECTIONS: usize = 1024;

pub struct Config {
    pub class: String,
    pub install: InstallId,
    pub base_domain: Hostname,
    /// Where `POST /v1/tunnels` makes its Tunnels.
    pub api_namespace: String,
    pub operator_namespace: String,
    pub max_active_tunnels: u32,
    /// The default for a lease that sets no timeout.
    pub lease_timeout: std::time::Duration,
    pub login: LoginSettings,
}

/// The state that all handlers share.
pub struct Api {
    config: Config,
    tunnels: Arc<Tunnels>,
    store: Arc<Store>,
    /// This client may manage every Tunnel, so check the caller's rights before each use.
    client: Client,
    reviews: Reviews,
    run_tokens: RunTokens,
    keys: Keys,
    limits: Limits,
    bodies: Bodies,
    /// None unless the admin has set `login.hostname`.
    login: Option<Arc<Login>>,
}

/// A router for each port. Metrics name tunnels' owners, so the port that any cluster user may reach omits them.
pub struct Routers {
    pub with_metrics: Router,
    pub without_metrics: Router,
    /// For `login.hostname`, if there is one.
    pub public: Option<Router>,
}

impl Api {
    pub fn new(config: Config, clients: &Clients, tunnels: Arc<Tunnels>, store: Arc<Store>) -> anyhow::Result<Self> {
        // Unauthenticated callers can cause token reviews and key requests. Each of those gets a separate client,
        // so that a flood cannot delay authenticated callers.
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
        let same_uid =
            DeleteParams::default().preconditions(Preconditions { uid: tunnel.uid(), resource_version: None });
        let tunnels = self.tunnels_in(tunnel.namespace_name());
        let name = tunnel.name_any();
        if tunnel.spec.local.is_none() {
            // Marks the deletion as a `stop`. If the patch fails, the tunnel still stops, at most 30 seconds later.
            tunnels.patch_metadata(&name, &patch_params(), &Patch::Merge(tunnel.stop_patch())).await.ok();
        }
        Ok(ignore_codes(tunnels.delete(&name, &same_uid).await, &[404, 409])?)
    }

    fn tunnels_in(&self, namespace: &str) -> kube::Api<Tunnel> {
        kube::Api::namespaced(self.client.clone(), namespace)
    }
}
