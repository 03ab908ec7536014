//! Purges hostnames from the edge's cache. Purges that arrive together share one call.

use std::time::Duration;

use reqwest::Method;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::time::Instant;

use super::{Error, Id, Recovery, Result, Session, client::PURGE, error::Cause};
use crate::resource::Hostname;

const MAX_HOSTNAMES_PER_CALL: usize = 100;
/// A token that lacks the permission costs one call in this time, however many hostnames wait.
const REFUSAL_LASTS: Duration = Duration::from_secs(20);

impl Session<'_> {
    pub async fn purge(&self, zone: &Id, name: &Hostname) -> Result<()> {
        let purge_all = |names: Vec<Hostname>| async move {
            let mut results = Vec::new();
            for names in names.chunks(MAX_HOSTNAMES_PER_CALL) {
                results.extend(vec![self.purge_together(zone, names).await; names.len()]);
            }
            results
        };
        let result = self.client.purges.submit(zone, name.clone(), purge_all).await;
        result.unwrap_or(Err(Error { operation: PURGE, cause: Cause::NotLeading }))
    }

    async fn purge_together(&self, zone: &Id, names: &[Hostname]) -> Result<()> {
        let refusals = &self.client.purge_refusals;
        let standing = refusals.lock().get(zone).filter(|(_, until)| Instant::now() < *until).cloned();
        if let Some((mut error, until)) = standing {
            if let Cause::PurgeLimited(pause) = &mut error.cause {
                *pause = until - Instant::now();
            }
            return Err(error);
        }

        let request =
            self.request(Method::POST, &["zones", zone.as_str(), "purge_cache"]).json(&json!({"hosts": names}));
        let Err(error) = self.for_batch().call::<IgnoredAny>(PURGE, request).await else { return Ok(()) };
        let pause = match error.recovery() {
            Recovery::Wait(pause) => pause,
            Recovery::FixToken => REFUSAL_LASTS,
            Recovery::Retry | Recovery::GiveUp => Duration::ZERO,
        };
        refusals.lock().insert(zone.clone(), (error.clone(), Instant::now() + pause));
        Err(error)
    }
}
