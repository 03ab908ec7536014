//! Cloudflare Access: applications, their policies, service tokens, and who is let in.

mod apps;
mod gate;
mod policies;
mod service_tokens;

use std::{
    collections::BTreeSet,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use axum::{Router, extract::State, routing::get};
use serde_json::json;

pub use self::gate::{Verdict, Visitor};
use super::{
    ApiError, Cloudflare,
    envelope::{Reply, success},
    listing::{Paging, Parameters},
};
use crate::{App, Policy};

const PAGING: Paging = Paging { default_size: 1000, sizes: 1..=1000, tells_total_pages: true };

#[derive(Default)]
pub struct Access {
    pub apps: Vec<App>,
    /// The reusable ones. An application holds a copy of each that it refers to.
    pub policies: Vec<Policy>,
    /// Who has logged in, as an application's id and an address.
    pub sessions: BTreeSet<(String, String)>,
    service_tokens: Vec<service_tokens::ServiceToken>,
}

pub fn routes() -> Router<Cloudflare> {
    let routes = Router::new().merge(apps::routes()).merge(policies::routes()).merge(service_tokens::routes());
    let routes = routes.route("/identity_providers", get(identity_providers)).route("/groups", get(groups));
    Router::new().nest("/accounts/{account}/access", routes.route("/organizations", get(organization)))
}

async fn organization(State(cloudflare): State<Cloudflare>) -> Reply {
    let settings = cloudflare.settings();
    success(
        json!({"name": "Sandbox", "auth_domain": settings.access_domain, "deny_unmatched_requests": settings.denies_unmatched}),
    )
}

async fn groups(State(cloudflare): State<Cloudflare>, query: Parameters) -> Reply {
    let settings = cloudflare.settings();
    let names = settings.groups.keys().filter(|name| !name.contains('/'));
    PAGING.page(names.map(|name| json!({"id": group_id(name), "name": name})).collect(), &query, &settings)
}

fn group_id(name: &str) -> String {
    uuid::Uuid::from_u64_pair(0, BuildHasherDefault::<DefaultHasher>::new().hash_one(name)).to_string()
}

async fn identity_providers(State(cloudflare): State<Cloudflare>, query: Parameters) -> Reply {
    let settings = cloudflare.settings();
    let providers = settings.login_methods.iter().map(|kind| json!({"id": kind, "name": "", "type": kind}));
    PAGING.page(providers.collect(), &query, &settings)
}

fn invalid(why: impl std::fmt::Display) -> ApiError {
    ApiError::new(400, 12130, format!("access.api.error.invalid_request: {why}"))
}

fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

fn random_hex<const BYTES: usize>() -> String {
    rand::random::<[u8; BYTES]>().iter().map(|byte| format!("{byte:02x}")).collect()
}
