//! How much one visitor may ask of a route.

use std::num::NonZeroU32;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct RateLimit {
    pub per_second: Option<NonZeroU32>,
    pub per_minute: Option<NonZeroU32>,
    /// A visitor may be ahead of a rate by this many times its number of requests.
    pub burst_multiplier: u32,
    /// The limit on requests in progress, WebSockets included.
    pub concurrent: Option<NonZeroU32>,
    /// The visitors who have no limit.
    pub exempt: Vec<IpNet>,
}
