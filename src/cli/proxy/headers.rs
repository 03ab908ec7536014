//! The changes to headers that the user has asked for.

use http::{HeaderMap, HeaderName, HeaderValue};

/// What the proxy does to the messages that it passes.
#[derive(Clone, Default)]
pub struct Changes {
    /// Replaces the visitor's Host header. The app is then known by this name, in both directions.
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
        self.remove.iter().chain(self.set.iter().map(|(name, _)| name)).for_each(|name| drop(headers.remove(name)));
        for (name, value) in &self.set {
            headers.append(name, value.clone());
        }
    }
}
