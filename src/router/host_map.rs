//! A map whose keys are hostnames, wildcards or "any host", and whose lookups find the most specific key first.

use std::collections::HashMap;

use crate::resource::Hostname;

/// A wildcard is kept without its asterisk, so a lookup needs only slices of the host. The empty key stands for any
/// host.
pub struct HostMap<T>(HashMap<Box<str>, T>);

impl<T> Default for HostMap<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> HostMap<T> {
    pub fn with_capacity(capacity: usize) -> Self {
        Self(HashMap::with_capacity(capacity))
    }

    /// The value for a hostname, inserted if it is missing. A `name` of None stands for any host.
    pub fn entry(&mut self, name: Option<&Hostname>, new: impl FnOnce() -> T) -> &mut T {
        let key = name.map_or("", |name| name.as_str().trim_start_matches('*'));
        self.0.entry(key.into()).or_insert_with(new)
    }

    /// The values that match a host, the most specific first. `host` must not begin with a dot.
    pub fn matching<'a>(&'a self, host: &str) -> impl Iterator<Item = &'a T> + Clone {
        let wildcards = host.match_indices('.').map(|(dot, _)| &host[dot..]);
        [host].into_iter().chain(wildcards).chain([""]).filter_map(|key| self.0.get(key))
    }

    /// Whether a host has a value of its own, and not only a wildcard's.
    pub fn has(&self, host: &str) -> bool {
        self.0.contains_key(host)
    }

    /// The value of the most specific key that matches a host.
    pub fn best(&self, host: &str) -> Option<&T> {
        self.matching(host).next()
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.values_mut()
    }
}
