//! Everything that a translation may read. Each lookup is noted, so that a change of it starts another translation.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    sync::Arc,
};

use chrono::{DateTime, Utc};

use crate::{
    controller::{ClaimResults, Config},
    resource::{Hostname, HostnameStatus, RouterHostname, Tunnel},
    routing::{
        model::{FileId, Files, Key, Login, ObjectId, Parent, Route, Service},
        resources::{Dependency, Labels, Resources},
    },
    table::Table,
};

pub struct Inputs<'a> {
    pub config: &'a Config,
    /// The admin's, by the domain that has each. None stands for the whole install.
    pub default_logins: BTreeMap<Option<&'a Hostname>, Login>,
    pub resources: &'a Resources,
    pub parent: &'a Parent,
    /// Oldest first.
    pub routes: &'a [Arc<Route>],
    /// The parent's Tunnel, once it has one.
    pub tunnel: Option<&'a Tunnel>,
    pub previous: Previous<'a>,
    /// The ledger's last answer.
    pub claims: &'a ClaimResults,
    pub may_wait_for_claims: bool,
    pub now: DateTime<Utc>,
    /// The lookups so far.
    pub reads: RefCell<Vec<Dependency>>,
    pub has_unread_file: Cell<bool>,
}

/// The results of the last translation.
#[derive(Clone, Copy)]
pub struct Previous<'a> {
    /// The table is also the record of which namespace holds which hostname.
    pub table: &'a Table,
    pub stored_bytes: usize,
    /// Since when no route has asked for each of these hostnames.
    pub departed_since: &'a BTreeMap<Hostname, DateTime<Utc>>,
}

impl<'a> Inputs<'a> {
    pub fn was_public(&self, name: &Hostname) -> bool {
        self.previous.table.hosts.get(name).is_some_and(|host| host.is_public)
    }

    pub fn default_logins(config: &'a Config) -> BTreeMap<Option<&'a Hostname>, Login> {
        let of_domains = config.domain_logins.iter().map(|(domain, login)| (Some(domain), login.access()));
        let all = of_domains.chain([(None, config.settings.default_access())]);
        all.filter_map(|(domain, access)| Some((domain, Login::of(access?)))).collect()
    }

    /// The login that a hostname has if no route gives it one.
    pub fn outer_login(&self, name: &Hostname) -> Option<&Login> {
        self.parent.login.as_ref().or_else(|| self.default_logins.get(&self.config.login_policy(name).domain))
    }

    /// The hostnames in the Tunnel's `spec.router`.
    pub fn last_recorded(&self) -> BTreeMap<&'a Hostname, &'a RouterHostname> {
        let entries = self.tunnel.into_iter().flat_map(|tunnel| tunnel.spec.router_hostnames());
        entries.map(|entry| (&entry.name, entry)).collect()
    }

    /// What the Tunnel's status says of each hostname.
    pub fn statuses(&self) -> BTreeMap<&'a Hostname, &'a HostnameStatus> {
        let all = self.tunnel.into_iter().flat_map(|tunnel| &tunnel.status_or_empty().hostnames);
        all.map(|status| (&status.name, status)).collect()
    }

    pub fn note(&self, dependency: Dependency) {
        self.reads.borrow_mut().push(dependency);
    }

    pub fn service(&self, key: &Key) -> Option<&'a Service> {
        self.note(Dependency::Service(key.clone()));
        self.resources.services.get(key).map(Arc::as_ref)
    }

    pub fn labels(&self, namespace: &Arc<str>) -> Option<&'a Labels> {
        self.note(Dependency::Labels(namespace.clone()));
        self.resources.namespaces.get(&Key::new("", namespace)).map(Arc::as_ref)
    }

    pub fn permits(&self, from: &ObjectId, to: (&str, &Key)) -> bool {
        self.note(Dependency::Policies(to.1.namespace.clone()));
        self.resources.permits(from, to)
    }

    /// None if the Secret or ConfigMap has yet to be read. The translation is then discarded.
    pub fn file(&self, id: FileId) -> Option<&'a Files> {
        let content = self.resources.files.get(&id).and_then(|file| file.content.as_ref());
        self.has_unread_file.set(self.has_unread_file.get() || content.is_none());
        self.note(Dependency::File(id));
        content
    }

    pub fn lacks_a_file(&self) -> bool {
        self.has_unread_file.get()
    }
}
