//! Whether a Tunnel may exist, and which hostnames it gets.

use std::collections::BTreeSet;

use chrono::{DateTime, TimeDelta, Utc};
use kube::ResourceExt;

use super::ledger::{Ledger, Pool};
use crate::{
    annotations::Classified,
    controller::{
        config::Config,
        messages::ClaimRequest,
        observed::{Known, Marked, TunnelFacts, World},
    },
    resource::{ConditionType, Hostname, Phase, Problem, Reason, Route, Tunnel, Uid},
};

/// A free zone holds 200 records, and one owner must not be able to fill it.
const MAX_OWNED_HOSTNAMES: usize = 10;
/// How long a Tunnel stays failed over something that Cloudflare refused, such as a full zone.
const REFUSAL_LASTS: TimeDelta = TimeDelta::seconds(30);

pub enum Admission {
    /// The Tunnel fails, and is to hold nothing.
    Refused(Problem),
    /// The Tunnel waits for a slot, and holds no hostname meanwhile.
    Queued(Problem),
    Admitted(Claims),
}

impl Admission {
    /// The claim on each hostname. Empty unless the Tunnel is admitted.
    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        let claims = if let Self::Admitted(claims) = self { Some(claims) } else { None };
        claims.into_iter().flat_map(|claims| claims.hostnames.iter().chain(&claims.covered))
    }
}

pub struct Claims {
    /// The domain that the Tunnel's slugs are under.
    pub base: Hostname,
    /// The hostname of the routes that name none.
    pub default: Hostname,
    /// Each hostname that the spec names, in the order written.
    pub hostnames: Vec<Claim>,
    /// The hostnames of a Gateway's routes that the spec does not name, since its wildcards serve them.
    pub covered: Vec<Claim>,
    /// Set if the Tunnel keeps a hostname only because the admin has yet to confirm a change of the settings.
    pub held_back: Option<Problem>,
}

pub struct Claim {
    pub name: Hostname,
    pub standing: ClaimState,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ClaimState {
    Held,
    /// The Tunnel is queued for the hostname.
    Waiting(Problem),
    Refused(Problem),
}

/// Until when a failed Tunnel is left alone, unless its spec changes or someone asks for a retry.
///
/// A Tunnel with an owner stays failed after a conflict, so that it cannot squat on a production name.
/// A refusal by the admin's rules is evaluated again each time.
pub fn failed_until(tunnel: &Tunnel) -> Option<DateTime<Utc>> {
    let status = tunnel.status_or_empty();
    let is_failed = status.phase == Some(Phase::Failed) && tunnel.is_observed() && !tunnel.asks_for_retry();
    let stalled = status.condition(ConditionType::Stalled).filter(|_| is_failed)?;
    match stalled.reason.parse::<Reason>().ok()? {
        Reason::CloudflareError => {
            DateTime::from_timestamp(stalled.last_transition_time.0.as_second(), 0).map(|at| at + REFUSAL_LASTS)
        }
        reason => reason.is_conflict().then_some(DateTime::<Utc>::MAX_UTC),
    }
}

/// Restores the slots and hostnames that the last leader recorded in a Tunnel's status.
pub fn restore(ledger: &mut Ledger, tunnel: &Tunnel) {
    let status = tunnel.status_or_empty();
    if status.uses_cloudflare || !status.hostnames.is_empty() {
        for pool in slots(tunnel) {
            ledger.restore(tunnel, pool);
        }
        // Statuses from a backup may name the same hostname. The later Tunnel then waits.
        for name in status.held_hostnames() {
            ledger.acquire(tunnel, Pool::Hostname(name.clone()));
        }
    }
}

/// The narrowest first, so that a Tunnel over its quota takes nothing from the install.
fn slots(tunnel: &Tunnel) -> impl Iterator<Item = Pool> {
    let wider = [Pool::Namespace(tunnel.namespace_name().into()), Pool::Install];
    tunnel.spec.owner.clone().map(Pool::Owner).into_iter().chain(wider)
}

/// One Tunnel that asks for admission, with the state that its request is checked against.
pub struct Applicant<'a> {
    pub config: &'a Config,
    pub world: &'a World,
    pub ledger: &'a mut Ledger,
    pub facts: &'a TunnelFacts,
    /// Whether the Tunnel's status is known to be the stored one, with no write on its way.
    pub is_settled: bool,
}

