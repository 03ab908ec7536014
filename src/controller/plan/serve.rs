//! A Tunnel that should be up.

use std::collections::BTreeMap;

use super::{
    builder::Plan,
    company,
    connector::{self, Mounted},
    exemption,
    exposure::{self, Exposure},
    hostname::{Host, State},
    leave::{self, Haste},
    login::{self, Login},
    record::{self, Found},
    resolution, rollback, router, rules,
    status::{self, Progress},
    tunnel,
    view::View,
};
use crate::{
    cloudflare::Recovery,
    controller::{
        claims::{Claims, Standing},
        desired::{self, DesiredRoute, Lookup},
        observed::{Known, Observed, Whereabouts},
        step::{Key, Step},
    },
    resource::{Hostname, Problem, Reason},
};

pub fn decide(view: &View, claims: &Claims, plan: &mut Plan) {
    let has_workload = connector::look(view, plan);
    let Some(routes) = read_routes(view, claims, plan).filter(|_| has_workload) else { return };
    let held: Vec<&Hostname> =
        claims.hostnames.iter().filter(|claim| claim.standing == Standing::Held).map(|claim| &claim.name).collect();
    let serves_anything =
        view.is_a_gateways() || routes.iter().any(|route| route.problem().is_none() && held.contains(&&route.hostname));
    // Nothing is made in Cloudflare until there is something to serve. But an owner must not sit on
    // a name without finding out whether it has a record.
    let must_start = serves_anything || (view.tunnel().spec.owner.is_some() && !held.is_empty());
    if !view.status().uses_cloudflare && !must_start {
        return status::report(view, plan, Progress::unstarted(claims, &routes).status(view));
    }

    let exposure = exposure::assess(view, plan, &routes);
    let tunnel_problem = tunnel::ensure(view, plan);
    let token = tunnel::token(view, plan);
    let mounted = Mounted::new(view, &routes, token.as_ref().ok().copied());

    // A record that is left to the user matters only if a login is to stand in front of it.
    let is_manual = |name: &Hostname| routes.iter().any(|route| route.has_manual_dns && route.hostname == *name);
    let matters = |name: &&Hostname| !is_manual(name) || login::policies_at(view, name).is_some();
    let found = record::look(view, plan, &held.iter().copied().filter(matters).collect::<Vec<&Hostname>>());
    let logins = guard(view, plan, &held, &found);
    let guarded = logins.iter().filter(|(_, login)| matches!(login, Login::InPlace(_) | Login::Pending(_)));
    let (unexempt, has_spare_exemption) =
        exemption::ensure(view, plan, &guarded.map(|(&name, _)| name).collect::<Vec<&Hostname>>());
    let awaits_login = logins.iter().any(|(name, login)| *login == Login::Pending(None) && view.protects(name));
    let leaving = leave_unwanted(view, claims, plan, exposure);

    let wanted = rules::wanted(view, plan, &routes, &logins, &leaving, &mounted);
    // Rules that are known only by their hash close all that they should, if it is the hash of those.
    let is_vouched_for = view.facts.rules.seen().is_some_and(|it| it.content.is_none() && it.are(&wanted.rules));
    let exposure = if is_vouched_for { Exposure::None } else { exposure };
    let ruled = rules::ensure(view, plan, &wanted.rules, awaits_login, exposure);
    let suspicion = rules::suspicion(view, plan, &wanted.rules);
    let has_rules = ruled.is_ok() && suspicion.is_none();
    let can_serve = has_rules && mounted.is_connected(view);

    let mut hosts = Vec::new();
    let mut has_spare_app = has_spare_exemption;
    for (&name, login) in &logins {
        let route_problem = wanted.problems.get(name);
        let progress = match found.get(name) {
            Some(found) if view.protects(name) && is_manual(name) => await_login(found, login),
            Some(found) if !is_manual(name) => {
                advance(view, plan, name, found, login, can_serve && route_problem.is_none())
            }
            _ => (State::Manual, None),
        };
        let mut host = host(view, name, progress);
        let of_login = || unexempt.get(name).cloned().or_else(|| login::left_behind(view, name));
        let of_rules = || rules::unguarded(view, name, ruled.as_ref().err()?.as_ref());
        host.problem = host.problem.or(route_problem.cloned()).or_else(of_login).or_else(of_rules);
        hosts.push(host);
        // Rules that ask for its token would refuse everyone.
        if *login == Login::NotNeeded && (view.status().uses_access || view.apps().last(name).is_some()) {
            has_spare_app |=
                ruled.is_err() || tunnel::proven(view).is_none() || login::remove(view, plan, name).is_err();
        }
    }
    if let Some(problem) = fatal_problem(view, claims, plan, &hosts, ruled.is_ok()) {
        plan.give_up(&problem);
        return rollback::decide(view, &problem, plan);
    }

    // What a router can close by itself is no reason to stop the connector.
    let is_exposed = exposure == Exposure::Open && exposure::is_beyond_the_router(view, plan, &routes);
    let mut overdue = exposure::overdue(view, plan, exposure);
    if overdue.take_if(|_| !is_exposed).is_some() {
        for host in &mut hosts {
            host.problem = exposure::closure(view, plan, &routes, &host.name).or(host.problem.take());
        }
    }
    let has_visitors = view.is_local()
        || view.is_a_gateways()
        || hosts.iter().any(|host| host.published || matches!(host.state, State::Inheriting | State::Manual));
    let has_objects = view.facts.workload.last().is_some_and(|workload| workload.exists);
    let needs_connector = (serves_anything && has_visitors) || has_objects || view.status().secret_name.is_some();
    let connector = match &token {
        _ if overdue.is_some() => {
            connector::stop(view, plan);
            overdue.clone().map(Err)
        }
        Ok(token) if needs_connector => Some(connector::ensure(view, plan, token, &mounted, &wanted.rules, is_exposed)),
        _ => None,
    };

    let held_back = claims.held_back.clone().or(tunnel::held_back(view)).or(view.config.former_class.clone());
    let unchecked =
        found.values().find_map(|it| if let Found::Published(problem) = it { problem.clone() } else { None });
    let stuck = connector::stuck_rollout(view, plan);
    let failure = plan.troubles().first().map(|failed| failed.failure.problem());
    let left_over = leaving.iter().find_map(|host| host.problem.clone());
    let has_login = |(name, login): &(&&Hostname, &Login)| view.protects(name) && matches!(login, Login::InPlace(_));
    let overriding = logins.iter().filter(has_login).find_map(|(name, _)| company::objection(view, name));
    let has_apps = has_spare_app
        || logins.values().any(|login| *login != Login::NotNeeded)
        || (view.status().uses_access && leaving.iter().any(|host| host.state != State::Released));
    let restrictions = exposure::restrictions_hash(view, &routes);
    let progress = Progress {
        is_started: true,
        uses_access: has_apps || (view.status().uses_access && !login::remove_policies(view, plan)),
        has_rules,
        rules_hash: (has_rules && rules::are_certain(view))
            .then(|| view.facts.rules.last().map(|it| it.hash.clone()))
            .flatten(),
        access: status::access(view, &logins, &leaving, exposure),
        restrictions_hash: restrictions.clone().filter(|_| exposure == Exposure::None),
        delay: ruled.err().flatten().or(suspicion).or(tunnel_problem).or(token.err().flatten()),
        degraded: [held_back, failure, view.world.token_refusal.clone(), unchecked, left_over, stuck, overriding]
            .into_iter()
            .flatten()
            .collect(),
        hosts: status::hosts(claims, hosts, leaving),
        claims,
        routes: &routes,
        overdue,
        connector,
    };
    status::declare_and_report(view, plan, progress.status(view), restrictions);
}

