//! A route's path and path type in a normal form, so that routes can be compared.

use super::{PathType, Route};

/// Equal for routes that match the same paths.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PathMatch {
    /// Decoded, as cloudflared matches it.
    pub path: String,
    pub kind: PathType,
}

impl PathMatch {
    pub fn new(path: &str, kind: PathType) -> Self {
        let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        let path = if kind == PathType::Prefix { path.trim_end_matches('/') } else { &path };
        Self { path: path.into(), kind }
    }

    /// Whether a path is `prefix`, or below it.
    pub fn is_within(path: &str, prefix: &str) -> bool {
        path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    pub fn of(route: &Route) -> Self {
        Self::new(route.path.as_deref().unwrap_or_default(), route.path_type.unwrap_or_default())
    }
}
