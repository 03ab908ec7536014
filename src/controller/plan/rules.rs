//! Plans the Cloudflare tunnel's ingress rules: which are wanted now, and when they are read or written.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use super::{
    adoption,
    builder::{Delay, Plan, Timer},
    exemption,
    exposure::{self, Exposure},
    hostname::{Host, State},
    login::{self, Login},
    router, tunnel,
    view::View,
};
use crate::{
    cloudflare::{AccessCheck, OriginRequest, Rule, Rules},
    controller::{
        desired::{
            Endpoint, LOOPBACK, backups,
            rules::{for_paths, goes_round_router, in_order, is_confined_to, leads_somewhere, not_found, unavailable},
        },
        observed::{Known, Unanswered},
        step::{Key, Step},
        time::seconds,
    },
    resource::{Hostname, PathLogin, Problem, Reason, RouterSpec},
};

/// How long the rules wait for a login that is being made. After that they close its hostname.
const LOGIN_WAIT: Duration = seconds(3);

/// The rules that the tunnel should have.
///
/// `logins` has each hostname that is held, `leaving` those that are no longer wanted, and `closed` those that must
/// serve no one.
pub fn wanted(
    view: &View,
    plan: &mut Plan,
    endpoints: &[Endpoint],
    logins: &BTreeMap<&Hostname, Login>,
    leaving: &[Host],
    closed: &BTreeSet<Hostname>,
) -> Arc<Rules> {
    let mut last: BTreeMap<&str, Vec<Rule>> = BTreeMap::new();
    for rule in view.facts.last_rules().into_iter().flat_map(|rules| &rules.ingress) {
        last.entry(&rule.hostname).or_default().push(rule.clone());
    }
    let mut by_hostname: BTreeMap<Hostname, Vec<Rule>> = BTreeMap::new();
    for endpoint in endpoints {
        let Some(login) = logins.get(&endpoint.hostname) else { continue };
        let last = last.remove(endpoint.hostname.as_str()).unwrap_or_default();
        by_hostname.insert(endpoint.hostname.clone(), hostname_rules(view, plan, endpoint, login, last));
    }
    for host in leaving.iter().filter(|host| host.keeps_its_rules()) {
        by_hostname.insert(host.name.clone(), last.remove(host.name.as_str()).unwrap_or_default());
    }
    // While a wildcard's rules stay as they are, so do those that withhold a path below it.
    let is_direct = |rules: &[Rule]| rules.iter().any(goes_round_router);
    for (name, mut rules) in last.into_iter().map(|(name, rules)| (Hostname::verbatim(name), rules)) {
        rules.retain(|rule| !leads_somewhere(rule) && !rule.path.is_empty());
        if name.wildcards_above().any(|wildcard| by_hostname.get(&wildcard).is_some_and(|rules| is_direct(rules))) {
            by_hostname.insert(name, rules);
        }
    }
    by_hostname.extend(closed.iter().map(|name| (name.clone(), vec![unavailable(name)])));
    by_hostname.insert(Hostname::verbatim(backups::HOSTNAME), backup_rules(view, logins, leaving));
    // A Gateway's router decides which other names it serves, so that a route under a wildcard needs no rule.
    let to_router = Rule { service: format!("{LOOPBACK}{}", RouterSpec::OPEN_PORT), ..Rule::default() };
    in_order(by_hostname, if view.belongs_to_gateway() { to_router } else { not_found() }).into()
}

/// Rules that store the old values of adopted records, so that the values survive the loss of the status.
fn backup_rules(view: &View, logins: &BTreeMap<&Hostname, Login>, leaving: &[Host]) -> Vec<Rule> {
    let unreleased = leaving.iter().filter(|host| host.state != State::Released).map(|host| &host.name);
    let mut rules = Vec::new();
    for name in logins.keys().copied().chain(unreleased) {
        let replaced = adoption::replaced(view, name);
        if !replaced.is_empty() {
            rules.push(backups::rule(name, &replaced));
        }
    }
    rules
}

/// `last` are the rules that the hostname has now.
fn hostname_rules(view: &View, plan: &mut Plan, endpoint: &Endpoint, login: &Login, last: Vec<Rule>) -> Vec<Rule> {
    let name = &endpoint.hostname;
    let access = access_check(view, plan, name, login);
    if access.is_none() && view.protects(name) {
        return vec![unavailable(name)];
    }
    let paths = exemption::path_logins(view, name);
    let keeps_last_rules = match endpoint.port {
        // A Service that is deleted and made again must cost no call to Cloudflare, which may be out of reach by then.
        None => last.iter().any(|rule| rule.service.starts_with(&endpoint.address)),
        Some(_) if view.is_local() || endpoint.routes.stream.is_some() => false,
        Some(_) => {
            let goes_round = last.iter().any(goes_round_router);
            goes_round && !router::may_take_over(view, plan, endpoint)
        }
    };
    if keeps_last_rules {
        return last.into_iter().map(|rule| with_login(rule, access.as_ref(), &paths)).collect();
    }
    let Some(port) = endpoint.port else { return vec![unavailable(name)] };
    let rule = Rule {
        hostname: name.to_string(),
        path: String::new(),
        service: format!("{}{port}", endpoint.address),
        origin_request: OriginRequest { access, ..endpoint.options.clone() },
    };
    for_paths(&rule, &paths).into_iter().chain([rule]).collect()
}

