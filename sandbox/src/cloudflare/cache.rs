//! `/zones/{zone}/purge_cache`, by hostname.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use axum::{
    Router,
    extract::{Path, State},
    http::header::RETRY_AFTER,
    response::{IntoResponse, Response},
    routing::post,
};
use serde::Deserialize;
use serde_json::json;

use super::{
    Cloudflare,
    envelope::{ApiError, Body, success},
    zones::Zone,
};
use crate::RateLimit;

const MOST_HOSTS: usize = 100;
/// A free account's bucket of calls.
const BUCKET: u32 = 25;
const REFILL: Duration = Duration::from_secs(12);

#[derive(Default)]
pub struct Cache {
    purges: BTreeMap<String, u64>,
    bucket_full_at: Option<Instant>,
}

impl Cache {
    pub fn purges_of(&self, hostname: &str) -> u64 {
        self.purges.get(hostname).copied().unwrap_or_default()
    }

    /// Takes one call from the bucket, or says how long it stays empty.
    fn take_turn(&mut self, now: Instant) -> Result<(), Duration> {
        let full_at = self.bucket_full_at.unwrap_or(now).max(now) + REFILL;
        match (full_at - now).checked_sub(REFILL * BUCKET).filter(|wait| !wait.is_zero()) {
            Some(wait) => Err(wait),
            None => {
                self.bucket_full_at = Some(full_at);
                Ok(())
            }
        }
    }
}

#[derive(Deserialize)]
struct Purge {
    hosts: Vec<String>,
}

pub fn routes() -> Router<Cloudflare> {
    Router::new().route("/zones/{zone}/purge_cache", post(purge))
}

async fn purge(
    State(cloudflare): State<Cloudflare>,
    Path(id): Path<String>,
    Body(purge): Body<Purge>,
) -> Result<Response, ApiError> {
    let (zone, mut account) = (Zone::find(&id)?, cloudflare.account());
    if !account.settings.purge_permission {
        return Err(ApiError::forbidden());
    }
    let is_in_zone = |host: &String| !host.contains(['*', '/']) && Zone::of(host).is_some_and(|own| own.id == zone.id);
    if !(1..=MOST_HOSTS).contains(&purge.hosts.len()) || !purge.hosts.iter().all(is_in_zone) {
        return Err(ApiError::new(400, 1012, "A purge takes 1 to 100 full hostnames of the zone"));
    }
    let is_limited = account.settings.rate_limit.is_some_and(|limit| limit != RateLimit::RAISED);
    if is_limited && let Err(wait) = account.cache.take_turn(Instant::now()) {
        let error = ApiError::new(429, 1134, "Unable to purge, rate limit reached");
        return Ok(([(RETRY_AFTER, wait.as_secs() + 1)], error).into_response());
    }
    for host in purge.hosts {
        *account.cache.purges.entry(host).or_default() += 1;
    }
    Ok(success(json!({"id": id})).into_response())
}
