//! What the leader remembers of one Tunnel between passes.

use tokio::time::Instant;

use super::{plan::Plan, remote::Belief, workload::Applied};
use crate::cloudflare;

#[derive(Default)]
pub struct Memo {
    pub belief: Belief,
    pub applied: Applied,
    pub setback: Option<Setback>,
    /// Passes in a row that Kubernetes refused or did not answer.
    pub stumbles: u32,
    /// When its records were gone and its connector began to drain.
    pub withdrawn_at: Option<Instant>,
    /// When its cleanup last failed for want of a working token.
    pub unauthorized_at: Option<Instant>,
    /// The revision of this leader's last write to it.
    pub written: u64,
}

/// A plan that Cloudflare did not wholly take. Until it is due again, passes that are woken for
/// other reasons make no call.
pub struct Setback {
    pub plan: Plan,
    pub error: Option<cloudflare::Error>,
    pub failures: u32,
    pub at: Instant,
    pub due: Instant,
}

impl Setback {
    pub fn is_due(&self, mended_at: Option<Instant>) -> bool {
        let unauthorized = self.error.as_ref().is_some_and(cloudflare::Error::is_unauthorized);
        Instant::now() >= self.due || (unauthorized && mended_at > Some(self.at))
    }
}