impl<'a> Applicant<'a> {
    pub fn admit(mut self) -> Admission {
        self.try_admit().unwrap_or_else(Admission::Refused)
    }

    fn try_admit(&mut self) -> Result<Admission, Problem> {
        let (config, tunnel) = (self.config, self.tunnel());
        if tunnel.namespace_name() == config.namespace && !config.is_for_login(tunnel) {
            let message = format!("no Tunnel is served in {}, the operator's own namespace", config.namespace);
            return Err(Problem::new(Reason::NamespaceNotAllowed, message));
        }
        if self.world.awaits_claim_requests(tunnel) {
            return Ok(Admission::Queued(Problem::new(Reason::Creating, "waiting for the routes of its Gateway")));
        }
        self.check_spec()?;

        let (base, mut held_back) = self.base_domain();
        let default = self.default_hostname(&base)?;
        let mut names = hostnames(tunnel, &base, &default);
        // A hostname that a Gateway's routes have dropped is on its way out of the spec, and may have a successor.
        names.retain(|name| self.world.namespace_for(tunnel, name).is_some());
        let mut quota_left =
            MAX_OWNED_HOSTNAMES.saturating_sub(names.iter().filter(|name| self.holds_or_awaits(name)).count());
        let refusals: Vec<Option<Problem>> =
            names.iter().map(|name| self.check_hostname(name, &mut quota_left, &mut held_back).err()).collect();
        // One refusal fails a Tunnel with an owner, unless the Tunnel has served and may still keep some hostname.
        let has_nothing_to_keep = !tunnel.status_or_empty().may_have_served() || refusals.iter().all(Option::is_some);
        if let Some(problem) =
            refusals.iter().flatten().next().filter(|_| tunnel.spec.owner.is_some() && has_nothing_to_keep)
        {
            return Err(problem.clone());
        }
        if let Some(full) = slots(tunnel).find(|pool| !self.ledger.acquire(tunnel, pool.clone())) {
            return Ok(Admission::Queued(self.quota_problem(&full)));
        }
        let claim = |(name, refusal): (Hostname, Option<Problem>)| {
            let standing = refusal.map_or_else(|| self.claim(&name), ClaimState::Refused);
            Claim { name, standing }
        };
        let hostnames: Vec<Claim> = names.into_iter().zip(refusals).map(claim).collect();
        let covered = self.claim_covered(&hostnames);
        Ok(Admission::Admitted(Claims { base, default, hostnames, covered, held_back }))
    }

    /// Checks the admin's rules that refuse a Tunnel as a whole.
    fn check_spec(&self) -> Result<(), Problem> {
        let (config, tunnel) = (self.config, self.tunnel());
        // With a router, a missing login refuses only the one hostname, in `check_hostname`.
        if tunnel.spec.router.is_none() {
            for name in config.asked_hostnames(tunnel) {
                let Some(problem) = config.login_objection(tunnel, &name) else { continue };
                let message =
                    "the admin requires a login in front of every Tunnel: set spec.access, or use `up --allow`";
                let has_no_login = problem == Problem::login_required(&name);
                return Err(if has_no_login { Problem::new(Reason::AccessRequired, message) } else { problem });
            }
        }
        if config.settings.forbid_remote_targets && tunnel.spec.local.as_ref().is_some_and(|local| local.remote) {
            let message =
                "the admin allows a local tunnel to lead only to its own machine: use localhost, or --service";
            return Err(Problem::new(Reason::TargetNotAllowed, message));
        }

        if tunnel.spec.local.is_some() {
            self.refuse_foreign_restrictions()?;
        }
        Ok(())
    }

