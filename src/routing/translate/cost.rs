//! How much of a table a route takes.

use std::{ops::Add, sync::OnceLock};

use crate::table::{Route, Rule};

/// What the table's entry for a hostname takes, beside the name itself.
const HOST_BYTES: usize = 100;

#[derive(Clone, Copy, Default)]
pub struct Amounts {
    /// A match counts once for each hostname and listener of its route.
    pub matches: usize,
    /// Regular expressions.
    pub patterns: usize,
    pub json_bytes: usize,
}

impl Amounts {
    /// How much each amount exceeds that of `other`.
    pub fn beyond(self, other: Self) -> Self {
        Self {
            matches: self.matches.saturating_sub(other.matches),
            patterns: self.patterns.saturating_sub(other.patterns),
            json_bytes: self.json_bytes.saturating_sub(other.json_bytes),
        }
    }
}

impl Add for Amounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            matches: self.matches + other.matches,
            patterns: self.patterns + other.patterns,
            json_bytes: self.json_bytes + other.json_bytes,
        }
    }
}

#[derive(Clone, Default)]
pub struct Cost {
    pub amounts: Amounts,
    /// The route's size when compressed alone, which is more than it takes among other routes.
    pub packed_bytes: OnceLock<usize>,
}

impl Cost {
    pub fn of(route: &Route) -> Self {
        let names = route.attachments.iter().flat_map(|(_, name)| name);
        let host_bytes: usize = names.map(|name| name.as_str().len() + HOST_BYTES).sum();
        let amounts = Amounts {
            matches: route.attachments.len() * route.matches().count(),
            patterns: route.rules.iter().map(Rule::patterns).sum(),
            json_bytes: serde_json::to_vec(route).map_or(0, |json| json.len()) + host_bytes,
        };
        Self { amounts, packed_bytes: OnceLock::new() }
    }
}
