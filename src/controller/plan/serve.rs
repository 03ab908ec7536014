//! Plans for a Tunnel that should be up. Its hostnames share a tunnel, rules and a connector, and each hostname has a
//! state of its own.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    advance::advance,
    builder::{Delay, Plan},
    cache, connector,
    exemption::{self, Exemptions},
    exposure::{self, Exposure, Restrictions},
    foreign_apps, groups,
    hostname::{Host, State},
    leave::{self, Removal},
    login::{self, Login},
    ready_pods,
    record::{self, RecordState},
    rollback, router, rules,
    status::{self, Progress},
    token, tunnel,
    view::View,
    zone_quota,
};
use crate::{
    cloudflare::{ConnectorToken, Recovery, Rules},
    controller::{
        claims::{ClaimState, Claims},
        desired::{self, Endpoint},
        messages::{Names, RouteSummary},
        step::Key,
    },
    resource::{Hostname, Problem},
};

pub fn decide(view: &View, claims: &Claims, plan: &mut Plan) {
    let has_workload = connector::observe(view, plan);
    let Some(endpoints) = endpoints(view, claims).filter(|_| has_workload) else { return plan.wait_for_translator() };
    let serving = Serving::new(view, claims, &endpoints, router::closed_hostnames(view, plan));
    if !view.status().uses_cloudflare && !serving.must_start() {
        return status::report(view, plan, Progress::unstarted(claims, &endpoints).status(view));
    }

    let exposure = exposure::assess(view, plan, serving.restrictions());
    let tunnel_problem = tunnel::ensure(view, plan);
    let token = token::ensure(view, plan);
    let logins = serving.ensure_logins(plan);
    let leaving = serving.leave_unwanted(plan, exposure);
    let rules = serving.ensure_rules(plan, &logins, &leaving, exposure);

    let can_serve = rules.are_certain() && connector::is_connected(view, token.as_ref().ok().copied());
    let mut hosts = serving.advance_hostnames(plan, &logins, &rules, can_serve);
    let uses_access = serving.remove_spare_apps(plan, &logins, &leaving, &rules);
    if let Some(problem) = fatal_problem(view, claims, plan, &hosts, rules.outcome.is_ok()) {
        plan.give_up(&problem);
        return rollback::decide(view, &problem, plan);
    }

    let overdue = serving.fail_closed(plan, rules.exposure, &mut hosts);
    let connector = match (&overdue, &token) {
        (Some(problem), _) => {
            connector::stop(view, plan);
            Some(Err(problem.clone()))
        }
        (None, Ok(token)) => serving.ensure_connector(plan, token, &hosts, rules.exposure),
        (None, Err(_)) => None,
    };

    let restrictions_hash = exposure::restrictions_hash(&serving.closed);
    let is_hash_certain = rules.are_certain() && rules::are_certain(view);
    let progress = Progress {
        claims,
        endpoints: &endpoints,
        is_started: true,
        uses_access,
        has_rules: rules.are_certain(),
        rules_hash: view.facts.rules.last().filter(|_| is_hash_certain).map(|known| known.hash.clone()),
        access: status::access(view, &logins.by_hostname, &leaving, rules.exposure),
        restrictions_hash: restrictions_hash.clone().filter(|_| rules.exposure == Exposure::None),
        delay: Delay::cause_of(rules.outcome).or(rules.late_write_risk).or(tunnel_problem).or(Delay::cause_of(token)),
        degraded: serving.degradations(plan, &logins, &leaving),
        foreign_connectors: token::foreign_connectors(view, plan),
        hosts: status::hosts(claims, hosts, leaving),
        overdue,
        connector,
    };
    let mut status = progress.status(view);
    cache::purge(view, plan, &mut status);
    status::declare_and_report(view, plan, status, restrictions_hash);
}

/// None until the translator has answered for the spec as it is now.
fn endpoints(view: &View, claims: &Claims) -> Option<Vec<Endpoint>> {
    let tunnel = view.tunnel();
    let untranslated = RouteSummary::default();
    let summary = if view.is_local() { &untranslated } else { view.routes()? };
    let is_current = |Names { generation, base, default }: &Names| {
        (*generation, base, default) == (tunnel.metadata.generation, &claims.base, &claims.default)
    };
    let is_current = summary.names.as_ref().is_none_or(is_current);
    is_current.then(|| desired::endpoints(view.config, tunnel, claims, summary))
}

