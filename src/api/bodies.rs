//! Limits the memory that the bodies of known callers' requests take, on each replica.

use std::{collections::HashMap, time::Duration};

use axum::body::Body;
use hyper::body::Body as _;
use parking_lot::Mutex;

use super::{
    error::{Code, Result},
    input,
};
use crate::wire::Scope;

const MAX_BYTES: usize = 32 << 20;
const MAX_BYTES_OF_SCOPE: usize = 4 << 20;
/// A body this small is always read. The limit on connections bounds what those take.
const FREE_BYTES: usize = 8 << 10;

/// How many bytes each scope has reserved.
#[derive(Default)]
pub struct Bodies(Mutex<HashMap<Scope, usize>>);

/// The bytes are given back when this is dropped.
pub struct Reservation<'a> {
    bodies: &'a Bodies,
    scope: Scope,
    bytes: usize,
}

impl Bodies {
    /// Reserves as much as the body may come to.
    pub fn admit(&self, scope: Scope, body: Body) -> Result<(Body, Reservation<'_>)> {
        let longest = body.size_hint().upper().unwrap_or(u64::MAX).min(input::MAX_BODY_BYTES as u64) as usize;
        let bytes = if longest <= FREE_BYTES { 0 } else { longest };
        let mut reserved = self.0.lock();
        let refusal = if bytes + reserved.get(&scope).unwrap_or(&0) > MAX_BYTES_OF_SCOPE {
            Code::RateLimited.because(format!("the limit is {} MiB of requests at once", MAX_BYTES_OF_SCOPE >> 20))
        } else if bytes + reserved.values().sum::<usize>() > MAX_BYTES {
            Code::ServiceUnavailable.because("too many large requests are under way")
        } else {
            *reserved.entry(scope.clone()).or_default() += bytes;
            return Ok((body, Reservation { bodies: self, scope, bytes }));
        };
        input::discard(body);
        Err(refusal.retry_after(Duration::from_secs(1)))
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let mut reserved = self.bodies.0.lock();
        let left = reserved.remove(&self.scope).unwrap_or_default() - self.bytes;
        if left > 0 {
            reserved.insert(self.scope.clone(), left);
        }
    }
}
