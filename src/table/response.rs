//! What becomes of a backend's response: its URLs and cookies may be moved, and its errors replaced.

use serde::{Deserialize, Serialize};

use super::{HeaderEdit, Template};

/// For an app that does not know its public URL.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Relocation {
    /// Replaces the start of the URL in Location and Refresh.
    pub redirect: Option<Replacement>,
    /// Replaces the whole of a cookie's Domain.
    pub cookie_domain: Option<Replacement>,
    /// Replaces the start of a cookie's Path.
    pub cookie_path: Option<Replacement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    pub from: Template,
    pub to: Template,
}

/// A second backend, which answers in place of some errors, and takes the requests while the first has no pod.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ErrorPages {
    pub destination: usize,
    pub statuses: Vec<u16>,
    /// Whether only the router's own errors are replaced, and not the first backend's.
    pub spares_backend: bool,
    /// The headers that tell the second backend which route the request was for.
    pub edits: Vec<HeaderEdit>,
}
