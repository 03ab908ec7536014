//! Reads paginated listings. Items move between pages when others are created or deleted, so a listing may take
//! several passes.

use std::collections::BTreeMap;

use reqwest::RequestBuilder;
use serde::de::DeserializeOwned;

use super::{Error, Result, Session, error::Cause};

/// The most times that a listing is read to find the items that shifting pages hid.
const MAX_PASSES: usize = 10;
const MAX_CALLS: usize = 250;
pub(super) const ACCESS_PER_PAGE: usize = 1000;

#[derive(Debug)]
pub struct Listing<T> {
    pub items: Vec<T>,
    /// Set if the pages kept shifting. The listed items exist, but others may be missing from the list.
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
        let mut pager = Pager::new(per_page);
        for _ in 0..MAX_CALLS {
            let request = request().query(&[("page", pager.page), ("per_page", per_page)]);
            let reply = self.exchange::<Vec<T>>(operation, request).await?;
            let total = reply.total_count;
            pager.add_page(reply.result.into_iter().map(|item| (id(&item).to_owned(), item)).collect(), total);
            if pager.is_complete || pager.pass > MAX_PASSES {
                break;
            }
        }
        let gap = (!pager.is_complete).then_some(Error { operation, cause: Cause::Incomplete });
        Ok(Listing { items: pager.seen.into_values().collect(), gap })
    }
}

/// Collects a listing's items, and decides which page to read next.
struct Pager<T> {
    per_page: usize,
    /// The items of all passes, by id.
    seen: BTreeMap<String, T>,
    total: Option<usize>,
    pass: usize,
    /// The page to read next.
    page: usize,
    /// How many items this pass has returned, repeats included.
    items_in_pass: usize,
    is_complete: bool,
}

impl<T> Pager<T> {
    fn new(per_page: usize) -> Self {
        Self { per_page, seen: BTreeMap::new(), total: None, pass: 1, page: 1, items_in_pass: 0, is_complete: false }
    }

    fn add_page(&mut self, items: Vec<(String, T)>, total: Option<usize>) {
        // An item that was seen and then deleted would be counted in place of one that was missed.
        let has_shrunk = total.is_some() && total < self.total;
        if has_shrunk {
            self.seen.clear();
        }
        let count = items.len();
        self.seen.extend(items);
        self.total = total;
        self.page += 1;
        self.items_in_pass += count;
        self.is_complete = match total {
            Some(total) => self.seen.len() >= total,
            None => count < self.per_page,
        };
        if has_shrunk || count == 0 || total.is_some_and(|total| self.items_in_pass >= total) {
            self.pass += 1;
            self.page = 1;
            self.items_in_pass = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deletion_between_pages_hides_no_other_item() {
        let (mut pager, page) = (Pager::new(2), |ids: &str| ids.chars().map(|id| (id.to_string(), ())).collect());
        pager.add_page(page("ab"), Some(4));
        // With a gone, c has moved up to the first page.
        pager.add_page(page("d"), Some(3));
        assert_eq!((pager.is_complete, pager.page), (false, 1));
        pager.add_page(page("bc"), Some(3));
        assert!(pager.is_complete && pager.seen.keys().eq(["b", "c", "d"]));
    }
}