/// None until each Service and authority has been read once. After a change the last reading stands
/// until the next.
fn read_routes(view: &View, claims: &Claims, plan: &mut Plan) -> Option<Vec<DesiredRoute>> {
    fn read<T>(plan: &mut Plan, known: Option<&Observed<T>>, step: Step) -> bool {
        let is_unread = known.is_none_or(Observed::is_unread);
        if is_unread {
            plan.only(step);
        } else if !known.is_some_and(Observed::is_sure) {
            plan.ask(step);
        }
        !is_unread
    }
    let (facts, spec, mut is_read) = (view.facts, &view.tunnel().spec, true);
    for name in spec.service_names() {
        is_read &= read(plan, facts.services.get(name), Step::ReadService(name.into()));
    }
    for secret in spec.ca_secrets() {
        is_read &= read(plan, facts.authorities.get(secret), Step::ReadAuthority(secret.clone()));
    }
    let lookup = Lookup {
        settings: &view.config.settings,
        base: &claims.base,
        default: &claims.default,
        service: &|name| facts.services.get(name)?.last(),
        authority: &|secret| facts.authorities.get(secret)?.last(),
    };
    let mut routes = is_read.then(|| desired::resolve(view.tunnel(), &lookup))?;
    router::choose(view, plan, &mut routes);
    Some(routes)
}