/// What every step of one decision looks at.
struct Serving<'a> {
    view: &'a View<'a>,
    claims: &'a Claims,
    endpoints: &'a [Endpoint],
    /// The endpoints whose hostnames the Tunnel holds.
    held: Vec<&'a Endpoint>,
    /// The hostnames that the rules must close.
    closed: BTreeSet<Hostname>,
}

/// The Access applications of the held hostnames, and those hostnames' records.
struct Logins<'a> {
    by_hostname: BTreeMap<&'a Hostname, Login>,
    records: BTreeMap<&'a Hostname, RecordState<'a>>,
    exemptions: Exemptions,
}

struct RulesState {
    /// Err until Cloudflare has the wanted rules, with the cause of the delay if there is one.
    outcome: Result<(), Delay>,
    /// Set while other rules, sent earlier, may yet replace the wanted ones.
    late_write_risk: Option<Problem>,
    exposure: Exposure,
}

impl RulesState {
    fn are_certain(&self) -> bool {
        self.outcome.is_ok() && self.late_write_risk.is_none()
    }
}

impl<'a> Serving<'a> {
    fn new(view: &'a View<'a>, claims: &'a Claims, endpoints: &'a [Endpoint], closed: BTreeSet<Hostname>) -> Self {
        let claimed = claims.hostnames.iter().zip(endpoints);
        let held = claimed.filter(|(claim, _)| claim.standing == ClaimState::Held).map(|(_, endpoint)| endpoint);
        Self { view, claims, endpoints, held: held.collect(), closed }
    }

