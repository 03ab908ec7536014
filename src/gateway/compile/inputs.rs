//! What compiling may look at.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use crate::{
    controller::{Config, Standings},
    gateway::{
        api::Gateway,
        cache::{Cache, Source},
    },
    resource::{Hostname, HostnameStatus, RouterHostname, Tunnel},
    sidecar::{Key, Service},
    table::Host,
};

pub struct Inputs<'a> {
    pub config: &'a Config,
    pub cache: &'a Cache,
    pub gateway: &'a Arc<Gateway>,
    pub tunnel: Option<&'a Tunnel>,
    /// Of the last table, which is the record of which namespace has which hostname.
    pub hosts: &'a BTreeMap<Hostname, Host>,
    /// The ledger's last answer.
    pub standings: &'a Standings,
    /// What has been looked up. If a file among them is not in the cache, the draft is void.
    pub sources: RefCell<HashSet<Source>>,
}

impl<'a> Inputs<'a> {
    pub fn has_cluster_address(&self) -> bool {
        let Key { namespace, name } = &self.gateway.meta.key;
        self.config.settings.gateway_cluster_addresses.has(namespace, name)
    }

    pub fn was_public(&self, name: &Hostname) -> bool {
        self.hosts.get(name).is_some_and(|host| host.is_public)
    }

    /// What the Tunnel has been asked to make a record for.
    pub fn last_recorded(&self) -> BTreeMap<&'a Hostname, &'a RouterHostname> {
        let last = self.tunnel.and_then(|tunnel| tunnel.spec.router.as_ref()).into_iter().flat_map(|it| &it.hostnames);
        last.map(|entry| (&entry.name, entry)).collect()
    }

    pub fn told(&self, name: &Hostname) -> Option<&'a HostnameStatus> {
        self.tunnel?.state().hostname(name)
    }

    pub fn service(&self, key: &Key) -> Option<&'a Service> {
        self.sources.borrow_mut().insert(Source::Service(key.clone()));
        self.cache.services.get(key).map(|service| &**service)
    }

    pub fn file(&self, source: Source, name: &str) -> Option<&'a Arc<str>> {
        let file = self.cache.files.get(&source).and_then(|files| files.get(name));
        self.sources.borrow_mut().insert(source);
        file
    }
}
