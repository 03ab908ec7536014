//! A draft, and the table and the Tunnel that are made of it.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    attach::Attached,
    listeners::Checked,
    names::{Name, Names},
};
use crate::{
    controller::{Standings, Tenant, Tenants},
    gateway::{api::Gateway, status::Verdict},
    resource::{Hostname, RouterHostname, Tunnel},
    sidecar::{Key, Login},
    table::{Host, Listener, Table},
};

pub struct Draft {
    pub gateway: Arc<Gateway>,
    pub has_cluster_address: bool,
    pub(super) listeners: Vec<Checked>,
    /// Oldest first.
    pub(super) routes: Vec<Arc<Attached>>,
    pub(super) names: Names,
    pub(super) policies: BTreeMap<Key, Verdict>,
    pub(super) authorities: BTreeMap<String, Arc<str>>,
}

impl Draft {
    /// What the ledger is asked for. `inherited` is the last leader's table, until this one's ledger has answered.
    pub fn tenants(&self, inherited: Option<&BTreeMap<Hostname, Host>>) -> Tenants {
        let (own, asked) =
            (&self.gateway.meta.key.namespace, self.names.all.iter().filter(|(_, it)| it.refusal.is_none()));
        asked
            .map(|(name, it)| {
                let namespace = it.namespaces.first().filter(|_| !name.is_wildcard()).unwrap_or(own).clone();
                let was_served = inherited.and_then(|hosts| hosts.get(name)).is_some_and(|host| host.is_public);
                (name.clone(), Tenant { namespace, was_served })
            })
            .collect()
    }

    pub fn recorded(&self) -> &[RouterHostname] {
        &self.names.recorded
    }

    /// A name that the ledger has yet to judge stays as it was in the `last` table.
    pub fn table(&self, tunnel: &Tunnel, standings: &Standings, last: &BTreeMap<Hostname, Host>) -> Table {
        let (status, audiences) = (tunnel.state(), self.audiences(tunnel, last));
        // While a name that has left still has its record, no broader route may answer for it.
        let left = status.hostnames.iter().map(|told| (told.name.clone(), Host::default()));
        let named = self.names.all.iter().map(|(name, it)| {
            let is_granted = match standings.tenants.contains_key(name) {
                true => !standings.problems.contains_key(name),
                false => last.get(name).is_some_and(|host| host.is_public),
            };
            let host = Host {
                namespaces: it.namespaces.clone(),
                is_public: is_granted && it.refusal.is_none(),
                login: it.login.as_ref().map(Login::id),
                audience: audiences.get(it.wildcard.as_ref().unwrap_or(name)).map(|&audience| audience.clone()),
            };
            (name.clone(), host)
        });
        let hosts: BTreeMap<Hostname, Host> =
            named.chain(left.filter(|(name, _)| !self.names.all.contains_key(name))).collect();
        let listeners = self.listeners.iter().filter(|it| it.place.is_ok()).map(|it| Listener {
            port: it.spec.port,
            is_https: it.spec.is_https(),
            hostname: it.spec.hostname.clone(),
            certificates: it.certificates.clone().ok().filter(|_| self.has_cluster_address).unwrap_or_default(),
        });
        let attached = self.routes.iter().map(|it| &it.compiled).filter(|it| !it.attachments.is_empty());
        Table {
            listeners: listeners.collect(),
            hosts,
            routes: attached.cloned().collect(),
            authorities: self.authorities.clone(),
            has_cluster_address: self.has_cluster_address,
            requires_login: self.names.requires_login || self.names.default_login.is_some(),
        }
    }

    /// Of the logins that are in force.
    fn audiences<'a>(&self, tunnel: &'a Tunnel, last: &BTreeMap<Hostname, Host>) -> BTreeMap<&'a Hostname, &'a String> {
        let in_force = tunnel.spec.router_hostnames().filter_map(|entry| {
            let Name { namespaces, login, .. } = self.names.all.get(&entry.name)?;
            Some((&entry.name, login.as_ref()?.audience(tunnel, entry, namespaces.first(), last.get(&entry.name))?))
        });
        in_force.collect()
    }
}