/// Applications are written one at a time, so that a Tunnel with many takes no more than its turn.
fn guard<'a>(
    view: &View,
    plan: &mut Plan,
    held: &[&'a Hostname],
    found: &BTreeMap<&'a Hostname, Found>,
) -> BTreeMap<&'a Hostname, Login> {
    let mut logins: BTreeMap<&Hostname, Login> = held.iter().map(|&name| (name, Login::NotNeeded)).collect();
    for (&name, found) in found {
        // A login in front of someone else's record would lock their visitors out.
        let policies = login::policies_at(view, name).filter(|_| !matches!(found, Found::InTheWay(..)));
        let may_write = !plan.is_writing_an_app();
        logins.insert(
            name,
            policies.map_or(Login::NotNeeded, |it| login::ensure(view, plan, name, it, found, may_write)),
        );
    }
    logins
}

fn leave_unwanted(view: &View, claims: &Claims, plan: &mut Plan, exposure: Exposure) -> Vec<Host> {
    let tunnel = view.tunnel();
    let must_hurry = view.is_local() || view.is_a_gateways() || tunnel.serves_ingresses() || exposure != Exposure::None;
    let haste = |name: &Hostname| match claims.hostnames.iter().find(|claim| claim.name == *name).map(|it| &it.standing)
    {
        Some(Standing::Held) => None,
        Some(Standing::Waiting(_)) if exposure == Exposure::None => Some(Haste::Reclaim),
        None if !must_hurry => Some(if tunnel.spec.owner.is_some() { Haste::HandOver } else { Haste::Linger }),
        None if exposure == Exposure::None && router::serves(view, name) => Some(Haste::HandOver),
        _ => Some(Haste::AtOnce),
    };
    let names =
        leave::names(view).into_iter().filter(|_| view.status().uses_cloudflare && tunnel::held_back(view).is_none());
    names.filter_map(|name| Some(leave::decide(view, plan, name, haste(name)?))).collect()
}

/// Moves one held hostname towards being published.
fn advance(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    found: &Found,
    login: &Login,
    can_serve: bool,
) -> (State, Option<Problem>) {
    match (found, login) {
        // An owner who is about to be failed for it is not told of a conflict that may be out of date.
        (Found::InTheWay(_, false), _) | (_, Login::InTheWay(_, false)) if is_lurking(view, name) => {
            (State::Claimed, None)
        }
        (_, Login::InTheWay(problem, _)) => (State::Blocked, Some(problem.clone())),
        (_, Login::Pending(problem)) if view.protects(name) || !matches!(found, Found::Published(_)) => {
            unpublish_if_hopeless(view, plan, name, problem.as_ref());
            (State::Guarding, problem.clone())
        }
        (Found::Nothing(..), _) if plan.is_writing_an_app() => (State::Guarding, None),
        (Found::Published(_), _) if let Some(problem) = resolution::obstacle(view, plan, name) => {
            (State::Unresolved, Some(problem))
        }
        _ => record::publish(view, plan, name, found, can_serve),
    }
}