    /// Refuses a local tunnel with another controller's access restriction in its annotations.
    /// Any other Tunnel keeps its hostnames, because its router closes the routes.
    fn refuse_foreign_restrictions(&self) -> Result<(), Problem> {
        let harmless = &self.config.settings.ingress_harmless_annotations;
        match Classified::new(self.tunnel().annotations(), harmless).tunnel_closure() {
            Some(message) => Err(Problem::new(Reason::RestrictionNotSupported, message)),
            None => Ok(()),
        }
    }

    /// Claims the hostnames of a Gateway's routes that are not among the `named` ones.
    fn claim_covered(&mut self, named: &[Claim]) -> Vec<Claim> {
        let named: BTreeSet<&Hostname> = named.iter().map(|claim| &claim.name).collect();
        let (uid, requests) = (self.uid(), self.world.claim_requests.get(&self.uid()));
        let covered =
            requests.into_iter().flat_map(|requests| requests.iter()).filter(|(name, _)| !named.contains(name));
        let claim = |(name, request): (&Hostname, &ClaimRequest)| {
            // A fast path: there may be thousands of hostnames, nearly all unchanged, and a new route waits for this.
            let is_held = self.ledger.holds_uncontested(&uid, name, &request.namespace);
            Claim { name: name.clone(), standing: if is_held { ClaimState::Held } else { self.claim(name) } }
        };
        covered.map(claim).collect()
    }

    /// A Tunnel that serves under another base domain stays there until the admin confirms.
    fn base_domain(&self) -> (Hostname, Option<Problem>) {
        let (config, tunnel) = (self.config, self.tunnel());
        let (new, spec) = (&config.domains.base, &tunnel.spec);
        let old = tunnel.status_or_empty().base_domain.as_ref().filter(|&old| old != new && !config.is_confirmed());
        let moved = old.and_then(|old| {
            let more = spec.local.iter().flat_map(|local| &local.more).map(|more| &more.slug);
            let slugs = spec.routes.iter().map(|route| &route.slug).chain(more).flatten().map(|slug| slug.under(old));
            let own = config.install.default_hostnames(tunnel, old).into_iter().filter(|_| spec.hostname.is_none());
            own.chain(slugs).find(|name| tunnel.status_or_empty().publishes(name)).map(|name| (old, name))
        });
        match moved {
            Some((old, name)) => {
                (old.clone(), Some(config.held_back(&format!("baseDomain {new} would take {name} down"))))
            }
            None => (new.clone(), None),
        }
    }

    fn default_hostname(&self, base: &Hostname) -> Result<Hostname, Problem> {
        let spec = &self.tunnel().spec;
        let is_named = |route: &Route| route.slug.is_some() || route.hostname.is_some();
        // No route will ask for it, so none is generated.
        if spec.local.is_none() && spec.service.is_none() && spec.routes.iter().all(is_named) {
            return Ok(base.clone());
        }
        let choices = self.config.install.default_hostnames(self.tunnel(), base);
        if let [named] = choices.as_slice() {
            return Ok(named.clone());
        }
        let held = choices.iter().find(|name| self.ledger.holder(name) == Some(&self.uid()));
        held.or_else(|| choices.iter().find(|name| self.other_holder(name).is_none())).cloned().ok_or_else(|| {
            let message = "all ten generated slugs are in use: set spec.slug, or rename the Tunnel";
            Problem::new(Reason::SlugExhausted, message)
        })
    }

