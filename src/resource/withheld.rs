//! `spec.withheld`: paths that must not be served.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Hostname, Route};

/// Answers 503 for a path however it is spelled: in any case, and with any slashes, dots or parameters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub struct Withheld {
    /// A full hostname or a wildcard. It needs no route of its own.
    #[schemars(regex(pattern = r"^([*][.])?([a-z0-9]([a-z0-9-]*[a-z0-9])?[.])+[a-z0-9]([a-z0-9-]*[a-z0-9])?$"))]
    pub hostname: Hostname,
    /// Such as /admin.
    #[schemars(length(max = Route::MAX_PATH_LENGTH), regex(pattern = r"^/[^?#\s]*$"))]
    pub path: String,
    /// Prefix (the default) and Exact are as for a route, and give way to a route with a longer path.
    /// StartsWith takes every path that begins with these characters, whatever its route.
    #[serde(default)]
    pub path_type: WithheldType,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum WithheldType {
    #[default]
    Prefix,
    Exact,
    StartsWith,
}