    fn restrictions(&self) -> Restrictions<'_> {
        Restrictions { endpoints: self.endpoints, closed: &self.closed }
    }

    fn serves_anything(&self) -> bool {
        let is_generated = self.view.tunnel().spec.router.is_some();
        self.view.belongs_to_gateway() || self.held.iter().any(|endpoint| is_generated || endpoint.routes.is_served)
    }

    /// Nothing is made in Cloudflare until there is something to serve. But a Tunnel with an owner must not hold a
    /// hostname without finding out whether the hostname has a record.
    fn must_start(&self) -> bool {
        self.serves_anything() || (self.view.tunnel().spec.owner.is_some() && !self.held.is_empty())
    }

    /// Applications are written one at a time, so that a Tunnel with many takes no more than its turn.
    fn ensure_logins(&self, plan: &mut Plan) -> Logins<'a> {
        let view = self.view;
        // A record that is left to the user matters only if a login is to stand in front of it.
        let matters = |it: &&&Endpoint| !it.has_manual_dns || login::policies_at(view, &it.hostname).is_some();
        let mut names: Vec<&Hostname> = self.held.iter().filter(matters).map(|it| &it.hostname).collect();
        let mut records = record::observe(view, plan, &names);
        zone_quota::refuse_excess(view, plan, &mut records);
        login::sort_by_backlog(view, &mut names);

        let mut by_hostname: BTreeMap<&Hostname, Login> =
            self.held.iter().map(|endpoint| (&endpoint.hostname, Login::NotNeeded)).collect();
        for name in names {
            // A login in front of someone else's record would lock their visitors out.
            let Some(found) = records.get(name).filter(|found| !matches!(found, RecordState::Conflict { .. })) else {
                continue;
            };
            if let Some(policies) = login::policies_at(view, name) {
                let may_write = !plan.is_writing_an_app();
                by_hostname.insert(name, login::ensure(view, plan, name, policies, found, may_write));
            }
        }
        let guarded = by_hostname.iter().filter(|(_, login)| matches!(login, Login::InPlace(_) | Login::Pending(_)));
        let guarded: Vec<&Hostname> = guarded.map(|(&name, _)| name).collect();
        let exemptions = exemption::ensure(view, plan, &guarded);
        Logins { by_hostname, records, exemptions }
    }

    fn leave_unwanted(&self, plan: &mut Plan, exposure: Exposure) -> Vec<Host> {
        let view = self.view;
        if !view.status().uses_cloudflare || tunnel::held_back(view).is_some() {
            return Vec::new();
        }
        let standings: BTreeMap<&Hostname, &ClaimState> =
            self.claims.hostnames.iter().map(|claim| (&claim.name, &claim.standing)).collect();
        let removal = |name: &Hostname| match standings.get(name) {
            Some(ClaimState::Held) => None,
            _ if exposure != Exposure::None => Some(Removal::AtOnce),
            Some(ClaimState::Waiting(_)) => Some(Removal::Reclaim),
            None if view.is_local() => Some(Removal::AtOnce),
            None if view.tunnel().spec.owner.is_some() => Some(Removal::HandOver),
            None => Some(Removal::Linger),
            Some(ClaimState::Refused(_)) => Some(Removal::AtOnce),
        };
        leave::names(view)
            .into_iter()
            .filter_map(|name| Some(leave::decide(view, plan, name, removal(name)?)))
            .collect()
    }

    fn ensure_rules(&self, plan: &mut Plan, logins: &Logins, leaving: &[Host], exposure: Exposure) -> RulesState {
        let view = self.view;
        let wanted: Arc<Rules> = rules::wanted(view, plan, self.endpoints, &logins.by_hostname, leaving, &self.closed);
        // Rules that are known only by their hash close all that they should, if it is the hash of the wanted ones.
        let is_vouched_for = view.facts.rules.seen().is_some_and(|known| known.content.is_none() && known.are(&wanted));
        let exposure = if is_vouched_for { Exposure::None } else { exposure };
        let mut all = logins.by_hostname.iter();
        let awaits_login = all.any(|(name, login)| *login == Login::Pending(None) && view.protects(name));
        let outcome = rules::ensure(view, plan, &wanted, awaits_login, exposure);
        RulesState { outcome, late_write_risk: rules::late_write_risk(view, plan, &wanted), exposure }
    }

    fn advance_hostnames(&self, plan: &mut Plan, logins: &Logins, rules: &RulesState, can_serve: bool) -> Vec<Host> {
        let view = self.view;
        let mut hosts = Vec::new();
        for endpoint in &self.held {
            let name = &endpoint.hostname;
            let Some(login) = logins.by_hostname.get(name) else { continue };
            let can_serve = can_serve
                && endpoint.problem().is_none()
                && !endpoint.routes.lacks_backend
                && !endpoint.routes.is_pending;
            let found = logins.records.get(name);
            let pods =
                if can_serve { ready_pods::require(view, plan, endpoint, found) } else { Err(Delay::IN_PROGRESS) };
            let mut host = advance(view, plan, endpoint, (found, login), pods.is_ok());
            let lag = router::lag(view, plan, endpoint, self.closed.contains(name));
            host.problem = (host.problem.take())
                .or_else(|| endpoint.problem().cloned())
                .or(Delay::cause_of(pods))
                .or_else(|| groups::unknown(view, name))
                .or_else(|| logins.exemptions.problems.get(name).cloned())
                .or_else(|| login::left_behind(view, name))
                .or_else(|| foreign_apps::blockade(view, name))
                .or_else(|| rules::unguarded(view, name, rules.outcome.as_ref().err()?.cause.as_ref()))
                .or(lag);
            hosts.push(host);
        }
        hosts
    }

    /// Says whether Cloudflare may still have any application or policy of this Tunnel's.
    fn remove_spare_apps(&self, plan: &mut Plan, logins: &Logins, leaving: &[Host], rules: &RulesState) -> bool {
        let view = self.view;
        let used_access = view.status().uses_access;
        let mut has_apps = logins.exemptions.has_leftovers;
        for (&name, login) in &logins.by_hostname {
            if *login != Login::NotNeeded {
                has_apps = true;
            } else if used_access || view.apps().last(name).is_some() {
                // Rules that still ask for the application's token would refuse everyone.
                let may_remove = rules.outcome.is_ok() && tunnel::proven(view).is_some();
                has_apps |= !may_remove || login::remove(view, plan, name).is_err();
            }
        }
        has_apps |= used_access && leaving.iter().any(|host| host.state != State::Released);
        has_apps || (used_access && !login::remove_policies(view, plan))
    }

    /// Acts on an exposure that has lasted too long. Returns why the connector must stop, if it must.
    fn fail_closed(&self, plan: &mut Plan, exposure: Exposure, hosts: &mut [Host]) -> Option<Problem> {
        let overdue = exposure::overdue(self.view, plan, exposure)?;
        if exposure::serves_a_closed_hostname(self.view, self.restrictions())
            || exposure::is_login_beyond_the_router(self.view, plan, self.endpoints)
        {
            return Some(overdue);
        }
        // The translator closes each hostname that gets this reason, and the router serves the rest.
        for host in hosts {
            host.problem = exposure::closure(self.view, plan, self.endpoints, &host.name).or(host.problem.take());
        }
        None
    }

    /// None if the Tunnel needs no connector yet.
    fn ensure_connector(
        &self,
        plan: &mut Plan,
        token: &ConnectorToken,
        hosts: &[Host],
        exposure: Exposure,
    ) -> Option<Result<(), Problem>> {
        let view = self.view;
        let has_visitors = view.is_local()
            || view.belongs_to_gateway()
            || hosts.iter().any(|host| host.published || matches!(host.state, State::Inheriting | State::Manual));
        let has_objects = view.facts.workload.last().is_some_and(|workload| workload.exists);
        let is_needed = (self.serves_anything() && has_visitors) || has_objects || view.status().secret_name.is_some();
        // Pods that lack a restriction may be replaced, since new pods have it. But no first pod is started.
        let is_exposed = exposure == Exposure::Open
            && (exposure::is_login_beyond_the_router(view, plan, self.endpoints)
                || (view.facts.connector().is_none() && exposure::serves_a_closed_hostname(view, self.restrictions())));
        is_needed.then(|| connector::ensure(view, plan, token, is_exposed))
    }

    /// The problems that do not keep the Tunnel from serving, the most important first.
    fn degradations(&self, plan: &mut Plan, logins: &Logins, leaving: &[Host]) -> Vec<Problem> {
        let view = self.view;
        let unchecked = logins.records.values().find_map(|found| match found {
            RecordState::Published(problem) => problem.clone(),
            _ => None,
        });
        let mut guarded =
            logins.by_hostname.iter().filter(|(name, login)| view.protects(name) && matches!(login, Login::InPlace(_)));
        let all = [
            self.claims.held_back.clone().or(tunnel::held_back(view)).or(view.config.former_class.clone()),
            view.config.unconfirmed.clone().filter(|_| view.config.relied_on_by(view.tunnel()).is_some()),
            plan.cloudflare_failures().first().map(|failed| failed.failure.problem()),
            view.world.token_refusal.clone(),
            unchecked,
            leaving.iter().find_map(|host| host.problem.clone()),
            connector::stuck_rollout(view, plan),
            router::delay(view, plan),
            guarded.find_map(|(name, _)| foreign_apps::objection(view, name)),
            view.routes().and_then(|routes| routes.degraded.clone()),
        ];
        all.into_iter().flatten().collect()
    }
}

