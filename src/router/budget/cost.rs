//! The most memory that a route, a connection or a request takes in the router. No I/O.
//!
//! A request's cost holds because of [pacing](super::pacing). The kernel's buffers for sockets are not counted.

use std::collections::HashSet;

use http::request::Parts;

use crate::{
    forward::STREAM_WINDOW,
    router::rate_limit::MAX_VISITORS,
    table::{Destination, Filter, Rule, Table},
};

const KIB: usize = 1 << 10;
/// The program, and its Kubernetes clients.
const PROCESS: usize = 20 << 20;
/// A route with its backend and a few pods, and its next version while tables are swapped.
const ROUTE: usize = 8 * KIB;
const PATTERN: usize = 32 * KIB;
/// The counts of a namespace that has a rate limit.
const RATE_LIMITER: usize = MAX_VISITORS * 160;
/// A connection from a caller or to a backend, with no request on it.
pub const CONNECTION: usize = 24 * KIB;
/// The frames of a body that the other side does not read.
pub const BODY: usize = 48 * KIB;
/// A longer head makes the connection's buffers grow.
const USUAL_HEAD: usize = 4 * KIB;
/// The buffer that a head is read into, a copy, and the buffer that it is written from.
const COPIES_OF_HEAD: usize = 4;
const HEADER: usize = 100;
const TLS: usize = 96 * KIB;

pub fn of_request(head: &Parts, has_body: bool, to: Option<&Destination>) -> usize {
    let headers = head.headers.iter().map(|(name, value)| HEADER + name.as_str().len() + value.len());
    let head_bytes = headers.sum::<usize>() + head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let long_head = head_bytes.saturating_sub(USUAL_HEAD) * COPIES_OF_HEAD;

    let directions = if has_body { 2 } else { 1 };
    let window = if to.is_some_and(|to| to.is_http2) { STREAM_WINDOW as usize } else { 0 };
    let tls = if to.is_some_and(|to| to.tls.is_some() && !to.is_http2) { TLS } else { 0 };
    CONNECTION + long_head + directions * (BODY + window) + tls
}

/// A fifth of the memory that the table leaves is kept for idle connections, and for the allocator's slack.
pub fn room_for_requests(memory_limit: usize, table: &Table) -> usize {
    let patterns: usize = table.routes.iter().flat_map(|route| route.rules.iter()).map(Rule::patterns).sum();
    let has_rate_limit = |rule: &Rule| rule.filters.iter().any(|filter| matches!(filter, Filter::RateLimit(_)));
    let limited = table.routes.iter().filter(|route| route.rules.iter().any(has_rate_limit));
    let rate_limiters = limited.map(|route| &route.namespace).collect::<HashSet<_>>().len();
    let taken = PROCESS + table.routes.len() * ROUTE + patterns * PATTERN + rate_limiters * RATE_LIMITER;
    let left = memory_limit.saturating_sub(taken);
    // A router with too low a limit must still serve.
    (left / 5 * 4).max(memory_limit / 8)
}

pub fn max_idle_connections(room_for_requests: usize) -> usize {
    room_for_requests / 8 / CONNECTION
}
