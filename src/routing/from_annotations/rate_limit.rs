//! Limits on one visitor's requests.

use std::num::NonZeroU32;

use super::{reader::Reader, values};
use crate::table::RateLimit;

const BURST_MULTIPLIER: u32 = 5;
const MAX_BURST_MULTIPLIER: u32 = 10_000;

pub fn read(reader: &mut Reader) -> Option<RateLimit> {
    // As in nginx, 0 means no limit.
    let [per_second, per_minute, concurrent] = ["limit-rps", "limit-rpm", "limit-connections"]
        .map(|name| reader.optional(name, values::number).and_then(NonZeroU32::new));
    per_second.or(per_minute).or(concurrent)?;
    let burst_multiplier = reader.optional("limit-burst-multiplier", values::number).unwrap_or(BURST_MULTIPLIER);
    let exempt = reader.optional("limit-allowlist", values::networks);
    let exempt = exempt.or_else(|| reader.optional("limit-whitelist", values::networks));
    Some(RateLimit {
        per_second,
        per_minute,
        burst_multiplier: burst_multiplier.min(MAX_BURST_MULTIPLIER),
        concurrent,
        exempt: exempt.unwrap_or_default(),
    })
}
