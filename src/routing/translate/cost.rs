//! How much of a table a route takes.

use std::sync::OnceLock;

use crate::table::{Route, Rule};

/// Matches, each counted once for each hostname and listener of its route; regular expressions; bytes of JSON.
pub type Amounts = [usize; 3];

/// For a hostname's entry, beside its name.
const HOST_BYTES: usize = 100;

#[derive(Clone, Default)]
pub struct Cost {
    pub amounts: Amounts,
    /// Compressed by itself, which is more than it takes among other routes.
    pub packed_bytes: OnceLock<usize>,
}

impl Cost {
    pub fn of(route: &Route) -> Self {
        let names = route.attachments.iter().flat_map(|(_, name)| name);
        let bytes = serde_json::to_vec(route).map_or(0, |json| json.len())
            + names.map(|name| name.as_str().len() + HOST_BYTES).sum::<usize>();
        let patterns = route.rules.iter().map(Rule::patterns).sum();
        Self {
            amounts: [route.attachments.len() * route.matches().count(), patterns, bytes],
            packed_bytes: OnceLock::new(),
        }
    }
}