    /// Whether the Tunnel may ask for a hostname at all. `quota_left` is how many more a Tunnel with an owner may have.
    fn check_hostname(
        &self,
        name: &Hostname,
        quota_left: &mut usize,
        held_back: &mut Option<Problem>,
    ) -> Result<(), Problem> {
        let (config, tunnel) = (self.config, self.tunnel());
        let status = tunnel.status_or_empty();
        // The translator has checked a Gateway's hostnames, each for its route's namespace.
        if tunnel.spec.belongs_to_gateway() {
            return Ok(());
        }
        if let Some(problem) = config.login_objection(tunnel, name) {
            return Err(problem);
        }
        if let Err(problem) = config.domains.check(name, tunnel.namespace_name()) {
            if !status.holds(name) || !status.publishes(name) || config.is_confirmed() {
                return Err(problem);
            }
            held_back.get_or_insert_with(|| config.held_back(&format!("the new domains would take {name} down")));
        }
        if tunnel.spec.owner.is_none() {
            return Ok(());
        }
        // A conflict that the status records stands until the spec changes or someone asks for a retry.
        if let Some(recorded) = status.hostname(name)
            && !recorded.held
            && !recorded.waiting
            && tunnel.is_observed()
            && !tunnel.asks_for_retry()
            && let Some(problem) = recorded.problem()
            && problem.reason.is_conflict()
        {
            return Err(problem);
        }
        if let Some(holder) = self.other_holder(name).filter(|holder| !self.is_releasing(holder, name)) {
            return Err(self.conflict(name, Some(holder), "choose another name"));
        }
        if !self.holds_or_awaits(name) {
            let message = || format!("a Tunnel with an owner may have at most {MAX_OWNED_HOSTNAMES} hostnames");
            *quota_left = quota_left.checked_sub(1).ok_or_else(|| Problem::new(Reason::QuotaExceeded, message()))?;
        }
        Ok(())
    }

    fn claim(&mut self, name: &Hostname) -> ClaimState {
        let (tunnel, uid) = (self.tunnel(), self.uid());
        let route_namespace =
            self.world.claim_requests.get(&uid).and_then(|requests| Some(&requests.get(name)?.namespace));
        let namespace = route_namespace.map_or(tunnel.namespace_name(), |namespace| namespace);
        if !self.holds_or_awaits(name) && self.may_belong_to_route(name) {
            let message = format!("waiting to learn whether a route of the Gateway above {name} has it");
            return ClaimState::Waiting(Problem::new(Reason::Creating, message));
        }
        if let Some(limit) = self.ledger.hostname_limit_reached(namespace).filter(|_| !self.holds_or_awaits(name)) {
            let message = format!(
                "{name} would pass namespace {namespace}'s limit of {limit} hostnames: remove one, or ask the admin to raise maxHostnamesPerNamespace"
            );
            return ClaimState::Refused(Problem::new(Reason::QuotaExceeded, message));
        }
        let is_held = self.ledger.acquire(tunnel, Pool::Hostname(name.clone()));
        if let Some(namespace) = route_namespace {
            self.ledger.charge(&uid, name, namespace);
        }
        if !is_held {
            let holder = self.other_holder(name);
            let is_stopping = holder.is_none_or(|holder| holder.deleted_at().is_some());
            let advice = if is_stopping { "waiting while it stops" } else { "waiting until it lets go" };
            return ClaimState::Waiting(self.conflict(name, holder, advice));
        }
        // After a restore, the former waiter may have claimed first. The record's mark shows the former holder.
        let former_holder = self.record_owner(name).map(|facts| &*facts.object).filter(|other| other.id() != uid);
        let Some(former_holder) =
            former_holder.filter(|other| self.ledger.line(name).any(|waiter| *waiter == other.id()))
        else {
            return ClaimState::Held;
        };
        if self.is_settled && !tunnel.status_or_empty().holds(name) {
            self.ledger.swap(name, &uid, &former_holder.id());
        }
        ClaimState::Waiting(self.conflict(name, Some(former_holder), "waiting until it lets go"))
    }

    /// Whether the hostname may belong to a route of a Gateway whose routes are not yet known.
    /// No status names what a Gateway's wildcard serves, so a new leader must first hear from its translator.
    fn may_belong_to_route(&self, name: &Hostname) -> bool {
        let mut above = name.wildcards_above().filter_map(|wildcard| self.other_holder(&wildcard));
        above.any(|holder| self.world.awaits_claim_requests(holder))
    }

    fn is_releasing(&self, holder: &Tunnel, name: &Hostname) -> bool {
        holder.deleted_at().is_some()
            || self.ledger.is_leaving(&holder.id(), name)
            || self.record_owner(name).is_some_and(|facts| facts.mark == self.facts.mark)
    }

