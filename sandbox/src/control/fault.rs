//! Which calls go wrong, and how.

use serde::{Deserialize, Serialize};

use super::Target;

pub type FaultId = u64;

/// A rule that makes matching calls go wrong. The oldest one that is due takes a call.
///
/// ```
/// use sandbox::{Effect, Fault};
///
/// Fault::cloudflare(Effect::status(503)).method("POST").path("/dns_records$").times(2);
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    pub target: Target,
    pub effect: Effect,
    pub method: Option<String>,
    #[serde(default)]
    pub writes_only: bool,
    /// An unanchored regular expression for the path, without its query.
    pub path: Option<String>,
    /// A substring of the request's body.
    pub body: Option<String>,
    /// How many matching calls pass first.
    #[serde(default)]
    pub skip: u64,
    /// How many calls it takes; `None` is for ever.
    pub times: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    /// Refuses the call in the API's own error format. `code` is Cloudflare's error code.
    Status { status: u16, code: Option<u32>, retry_after: Option<u32> },
    /// Refuses the call with a page, as a proxy in front of the API would.
    Html { status: u16, retry_after: Option<u32> },
    /// Never answers, and the call has no effect.
    Hang,
    /// The call takes effect late, even if the caller has given up.
    Delay { ms: u64 },
    /// The call takes effect, and the connection is cut.
    LoseReply,
    /// Kills the operator, and the call has no effect.
    CrashBefore,
    /// The call takes effect, and the operator is killed before the reply.
    CrashAfter,
}

impl Effect {
    pub fn status(status: u16) -> Self {
        Self::Status { status, code: None, retry_after: None }
    }

    /// An HTTP status with one of Cloudflare's error codes.
    pub fn error(status: u16, code: u32) -> Self {
        Self::Status { status, code: Some(code), retry_after: None }
    }

    pub fn html(status: u16) -> Self {
        Self::Html { status, retry_after: None }
    }

    /// 429, with a Retry-After header.
    pub fn throttled(seconds: u32) -> Self {
        Self::Status { status: 429, code: Some(971), retry_after: Some(seconds) }
    }
}

impl Fault {
    /// Takes every call to Cloudflare, until narrowed.
    pub fn cloudflare(effect: Effect) -> Self {
        Self::new(Target::Cloudflare, effect)
    }

    /// Takes every call from a pod to the API server, until narrowed.
    pub fn kubernetes(effect: Effect) -> Self {
        Self::new(Target::Kubernetes, effect)
    }

    pub fn new(target: Target, effect: Effect) -> Self {
        Self { target, effect, method: None, writes_only: false, path: None, body: None, skip: 0, times: None }
    }

    pub fn method(self, method: impl Into<String>) -> Self {
        Self { method: Some(method.into()), ..self }
    }

    pub fn writes_only(self) -> Self {
        Self { writes_only: true, ..self }
    }

    pub fn path(self, regex: impl Into<String>) -> Self {
        Self { path: Some(regex.into()), ..self }
    }

    pub fn body(self, substring: impl Into<String>) -> Self {
        Self { body: Some(substring.into()), ..self }
    }

    pub fn skip(self, skip: u64) -> Self {
        Self { skip, ..self }
    }

    pub fn times(self, times: u64) -> Self {
        Self { times: Some(times), ..self }
    }
}
