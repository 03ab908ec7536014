//! Which paths a route takes, and how cloudflared is told so.

use crate::resource::{PathType, Route};

/// Equal for routes that match the same paths.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PathMatch {
    /// Decoded, as cloudflared matches it.
    pub path: String,
    pub kind: PathType,
}

impl PathMatch {
    pub fn of(route: &Route) -> Self {
        let (path, kind) = (route.path.as_deref().unwrap_or_default(), route.path_type.unwrap_or_default());
        let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        let path = if kind == PathType::Prefix { path.trim_end_matches('/') } else { &path };
        Self { path: path.into(), kind }
    }

    /// In Go's syntax. Empty matches everything.
    pub fn regex(&self) -> String {
        let escape = |c: char| r"\.+*?()|[]{}^$".contains(c).then_some('\\').into_iter().chain([c]);
        let literal: String = self.path.chars().flat_map(escape).collect();
        match self.kind {
            PathType::Prefix if literal.is_empty() => literal,
            PathType::Prefix => format!("^{literal}(/|$)"),
            PathType::Exact => format!("^{literal}$"),
        }
    }
}
