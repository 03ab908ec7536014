//! Listings, whose pages may shift while they are read.

use std::collections::BTreeMap;

use reqwest::RequestBuilder;
use serde::de::DeserializeOwned;

use super::{Error, Result, Session, error::Cause};

/// How often a listing is read again to find what shifting pages hid.
const MAX_PASSES: usize = 10;
const MAX_CALLS: usize = 250;

#[derive(Debug)]
pub struct Listing<T> {
    pub items: Vec<T>,
    /// Set if the pages kept shifting. What is listed exists, but what is not may exist too.
    pub gap: Option<Error>,
}

impl Session<'_> {
    /// Reads pages until it has seen as many different items as Cloudflare says there are.
    pub(super) async fn list<T: DeserializeOwned>(
        &self,
        operation: &'static str,
        per_page: usize,
        id: fn(&T) -> &str,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<Listing<T>> {
        let mut seen: BTreeMap<String, T> = BTreeMap::new();
        let (mut pass, mut page, mut read) = (1, 1, 0);
        let mut complete = false;
        for _ in 0..MAX_CALLS {
            let request = request().query(&[("page", page), ("per_page", per_page)]);
            let reply = self.exchange::<Vec<T>>(operation, request).await?;
            let total = reply.result_info.and_then(|info| info.total_count);
            let count = reply.result.len();
            seen.extend(reply.result.into_iter().map(|item| (id(&item).to_owned(), item)));
            (page, read) = (page + 1, read + count);

            complete = total.map_or(count < per_page, |total| seen.len() >= total);
            if count == 0 || total.is_some_and(|total| read >= total) {
                (pass, page, read) = (pass + 1, 1, 0);
            }
            if complete || pass > MAX_PASSES {
                break;
            }
        }
        let gap = (!complete).then_some(Error { operation, cause: Cause::Incomplete });
        Ok(Listing { items: seen.into_values().collect(), gap })
    }
}
