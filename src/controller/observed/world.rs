//! [`World`]: the leader's whole cache. It holds the Cloudflare account, the Tunnels and the translator's results.

use std::{collections::BTreeMap, sync::Arc};

use kube::ResourceExt;

use super::{account::Account, known::Known, table::Marked, tunnel::TunnelFacts};
use crate::{
    cloudflare::Record,
    controller::{
        messages::{ClaimRequests, RouteSummary},
        time::Moment,
    },
    resource::{Hostname, Problem, Tunnel, Uid},
};

#[derive(Default)]
pub struct World {
    pub account: Account,
    /// The Tunnels of this install's class.
    pub tunnels: BTreeMap<Uid, TunnelFacts>,
    /// The hostnames that routes ask for, for each Gateway's Tunnel whose routes have been read.
    pub claim_requests: BTreeMap<Uid, Arc<ClaimRequests>>,
    /// For each Tunnel whose routes have been translated.
    pub routes: BTreeMap<Uid, Arc<RouteSummary>>,
    by_mark: BTreeMap<String, Uid>,
    /// By namespace, and then by name.
    by_name: BTreeMap<String, BTreeMap<String, Uid>>,
    /// Set while Cloudflare refuses the API token outright.
    pub token_refusal: Option<Problem>,
    /// When a resync last showed that the API token works, after the token was replaced or refused.
    pub token_mended_at: Option<Moment>,
}

impl World {
    pub fn insert(&mut self, facts: TunnelFacts) {
        let (uid, tunnel) = (facts.object.id(), &facts.object);
        self.by_mark.insert(facts.mark.clone(), uid.clone());
        self.by_name.entry(tunnel.namespace_name().into()).or_default().insert(tunnel.name_any(), uid.clone());
        self.tunnels.insert(uid, facts);
    }

    pub fn remove(&mut self, uid: &Uid) -> Option<TunnelFacts> {
        self.claim_requests.remove(uid);
        self.routes.remove(uid);
        let facts = self.tunnels.remove(uid)?;
        let (namespace, name) = (facts.object.namespace_name(), facts.object.name_any());
        self.by_mark.remove(&facts.mark);
        if let Some(names) = self.by_name.get_mut(namespace)
            && names.remove(&name).is_some()
            && names.is_empty()
        {
            self.by_name.remove(namespace);
        }
        Some(facts)
    }

    /// The namespace on whose behalf a Tunnel has a hostname. None once a Gateway's routes no longer name it.
    pub fn namespace_for<'a>(&'a self, tunnel: &'a Tunnel, name: &Hostname) -> Option<&'a str> {
        match tunnel.spec.belongs_to_gateway() {
            true => Some(&self.claim_requests.get(&tunnel.id())?.get(name)?.namespace),
            false => Some(tunnel.namespace_name()),
        }
    }

    /// The digest of the namespace that held a Gateway's hostname before a restore. None unless the record is that old.
    pub fn former_holder<'a>(&self, facts: &TunnelFacts, record: &'a Record) -> Option<&'a str> {
        let holder = record.holder().filter(|_| record.mark() == facts.mark)?;
        let target = record.tunnel().filter(|target| facts.tunnel.last() != Some(target))?;
        match self.account.maker(&target) {
            Known::Seen(maker) => (*maker != facts.object.id()).then_some(holder),
            Known::Unknown | Known::Changing => Some(holder),
            Known::Absent => None,
        }
    }

    /// Whether a Tunnel is a Gateway's, and it is not yet known which hostnames its routes have.
    pub fn awaits_claim_requests(&self, tunnel: &Tunnel) -> bool {
        tunnel.spec.belongs_to_gateway()
            && tunnel.deleted_at().is_none()
            && !self.claim_requests.contains_key(&tunnel.id())
    }

    pub fn named(&self, namespace: &str, name: &str) -> Option<&Uid> {
        self.by_name.get(namespace)?.get(name)
    }

    /// The Tunnel whose mark this is.
    pub fn owner_of(&self, mark: &str) -> Option<&TunnelFacts> {
        self.tunnels.get(self.by_mark.get(mark)?)
    }

    pub fn owner_of_mut(&mut self, mark: &str) -> Option<&mut TunnelFacts> {
        self.tunnels.get_mut(self.by_mark.get(mark)?)
    }
}