    /// The Tunnel whose mark is on a hostname's record.
    fn record_owner(&self, name: &Hostname) -> Option<&'a TunnelFacts> {
        match self.world.account.records_for(&self.config.domains, name)?.get(name) {
            Known::Seen(record) => self.world.owner_of(record.mark()),
            _ => None,
        }
    }

    fn holds_or_awaits(&self, name: &Hostname) -> bool {
        self.ledger.line(name).any(|uid| Some(uid.as_str()) == self.tunnel().metadata.uid.as_deref())
    }

    /// The other Tunnel that holds a hostname.
    fn other_holder(&self, name: &Hostname) -> Option<&'a Tunnel> {
        let holder = self.ledger.holder(name).filter(|holder| **holder != self.uid())?;
        Some(&self.world.tunnels.get(holder)?.object)
    }

    fn conflict(&self, name: &Hostname, holder: Option<&Tunnel>, advice: &str) -> Problem {
        // The message must not reveal the names of another namespace's Tunnels.
        let own = self.world.namespace_for(self.tunnel(), name);
        let who = match holder {
            Some(holder) if Some(holder.namespace_name()) == own => format!("Tunnel {}", holder.full_name()),
            Some(holder) if holder.spec.belongs_to_gateway() => "a Gateway in another namespace".into(),
            _ => "a Tunnel in another namespace".into(),
        };
        Problem::new(Reason::SlugConflict, format!("{name} is in use by {who}: {advice}"))
    }

    fn quota_problem(&self, pool: &Pool) -> Problem {
        let (used, limit) = (self.ledger.holders(pool).count(), self.ledger.capacity(pool));
        match pool {
            Pool::Owner(owner) => {
                let holders = self.ledger.holders(pool).filter_map(|uid| self.world.tunnels.get(uid));
                let name = |holder: &Tunnel| match holder.status_or_empty().url.as_ref() {
                    Some(url) if holder.namespace_name() == self.tunnel().namespace_name() => url.clone(),
                    Some(url) => format!("{url} (-n {})", holder.namespace_name()),
                    None => holder.full_name(),
                };
                let mut names: Vec<String> = holders.map(|holder| name(&holder.object)).collect();
                names.sort();
                let message = format!("{owner} has {used}/{limit} tunnels; stop one of {}", names.join(", "));
                Problem::new(Reason::QuotaExceeded, message)
            }
            Pool::Namespace(namespace) => {
                let remedy = "delete one, or ask the admin to raise maxTunnelsPerNamespace";
                let message = format!("namespace {namespace} is at its limit of {limit} Tunnels: {remedy}");
                Problem::new(Reason::QuotaExceeded, message)
            }
            Pool::Install | Pool::Hostname(_) => {
                let message =
                    format!("this install is at its limit of {limit} Tunnels: delete one, or raise maxTunnels");
                Problem::new(Reason::CapacityExceeded, message)
            }
        }
    }

    fn tunnel(&self) -> &'a Tunnel {
        &self.facts.object
    }

    fn uid(&self) -> Uid {
        self.tunnel().id()
    }
}

/// The hostnames that the spec names, in the order written and without duplicates.
fn hostnames(tunnel: &Tunnel, base: &Hostname, default: &Hostname) -> Vec<Hostname> {
    let unnamed = (tunnel.spec.local.is_some() || tunnel.spec.service.is_some()).then_some(None);
    let routes = tunnel.spec.routes.iter().map(|route| route.own_hostname(base));
    let of_routes = unnamed.into_iter().chain(routes).map(|own| own.unwrap_or_else(|| default.clone()));
    let mut seen = BTreeSet::new();
    let all = tunnel
        .spec
        .router_hostnames()
        .map(|entry| entry.name.clone())
        .chain(of_routes)
        .chain(tunnel.spec.more_hostnames(base));
    all.filter(|name| seen.insert(name.clone())).collect()
}