/// A rule that otherwise stays as it is still follows the hostname's login.
fn with_login(mut rule: Rule, access: Option<&AccessCheck>, paths: &[PathLogin]) -> Rule {
    let is_checked = leads_somewhere(&rule) && !is_confined_to(&rule, paths);
    rule.origin_request.access = access.filter(|_| is_checked).cloned();
    rule
}

/// Err until Cloudflare has the wanted rules. `awaits_login` is whether a pending login is about to change them.
pub fn ensure(
    view: &View,
    plan: &mut Plan,
    wanted: &Arc<Rules>,
    awaits_login: bool,
    exposure: Exposure,
) -> Result<(), Delay> {
    let known = &view.facts.rules;
    let is_in_place = known.seen().is_some_and(|rules| rules.are(wanted));
    let Some(id) = tunnel::proven(view) else {
        return if is_in_place { Ok(()) } else { Err(Delay::new(tunnel::held_back(view))) };
    };
    let read = Step::ReadRules(id.clone());
    if is_in_place {
        if known.at() < view.facts.inspect_since {
            plan.check(read.clone());
        }
        for sent in &view.facts.unanswered {
            let shortest = if sent.rules.is_some() { seconds(1) } else { Unanswered::MAY_LAND_FOR };
            plan.recheck(read.clone(), known.at(), sent.at, shortest);
        }
        return Ok(());
    }
    let failure = plan.awaits(Key::PutRules);
    match known.get() {
        Known::Changing => return Err(Delay::new(failure)),
        // What is wanted depends on what is there: a stream whose Service is missing keeps its rule.
        Known::Seen(rules) if rules.content.is_some() => {}
        _ => return Err(Delay::new(plan.ask(read).or(failure))),
    }
    if awaits_login && !plan.has_lasted(Timer::RulesWait, LOGIN_WAIT) {
        return Err(Delay::new(failure));
    }
    let put = Step::PutRules(id.clone(), wanted.clone());
    // Rules that close an exposed hostname do not wait for the status to be stored.
    let problem = if exposure == Exposure::Open { plan.ask(put) } else { plan.write(put) };
    Err(Delay::new(problem))
}

/// Set while a router refuses everyone at a hostname, since no rule checks its login.
pub fn unguarded(view: &View, name: &Hostname, delay: Option<&Problem>) -> Option<Problem> {
    let is_known =
        view.tunnel().spec.routed(name).is_some() && view.protects(name) && view.facts.last_rules().is_some();
    let waiting = || Problem::new(Reason::Creating, format!("waiting for the rules that check the login of {name}"));
    (is_known && !last_rules(view, name).any(|rule| rule.origin_request.access.is_some()))
        .then(|| delay.cloned().unwrap_or_else(waiting))
}

/// Set while an unanswered write of other rules may yet replace the wanted ones.
pub fn late_write_risk(view: &View, plan: &mut Plan, wanted: &Rules) -> Option<Problem> {
    let others = view.facts.unanswered.iter().filter(|sent| sent.rules.as_deref().is_some_and(|rules| rules != wanted));
    let until = others.map(|sent| sent.at + Unanswered::MAY_LAND_FOR).max()?;
    let message = "Cloudflare did not answer when it was sent other rules, and may still apply them";
    (!plan.has_come(until)).then(|| Problem::new(Reason::CloudflareError, message))
}

/// Whether the next leader may trust the rules' hash without a read.
/// It may not while a write from the previous leader can still land.
pub fn are_certain(view: &View) -> bool {
    view.facts
        .unanswered
        .iter()
        .filter(|sent| sent.rules.is_none())
        .all(|sent| view.facts.rules.at() >= sent.at + Unanswered::MAY_LAND_FOR)
}

/// The token check for a hostname's rules. While a login is being changed, the rules go on trusting its audience,
/// unless the login admits too many and the change is failing.
fn access_check(view: &View, plan: &Plan, name: &Hostname, login: &Login) -> Option<AccessCheck> {
    let audience = match login {
        _ if !view.protects(name) => return None,
        Login::InPlace(audience) => audience,
        Login::Pending(_) => {
            let check = last_rules(view, name).find_map(|rule| rule.origin_request.access.as_ref());
            let is_failing = exposure::is_failing(view, plan, Some(name));
            check?.aud_tag.first().filter(|audience| !is_failing || !exposure::admits_too_many(view, name, audience))?
        }
        Login::NotNeeded | Login::Conflict { .. } => return None,
    };
    Some(AccessCheck { required: true, team_name: login::team(view)?.into(), aud_tag: vec![audience.clone()] })
}

fn last_rules<'a>(view: &View<'a>, name: &Hostname) -> impl Iterator<Item = &'a Rule> {
    let rules = view.facts.last_rules().into_iter().flat_map(|rules| &rules.ingress);
    rules.filter(move |rule| rule.hostname == name.as_str())
}
