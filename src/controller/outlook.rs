//! What the survey leaves for the passes to read.

use tokio::time::Instant;

use crate::cloudflare::{self, ConnectorToken};

/// How one Tunnel looks.
pub enum Verdict {
    /// Cloudflare is as the status says. Only the first survey of a term says so.
    Confirmed,
    Drifted {
        token: Option<ConnectorToken>,
    },
}

/// How Cloudflare looks as a whole.
#[derive(Default)]
pub struct Outlook {
    /// Whether any survey of this term has succeeded.
    pub surveyed: bool,
    /// When a survey last showed that the token works, after it was replaced or had been refused.
    pub mended_at: Option<Instant>,
    /// Why the last survey failed.
    pub error: Option<cloudflare::Error>,
    /// Whether a Tunnel has used Access since the last survey.
    pub uses_access: bool,
}

impl Outlook {
    pub fn token_refusal(&self) -> Option<&cloudflare::Error> {
        self.error.as_ref().filter(|error| error.is_unauthorized())
    }
}
