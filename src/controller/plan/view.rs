//! [`View`]: the read-only input to planning for one Tunnel, with the queries that the planning modules share.
//!
//! A *mark* is the comment on a DNS record, or the name of an Access application, that says which install and Tunnel
//! made it. A *login* is a hostname's Access application.

use serde_json::json;

use crate::{
    cloudflare::{App, Policies, Record, TunnelId},
    controller::{
        claims::Ledger,
        config::Config,
        messages::RouteSummary,
        observed::{Marked, Table, TunnelFacts, World, ZoneLookup},
        time::Now,
    },
    resource::{Access, AccessStatus, Hostname, RouterHostname, Tunnel, TunnelStatus, Uid, digest},
};

pub struct View<'a> {
    pub config: &'a Config,
    pub world: &'a World,
    pub ledger: &'a Ledger,
    pub uid: &'a Uid,
    pub facts: &'a TunnelFacts,
    pub now: Now,
    /// A hash of who may pass the Tunnel's logins, and of the exempt paths. None for a public Tunnel.
    pub policy_hash: Option<String>,
}

impl<'a> View<'a> {
    pub fn new(
        config: &'a Config,
        world: &'a World,
        ledger: &'a Ledger,
        (uid, facts): (&'a Uid, &'a TunnelFacts),
        now: Now,
    ) -> Self {
        Self { config, world, ledger, uid, facts, now, policy_hash: policy_hash(config, &facts.object) }
    }

    pub fn tunnel(&self) -> &'a Tunnel {
        &self.facts.object
    }

    /// The status as it is stored.
    pub fn status(&self) -> &'a TunnelStatus {
        self.tunnel().status_or_empty()
    }

    /// The translator's latest summary, which may be of an earlier spec.
    pub fn routes(&self) -> Option<&'a RouteSummary> {
        self.world.routes.get(self.uid).map(|summary| &**summary)
    }

    /// Whether cloudflared runs on the owner's machine, and not in the cluster.
    pub fn is_local(&self) -> bool {
        self.tunnel().spec.local.is_some()
    }

    pub fn belongs_to_gateway(&self) -> bool {
        self.tunnel().spec.belongs_to_gateway()
    }

    /// Whether this install has marked a resource, for any Tunnel.
    pub fn has_install_mark(&self, resource: &impl Marked) -> bool {
        resource.mark().starts_with(&self.config.install.comment_prefix())
    }

    /// Whether any of the Tunnel's hostnames has a login.
    pub fn is_protected(&self) -> bool {
        self.policy_hash.is_some()
    }

    /// Whether a hostname is to have a login.
    pub fn protects(&self, name: &Hostname) -> bool {
        self.config.access_at(self.tunnel(), name).is_some_and(Access::names_anyone)
    }

    /// Who may pass a hostname's login. Empty for a public one.
    pub fn policies(&self, name: &Hostname) -> Policies {
        self.policies_of(self.tunnel(), name)
    }

    pub fn policies_of(&self, tunnel: &Tunnel, name: &Hostname) -> Policies {
        let groups = self.world.account.groups.last();
        self.config.access_at(tunnel, name).map(|access| Policies::new(access, groups)).unwrap_or_default()
    }

    /// Whether the owner's cloudflared serves from local rules before Cloudflare has any. Local rules check no login.
    pub fn starts_with_own_rules(&self) -> bool {
        self.asks_for_own_rules() && !self.are_own_rules_refused()
    }

    /// Whether Cloudflare is known to take no rules for a tunnel whose connector began with its own.
    pub fn are_own_rules_refused(&self) -> bool {
        let has_no_tunnel = self.facts.tunnel.last().is_none();
        self.facts.are_own_rules_refused
            || (has_no_tunnel && self.world.account.refuses_own_rules && self.asks_for_own_rules())
    }

    fn asks_for_own_rules(&self) -> bool {
        self.tunnel().spec.local.as_ref().is_some_and(|local| local.own_rules) && !self.is_protected()
    }

    /// The stored Access status, if it describes the policies that are wanted now.
    pub fn trusted_access(&self) -> Option<&'a AccessStatus> {
        self.status().access.as_ref().filter(|access| Some(&access.policy_hash) == self.policy_hash.as_ref())
    }

    /// The audience of a hostname's login, if the stored status says that the login has the policies wanted now.
    pub fn trusted_audience(&self, name: &Hostname) -> Option<&'a String> {
        let access = self.status().access.as_ref()?;
        let is_current = self.trusted_access().is_some()
            || access.logins.get(name).is_some_and(|hash| Some(hash) == self.login_hash(name).as_ref());
        access.audiences.get(name).filter(|_| is_current)
    }

    /// The hash of a hostname's own login, if it has one.
    pub fn login_hash(&self, name: &Hostname) -> Option<String> {
        Some(self.tunnel().spec.routed(name)?.access.as_ref()?.hash())
    }

    pub fn locate(&self, name: &Hostname) -> ZoneLookup<'a> {
        self.world.account.locate(&self.config.domains, name)
    }

    pub fn records_for(&self, name: &Hostname) -> Option<&'a Table<Record>> {
        self.world.account.records_for(&self.config.domains, name)
    }

    pub fn apps(&self) -> &'a Table<App> {
        &self.world.account.apps
    }

    /// Whether a resource is marked as this Tunnel's.
    pub fn has_own_mark(&self, resource: &impl Marked) -> bool {
        resource.mark() == self.facts.mark
    }

    /// Whether a record sends visitors to the tunnel that this Tunnel has, or is believed to have.
    pub fn is_served_by(&self, record: &Record) -> bool {
        self.facts.tunnel.last().is_some_and(|id: &TunnelId| record.serves(id))
    }

    /// Whether a hostname's record leads here: as last seen, or else as the status says.
    pub fn is_published(&self, name: &Hostname) -> bool {
        match self.records_for(name).filter(|records| !records.is_unread(name)) {
            Some(records) => records.last(name).is_some_and(|record| self.is_served_by(record)),
            None => {
                let id = self.facts.tunnel.last().map(TunnelId::as_str);
                self.status().publishes(name) && id.is_none_or(|id| Some(id) == self.status().tunnel_id.as_deref())
            }
        }
    }

    /// Whether a resource has the mark of a Tunnel that has given up the hostname and still serves it.
    pub fn is_handed_over(&self, name: &Hostname, resource: &impl Marked) -> bool {
        let recorded =
            self.world.owner_of(resource.mark()).and_then(|owner| owner.object.status_or_empty().hostname(name));
        recorded.is_some_and(|recorded| recorded.published && !recorded.held)
    }

    /// The Tunnel with this uid, unless that is the Tunnel being planned.
    pub fn other(&self, uid: &Uid) -> Option<&'a Tunnel> {
        self.world.tunnels.get(uid).filter(|_| uid != self.uid).map(|facts| &*facts.object)
    }
}

