//! The errors of calls to Cloudflare, classified by how a caller can recover.

use std::time::Duration;

use reqwest::StatusCode;

/// Cloudflare's codes for the refusals that callers act on.
pub(super) mod code {
    /// Some endpoints give these with status 400.
    pub const BAD_CREDENTIALS: [u32; 5] = [6003, 9106, 9109, 10000, LOCKED_OUT];
    pub const LOCKED_OUT: u32 = 10502;
    pub const ACCESS_NOT_ENABLED: u32 = 9999;
    pub const NO_SUCH_ROUTE: u32 = 7003;
    pub const TUNNEL_NAME_TAKEN: u32 = 1013;
    pub const TUNNEL_CONNECTED: u32 = 1022;
    pub const APP_EXISTS: u32 = 11010;
    pub const NO_SUCH_RECORD: u32 = 81044;
    pub const RECORD_CLASHES: [u32; 6] = [81053, 81054, 81056, 81057, 81058, 81062];
    pub const ZONE_FULL: u32 = 81045;
}

/// A failed call. Repeats of one failure have the same text, so the text can go in a status without churning it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot {operation}: {cause}")]
pub struct Error {
    pub(super) operation: &'static str,
    pub(super) cause: Cause,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("Cloudflare answered {} with error {code}: {message}", status.as_u16())]
    Refused { status: StatusCode, code: u32, message: String },
    #[error("Cloudflare's rate limit was reached, so every call is paused")]
    RateLimited(Duration),
    #[error("Cloudflare's limit on purges was reached")]
    PurgeLimited(Duration),
    #[error("Cloudflare leaves the tunnel locally managed")]
    StillLocal,
    #[error("waiting for a turn in the operator's share of Cloudflare's rate limit")]
    OverBudget,
    #[error("no answer from Cloudflare: {0}")]
    Unreachable(String),
    #[error("the answer ({}) is not one from Cloudflare's API", .0.as_u16())]
    Unreadable(StatusCode),
    #[error("the listing kept changing while it was read")]
    Incomplete,
    #[error("this replica is no longer the leader")]
    NotLeading,
}

/// What a caller should do after an error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recovery {
    /// A transient fault. The call may have taken effect.
    Retry,
    /// The call had no effect, and may be made again after this long.
    Wait(Duration),
    /// Someone must replace the API token or give it a permission.
    FixToken,
    /// The same call would be refused again.
    GiveUp,
}

impl Error {
    pub fn recovery(&self) -> Recovery {
        match self.cause {
            Cause::RateLimited(pause) | Cause::PurgeLimited(pause) => Recovery::Wait(pause),
            Cause::StillLocal => Recovery::GiveUp,
            Cause::OverBudget => Recovery::Wait(Duration::ZERO),
            Cause::Refused { status, code, .. } => match status.as_u16() {
                401 | 403 => Recovery::FixToken,
                _ if code::BAD_CREDENTIALS.contains(&code) => Recovery::FixToken,
                // These depend on Cloudflare's current state, which may have changed by the next attempt.
                404 | 408 | 409 => Recovery::Retry,
                400..500 => Recovery::GiveUp,
                _ => Recovery::Retry,
            },
            _ => Recovery::Retry,
        }
    }

    /// Whether the same call would fail again until someone acts.
    pub fn is_permanent(&self) -> bool {
        matches!(self.recovery(), Recovery::FixToken | Recovery::GiveUp)
    }

    /// Whether the call may still be in flight, and take effect after later calls.
    pub fn may_land_late(&self) -> bool {
        match self.cause {
            Cause::Unreachable(_) => true,
            // A gateway's timeouts.
            Cause::Refused { status, .. } | Cause::Unreadable(status) => matches!(status.as_u16(), 504 | 524),
            _ => false,
        }
    }

    pub fn is_unauthorized(&self) -> bool {
        self.recovery() == Recovery::FixToken
    }

    /// Whether Cloudflare itself said that the resource does not exist. A proxy's 404 proves nothing.
    pub fn is_gone(&self) -> bool {
        self.refusal().is_some_and(|(status, code)| {
            code == code::NO_SUCH_RECORD || (status == StatusCode::NOT_FOUND && code != code::NO_SUCH_ROUTE)
        })
    }

    pub fn is_name_taken(&self) -> bool {
        self.refusal().is_some_and(|(_, code)| {
            matches!(code, code::TUNNEL_NAME_TAKEN | code::APP_EXISTS) || code::RECORD_CLASHES.contains(&code)
        })
    }

    /// Whether the account has no Zero Trust organization.
    pub fn lacks_organization(&self) -> bool {
        self.refusal() == Some((StatusCode::FORBIDDEN, code::ACCESS_NOT_ENABLED))
    }

    pub fn is_zone_full(&self) -> bool {
        self.refusal().is_some_and(|(_, code)| code == code::ZONE_FULL)
    }

    /// Whether a tunnel's deletion was refused because connectors are still connected.
    pub fn has_connections(&self) -> bool {
        self.refusal().is_some_and(|(status, code)| code == code::TUNNEL_CONNECTED || status == StatusCode::CONFLICT)
    }

    fn refusal(&self) -> Option<(StatusCode, u32)> {
        match self.cause {
            Cause::Refused { status, code, .. } => Some((status, code)),
            _ => None,
        }
    }
}

/// For the controller's simulation, which has no client.
#[cfg(test)]
impl Error {
    pub fn refused(status: u16, code: u32) -> Self {
        let status = StatusCode::from_u16(status).unwrap();
        Self { operation: "call", cause: Cause::Refused { status, code, message: String::new() } }
    }

    pub fn timed_out() -> Self {
        Self { operation: "call", cause: Cause::Unreachable("the call timed out".into()) }
    }

    pub fn rate_limited(pause: Duration) -> Self {
        Self { operation: "call", cause: Cause::RateLimited(pause) }
    }

    pub fn incomplete() -> Self {
        Self { operation: "list", cause: Cause::Incomplete }
    }
}

/// For deletions: a resource that is already gone counts as deleted.
pub(super) fn ignore_not_found<T>(result: Result<T, Error>) -> Result<(), Error> {
    match result {
        Err(error) if !error.is_gone() => Err(error),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_are_sorted_by_what_helps() {
        assert_eq!(Error::refused(403, 10000).recovery(), Recovery::FixToken);
        assert_eq!(Error::refused(400, 6003).recovery(), Recovery::FixToken);
        assert_eq!(Error::refused(400, 9106).recovery(), Recovery::FixToken);
        assert_eq!(Error::refused(400, 81045).recovery(), Recovery::GiveUp);
        assert_eq!(Error::refused(404, 1055).recovery(), Recovery::Retry);
        assert_eq!(Error::refused(503, 0).recovery(), Recovery::Retry);
    }

    #[test]
    fn only_cloudflare_can_say_that_something_is_gone() {
        assert!(Error::refused(404, 81044).is_gone());
        assert!(Error::refused(400, 81044).is_gone());
        assert!(!Error::refused(404, 7003).is_gone());
        assert!(!Error { operation: "test", cause: Cause::Unreadable(StatusCode::NOT_FOUND) }.is_gone());
    }
}