/// For a hostname whose record is left to the user.
fn await_login(found: &Found, login: &Login) -> (State, Option<Problem>) {
    match (found, login) {
        (Found::InTheWay(problem, _), _) | (_, Login::InTheWay(problem, _)) => (State::Blocked, Some(problem.clone())),
        (_, Login::Pending(problem)) => (State::Guarding, problem.clone()),
        _ => (State::Manual, None),
    }
}

fn host(view: &View, name: &Hostname, (state, problem): (State, Option<Problem>)) -> Host {
    let is_conflict = state == State::Blocked && problem.as_ref().is_some_and(|problem| problem.reason.is_conflict());
    let held = !(is_conflict && is_lurking(view, name));
    Host { name: name.clone(), state, problem, held, waiting: false, published: view.is_published(name) }
}

/// An owner may wait for a name that someone else has in Cloudflare only if it was theirs before.
fn is_lurking(view: &View, name: &Hostname) -> bool {
    let told = view.status().hostname(name).filter(|told| told.held);
    let was_theirs =
        told.is_some_and(|told| told.published || told.problem().is_some_and(|it| it.reason.is_conflict()));
    view.tunnel().spec.owner.is_some() && !was_theirs
}

/// A public hostname whose login the token may not make loses its record. After any other fault only
/// its rules close it, since resolvers remember for long that a name did not exist.
fn unpublish_if_hopeless(view: &View, plan: &mut Plan, name: &Hostname, problem: Option<&Problem>) {
    let is_hopeless = problem.is_some_and(|it| it.reason == Reason::CloudflareUnauthorized)
        && view.world.token_refusal.is_none()
        && !view.status().protected;
    if let Whereabouts::In(zone, records) = view.locate(name)
        && let Known::Seen(record) = records.get(name)
        && is_hopeless
        && view.bears_mark(record)
        && tunnel::proven(view).is_some_and(|id| record.serves(id))
    {
        record::delete(view, plan, &zone.id, records, record);
    }
}

/// What fails the Tunnel. Only one that someone is waiting at fails, and never while it can serve.
fn fatal_problem(view: &View, claims: &Claims, plan: &Plan, hosts: &[Host], has_rules: bool) -> Option<Problem> {
    let is_waiting = claims.hostnames.iter().any(|claim| matches!(claim.standing, Standing::Waiting(_)));
    let has_nothing = !is_waiting && hosts.iter().all(|host| !host.held);
    let conflict = hosts.iter().find(|host| !host.held).filter(|_| !view.status().may_have_served() || has_nothing);

    let is_new = view.status().activated_at.is_none();
    let serves = (has_rules && hosts.iter().any(|host| host.published))
        || (view.config.settings.starts_with_own_rules(view.tunnel()) && hosts.iter().all(|host| host.published));
    let is_doomed = view.is_local() && is_new && !serves;
    let of_hosts = hosts.iter().flat_map(|host| [Key::App(host.name.clone()), Key::Record(host.name.clone())]);
    let mut failures = [Key::Tunnel, Key::PutRules].into_iter().chain(of_hosts).filter_map(|key| plan.failure(&key));
    let refusal = failures.find(|failure| {
        failure.cloudflare().is_some_and(|error| error.recovery() == Recovery::GiveUp && !error.is_name_taken())
    });
    conflict.and_then(|host| host.problem.clone()).or(refusal.filter(|_| is_doomed).map(|failure| failure.problem()))
}
