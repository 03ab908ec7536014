//! The limits of Cloudflare's edge, which no route can raise.

use super::{Fault, Scope};

/// On the Free and Pro plans.
const MAX_BODY_BYTES: u64 = 100 << 20;
/// How long the edge waits for the head of a response, except on the Enterprise plan.
const MAX_SILENCE_MS: u64 = 125_000;
const REASON: &str = "BeyondCloudflaresLimit";

/// `setting` is the name of the field or annotation that allows a request's body to be this long.
pub fn check_body(setting: &str, bytes: u64) -> Option<Fault> {
    let message =
        format!("{setting} allows more than Cloudflare may: on its Free and Pro plans, a body over 100 MB gets 413");
    (bytes > MAX_BODY_BYTES).then(|| Fault::new(Scope::Note, REASON, message))
}

/// `setting` is the name of the field or annotation that allows a backend to take this long.
pub fn check_timeout(setting: &str, milliseconds: u64) -> Option<Fault> {
    let message =
        format!("{setting} allows more than Cloudflare may: a backend that is silent for about 2 minutes gives 524");
    (milliseconds > MAX_SILENCE_MS).then(|| Fault::new(Scope::Note, REASON, message))
}
