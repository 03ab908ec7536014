//! The ids of Cloudflare accounts, zones and tunnels.

use std::{fmt, str::FromStr};

use serde::Deserialize;

const CNAME_SUFFIX: &str = ".cfargotunnel.com";

/// The id of an account or a zone: 32 hex digits.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
pub struct Id(String);

#[derive(Debug, thiserror::Error)]
#[error("expected the 32 hex digits that Cloudflare's dashboard shows on the domain's Overview page")]
pub struct InvalidId;

impl Id {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Id {
    type Err = InvalidId;

    fn from_str(text: &str) -> Result<Self, InvalidId> {
        let valid = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if valid { Ok(Self(text.to_ascii_lowercase())) } else { Err(InvalidId) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct TunnelId(String);

impl TunnelId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What a CNAME points at to reach this tunnel.
    pub fn cname_target(&self) -> String {
        format!("{self}{CNAME_SUFFIX}")
    }

    pub(super) fn is_cname_target(&self, target: &str) -> bool {
        let parts = target.split_at_checked(self.0.len());
        parts.is_some_and(|(id, rest)| id.eq_ignore_ascii_case(&self.0) && rest.eq_ignore_ascii_case(CNAME_SUFFIX))
    }

    pub(super) fn from_cname_target(target: &str) -> Option<Self> {
        let id = uuid::Uuid::try_parse(target.to_ascii_lowercase().strip_suffix(CNAME_SUFFIX)?).ok()?;
        Some(Self(id.to_string()))
    }
}

impl From<String> for TunnelId {
    fn from(id: String) -> Self {
        Self(id)
    }
}

impl fmt::Display for TunnelId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
