//! What a decision about one Tunnel may look at.

use serde_json::json;

use crate::{
    cloudflare::{App, Policies, Record, TunnelId},
    controller::{
        claims::Ledger,
        config::Config,
        messages::RouteSummary,
        observed::{Marked, Table, TunnelFacts, Whereabouts, World},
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
    /// Of who may pass its logins, and of the paths that are exempt. None for a public Tunnel.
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

    /// As it is stored.
    pub fn status(&self) -> &'a TunnelStatus {
        self.tunnel().state()
    }

    /// The translator's last word, which may be about an earlier spec.
    pub fn routes(&self) -> Option<&'a RouteSummary> {
        self.world.routes.get(self.uid).map(|summary| &**summary)
    }

    pub fn is_local(&self) -> bool {
        self.tunnel().spec.local.is_some()
    }

    pub fn is_a_gateways(&self) -> bool {
        self.tunnel().spec.is_a_gateways()
    }

    /// Whether any of its hostnames has a login.
    /// Whether this install has marked it, for whichever Tunnel.
    pub fn is_this_installs(&self, thing: &impl Marked) -> bool {
        thing.mark().starts_with(&self.config.install.comment_prefix())
    }

    pub fn is_protected(&self) -> bool {
        self.policy_hash.is_some()
    }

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

    /// Whether its owner's cloudflared serves before Cloudflare has the rules. Only those check a login.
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

    /// What the stored status says of the login, if that is about the policies that are wanted now.
    pub fn vouched_access(&self) -> Option<&'a AccessStatus> {
        self.status().access.as_ref().filter(|access| Some(&access.policy_hash) == self.policy_hash.as_ref())
    }

    /// The audience of a hostname's login, if the stored status says that it has the policies that are wanted now.
    pub fn vouched_audience(&self, name: &Hostname) -> Option<&'a String> {
        let access = self.status().access.as_ref()?;
        let is_vouched_for = self.vouched_access().is_some()
            || access.logins.get(name).is_some_and(|hash| Some(hash) == self.login_hash(name).as_ref());
        access.audiences.get(name).filter(|_| is_vouched_for)
    }

    /// Of a hostname's own login, if it has one.
    pub fn login_hash(&self, name: &Hostname) -> Option<String> {
        Some(self.tunnel().spec.routed(name)?.access.as_ref()?.hash())
    }

    pub fn locate(&self, name: &Hostname) -> Whereabouts<'a> {
        self.world.account.locate(&self.config.domains, name)
    }

    pub fn records_for(&self, name: &Hostname) -> Option<&'a Table<Record>> {
        self.world.account.records_for(&self.config.domains, name)
    }

    pub fn apps(&self) -> &'a Table<App> {
        &self.world.account.apps
    }

    pub fn bears_mark(&self, thing: &impl Marked) -> bool {
        thing.mark() == self.facts.mark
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

    /// Whether this bears the mark of a Tunnel that has given up the hostname and still serves it.
    pub fn is_handed_over(&self, name: &Hostname, thing: &impl Marked) -> bool {
        let told = self.world.owner_of(thing.mark()).and_then(|owner| owner.object.state().hostname(name));
        told.is_some_and(|told| told.published && !told.held)
    }

    pub fn other(&self, uid: &Uid) -> Option<&'a Tunnel> {
        self.world.tunnels.get(uid).filter(|_| uid != self.uid).map(|facts| &*facts.object)
    }
}

fn policy_hash(config: &Config, tunnel: &Tunnel) -> Option<String> {
    let of_domains = config.domain_logins_of(tunnel);
    if of_domains.is_empty() {
        return hash_without_domains(config, tunnel);
    }
    let rest = hash_without_domains(config, tunnel);
    config.has_login(tunnel).then(|| digest(&[&json!([rest, of_domains]).to_string()]))
}

/// A group counts by its name, so that the hash needs no call to Cloudflare.
fn hash_without_domains(config: &Config, tunnel: &Tunnel) -> Option<String> {
    let of_all = tunnel.spec.access.as_ref().or(config.settings.default_access());
    let of_all = of_all.map(|access| Policies::new(access, None)).filter(|it| !it.is_empty()).map(|it| it.hash());
    let own: Vec<&RouterHostname> =
        tunnel.spec.router_hostnames().filter(|it| it.access.is_some() || !it.exempt.is_empty()).collect();
    let of_all = if own.is_empty() { of_all } else { Some(digest(&[&json!([of_all, own]).to_string()])) };
    let exempt = tunnel.spec.access.as_ref().map(|it| &it.exempt).filter(|exempt| !exempt.is_empty());
    let Some(exempt) = exempt else { return of_all };
    // What the admin requires or gives by default decides whether they count.
    let is_allowed = !config.settings.require_access && config.settings.default_access().is_none();
    Some(digest(&[&of_all?, &json!([exempt, is_allowed]).to_string()]))
}
