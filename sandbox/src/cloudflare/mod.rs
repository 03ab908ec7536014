//! Cloudflare's API, simulated: tunnels, zones, DNS records and Access of one account. It is strict
//! where the real one is, and shares no types with the client that it tests.

mod access;
mod cache;
mod edge;
mod envelope;
mod guard;
mod ingress;
mod limiter;
mod listing;
mod lookup;
mod name_server;
mod records;
mod tunnels;
mod zones;

use std::sync::Arc;

use axum::{Router, extract::Request, middleware};
use chrono::{SecondsFormat, Utc};
use parking_lot::{Mutex, MutexGuard};

pub(crate) use self::envelope::ApiError;
use crate::{Phantom, Record, Settings, Snapshot};

#[derive(Clone, Default)]
pub struct Cloudflare(Arc<Mutex<Account>>);

#[derive(Default)]
struct Account {
    settings: Settings,
    limiter: limiter::Limiter,
    /// How many calls in a row have had a bad token.
    bad_tokens: usize,
    /// Deleted ones too, oldest first.
    tunnels: Vec<tunnels::Tunnel>,
    records: Vec<Record>,
    access: access::Access,
    cache: cache::Cache,
}

impl Cloudflare {
    /// Serves the API under `/client/v4`, and what the edge asks under `/edge`.
    pub fn router(&self) -> Router {
        self.api().merge(edge::routes().with_state(self.clone()))
    }

    fn api(&self) -> Router {
        let routes = Router::new()
            .merge(tunnels::routes())
            .merge(zones::routes())
            .merge(records::routes())
            .merge(cache::routes())
            .merge(access::routes());
        Router::new()
            .nest("/client/v4", routes)
            .fallback(async || ApiError::new(400, 7000, "No route for that URI"))
            .method_not_allowed_fallback(async || ApiError::new(405, 7001, "Method not available for that URI"))
            .layer(middleware::from_fn_with_state(self.clone(), guard::admit))
            .with_state(self.clone())
    }

    pub fn snapshot(&self) -> Snapshot {
        let account = self.account();
        let live = account.tunnels.iter().filter(|tunnel| tunnel.is_live());
        Snapshot {
            tunnels: live.map(tunnels::Tunnel::snapshot).collect(),
            records: account.records.clone(),
            apps: account.access.apps.clone(),
            policies: account.access.policies.clone(),
        }
    }

    /// Replaces all that the account has. The tunnels get new secrets, and have no connections.
    pub fn restore(&self, Snapshot { tunnels, records, apps, policies }: Snapshot) {
        let mut account = self.account();
        account.tunnels = tunnels.into_iter().map(tunnels::Tunnel::restore).collect();
        account.records = records;
        account.access.apps = apps;
        account.access.policies = policies;
        account.access.sessions.clear();
    }

    pub fn settings(&self) -> Settings {
        self.account().settings.clone()
    }

    pub fn configure(&self, settings: Settings) {
        let mut account = self.account();
        if account.settings.rate_limit != settings.rate_limit {
            account.limiter = limiter::Limiter::default();
        }
        account.settings = settings;
    }

    /// `None` if there is no such tunnel.
    pub fn set_phantom(&self, tunnel_id: &str, phantom: Option<Phantom>) -> Option<()> {
        self.account().live_tunnel(tunnel_id).ok()?.set_phantom(phantom);
        Some(())
    }

    fn account(&self) -> MutexGuard<'_, Account> {
        self.0.lock()
    }
}

/// Whether a request is the operator's kind, and not the edge's or a test's own.
pub(crate) fn is_api_call(request: &Request) -> bool {
    !request.uri().path().starts_with("/edge/") && !guard::is_from_dashboard(request.headers())
}

fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Micros, true)
}