/// Why the Tunnel fails for good. Only a Tunnel that a person is waiting for fails, and never while it can serve.
fn fatal_problem(view: &View, claims: &Claims, plan: &Plan, hosts: &[Host], has_rules: bool) -> Option<Problem> {
    let is_waiting = claims.hostnames.iter().any(|claim| matches!(claim.standing, ClaimState::Waiting(_)));
    let has_nothing = !is_waiting && hosts.iter().all(|host| !host.held);
    let conflict = hosts.iter().find(|host| !host.held).filter(|_| !view.status().may_have_served() || has_nothing);

    let is_new = view.status().activated_at.is_none();
    let serves = (has_rules && hosts.iter().any(|host| host.published))
        || (view.starts_with_own_rules() && hosts.iter().all(|host| host.published));
    let is_doomed = view.is_local() && is_new && !serves;
    let of_hosts = hosts.iter().flat_map(|host| [Key::App(host.name.clone()), Key::Record(host.name.clone())]);
    // A locally managed tunnel that takes no rules is replaced with one that does.
    let of_rules = (!view.facts.is_locally_managed).then_some(Key::PutRules);
    let mut failures = [Key::Tunnel].into_iter().chain(of_rules).chain(of_hosts).filter_map(|key| plan.failure(&key));
    let refusal = failures.find(|failure| {
        failure.cloudflare().is_some_and(|error| error.recovery() == Recovery::GiveUp && !error.is_name_taken())
    });
    conflict.and_then(|host| host.problem.clone()).or(refusal.filter(|_| is_doomed).map(|failure| failure.problem()))
}