fn policy_hash(config: &Config, tunnel: &Tunnel) -> Option<String> {
    let domain_logins = config.domain_logins_of(tunnel);
    let spec_hash = hash_without_domains(config, tunnel);
    if domain_logins.is_empty() {
        return spec_hash;
    }
    config.has_login(tunnel).then(|| digest(&[&json!([spec_hash, domain_logins]).to_string()]))
}

/// A group counts by its name, so that the hash needs no call to Cloudflare.
fn hash_without_domains(config: &Config, tunnel: &Tunnel) -> Option<String> {
    let tunnel_access = tunnel.spec.access.as_ref().or(config.settings.default_access());
    let policies = tunnel_access.map(|access| Policies::new(access, None));
    let mut hash = policies.filter(|policies| !policies.is_empty()).map(|policies| policies.hash());

    let has_own_settings = |hostname: &&RouterHostname| hostname.access.is_some() || !hostname.exempt.is_empty();
    let hostnames: Vec<&RouterHostname> = tunnel.spec.router_hostnames().filter(has_own_settings).collect();
    if !hostnames.is_empty() {
        hash = Some(digest(&[&json!([hash, hostnames]).to_string()]));
    }

    let exempt = tunnel.spec.access.as_ref().map(|access| &access.exempt).filter(|exempt| !exempt.is_empty());
    let Some(exempt) = exempt else { return hash };
    // What the admin requires or gives by default decides whether the exempt paths apply.
    let is_allowed = !config.settings.require_access && config.settings.default_access().is_none();
    Some(digest(&[&hash?, &json!([exempt, is_allowed]).to_string()]))
}
