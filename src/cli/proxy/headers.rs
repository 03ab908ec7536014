//! The changes that the user has asked the plugin's proxy to make to requests and responses.

use http::{HeaderMap, HeaderName, HeaderValue};

/// The changes for one app.
#[derive(Clone, Default)]
pub struct Changes {
    /// Replaces the visitor's Host header. Other headers that name a host are then translated too, in both directions.
    pub host: Option<String>,
    pub request: HeaderChanges,
    pub response: HeaderChanges,
    pub forbids_caching: bool,
    pub buffers_uploads: bool,
    /// Whether the app gets its requests without the path at which it is published.
    pub strips_path: bool,
}

#[derive(Clone, Default)]
pub struct HeaderChanges {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<HeaderName>,
}

impl HeaderChanges {
    pub(super) fn apply(&self, headers: &mut HeaderMap) {
        for name in &self.remove {
            headers.remove(name);
        }
        // Old values go first, and new ones are appended, so that `set` may give one name several values.
        for (name, _) in &self.set {
            headers.remove(name);
        }
        for (name, value) in &self.set {
            headers.append(name, value.clone());
        }
    }
}
