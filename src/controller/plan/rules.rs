//! The tunnel's rules: which are wanted now, and when they are read or put.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::{
    builder::{Plan, Stopwatch},
    connector::Mounted,
    exemption,
    exposure::{self, Exposure},
    hostname::Host,
    login::{self, Login},
    tunnel,
    view::View,
};
use crate::{
    cloudflare::{AccessCheck, OriginRequest, Rule, Rules},
    controller::{
        desired::{
            DesiredRoute, LOOPBACK, SECRET_MOUNT,
            rules::{RuleSet, leads_somewhere, unavailable},
        },
        observed::{Known, Unanswered},
        step::{Key, Step},
        time::seconds,
    },
    resource::{Hostname, Problem, Reason, RouterSpec},
};

/// How long the rules wait for a login that is being made. After that they close its hostname.
const LOGIN_WAIT: Duration = seconds(3);

pub struct Wanted {
    pub rules: Arc<Rules>,
    /// What is wrong with the first route of each hostname that is not served as the spec says.
    pub problems: BTreeMap<Hostname, Problem>,
}

/// `logins` has each hostname that is held, and `leaving` those that are no longer wanted.
pub fn wanted(
    view: &View,
    plan: &Plan,
    routes: &[DesiredRoute],
    logins: &BTreeMap<&Hostname, Login>,
    leaving: &[Host],
    mounted: &Mounted,
) -> Wanted {
    let (mut set, mut problems) = (RuleSet::default(), BTreeMap::new());
    for route in routes {
        let Some(login) = logins.get(&route.hostname) else { continue };
        let (destination, problem) = destination(view, route, mounted);
        if let Some(problem) = problem {
            problems.entry(route.hostname.clone()).or_insert(problem);
        }
        let closed = unavailable(&route.hostname, route.pattern.clone());
        let rule = match (destination, access_check(view, plan, &route.hostname, login)) {
            _ if route.shadowed.is_some() => continue,
            (Some((service, origin)), access) if access.is_some() || !view.protects(&route.hostname) => {
                Rule { service, origin_request: OriginRequest { access, ..origin }, ..closed }
            }
            _ => closed,
        };
        set.route(&route.hostname, &route.path, rule);
    }
    view.tunnel().spec.withheld.iter().for_each(|withheld| set.withhold(withheld));
    for &name in logins.keys() {
        exemption::paths(view, name).into_iter().for_each(|path| set.exempt(name, path));
    }
    for host in leaving.iter().filter(|host| host.keeps_its_rules()) {
        last_rules(view, &host.name).for_each(|rule| set.keep(&host.name, rule));
    }
    let mut rules = set.into_rules();
    // The router decides which other names it serves, so that a route under a wildcard needs no rule.
    if let Some(last) = rules.ingress.last_mut().filter(|_| view.is_a_gateways()) {
        last.service = format!("{LOOPBACK}{}", RouterSpec::OPEN_PORT);
    }
    Wanted { rules: rules.into(), problems }
}

/// Err until Cloudflare has the rules, with why it is late. `awaits_login` is whether they are about to change.
pub fn ensure(
    view: &View,
    plan: &mut Plan,
    wanted: &Arc<Rules>,
    awaits_login: bool,
    exposure: Exposure,
) -> Result<(), Option<Problem>> {
    let known = &view.facts.rules;
    let is_in_place = known.seen().is_some_and(|rules| rules.are(wanted));
    let Some(id) = tunnel::proven(view) else {
        return is_in_place.then_some(()).ok_or_else(|| tunnel::held_back(view));
    };
    let read = Step::ReadRules(id.clone());
    if is_in_place {
        if known.at() < view.facts.inspect_since {
            plan.check(read.clone());
        }
        for sent in &view.facts.unanswered {
            plan.recheck(
                read.clone(),
                known.at(),
                sent.at,
                if sent.rules.is_some() { seconds(1) } else { Unanswered::MAY_LAND_FOR },
            );
        }
        return Ok(());
    }
    let failure = plan.awaits(Key::PutRules);
    match known.get() {
        Known::Changing => return Err(failure),
        // What is wanted depends on what is there: a route whose Service is missing keeps its rule.
        Known::Seen(rules) if rules.content.is_some() => {}
        _ => return Err(plan.ask(read).or(failure)),
    }
    if awaits_login && !plan.has_lasted(Stopwatch::RulesWait, LOGIN_WAIT) {
        return Err(failure);
    }
    let put = Step::PutRules(id.clone(), wanted.clone());
    // Closing waits for nothing, not even the status.
    Err(if exposure == Exposure::Open { plan.ask(put) } else { plan.write(put) })
}

/// Set while a router refuses everyone at a hostname, since no rule checks its login.
pub fn unguarded(view: &View, name: &Hostname, delay: Option<&Problem>) -> Option<Problem> {
    let is_known =
        view.tunnel().spec.routed(name).is_some() && view.protects(name) && view.facts.last_rules().is_some();
    let waiting = || Problem::new(Reason::Creating, format!("waiting for the rules that check the login of {name}"));
    (is_known && !last_rules(view, name).any(|rule| rule.origin_request.access.is_some()))
        .then(|| delay.cloned().unwrap_or_else(waiting))
}

/// Set while other rules than these, sent earlier, may yet replace them.
pub fn suspicion(view: &View, plan: &mut Plan, wanted: &Rules) -> Option<Problem> {
    let others = view.facts.unanswered.iter().filter(|sent| sent.rules.as_deref().is_some_and(|rules| rules != wanted));
    let until = others.map(|sent| sent.at + Unanswered::MAY_LAND_FOR).max()?;
    let message = "Cloudflare did not answer when it was sent other rules, and may still apply them";
    (!plan.has_come(until)).then(|| Problem::new(Reason::CloudflareError, message))
}

/// Whether the next leader may believe the rules unread. It may not while the last one's can still land.
pub fn are_certain(view: &View) -> bool {
    view.facts
        .unanswered
        .iter()
        .filter(|sent| sent.rules.is_none())
        .all(|sent| view.facts.rules.at() >= sent.at + Unanswered::MAY_LAND_FOR)
}

/// In doubt a route stays as it is: a Service that is deleted and made again must cost no call to
/// Cloudflare, which may be out of reach by the time that it is back.
fn destination(
    view: &View,
    route: &DesiredRoute,
    mounted: &Mounted,
) -> (Option<(String, OriginRequest)>, Option<Problem>) {
    let last = last_rules(view, &route.hostname).find(|rule| rule.path == route.pattern && leads_somewhere(rule));
    let last = last.filter(|rule| rule.origin_request.ca_pool.as_deref().is_none_or(|path| mounted.holds(path)));
    let keep = |rule: &Rule| (rule.service.clone(), rule.origin_request.clone());
    match (route.problem(), &route.port, &route.authority) {
        (Some(problem), ..) => {
            let may_return = matches!(problem.reason, Reason::ServiceNotFound | Reason::CaNotFound);
            (
                last.filter(|rule| may_return && rule.service.starts_with(&route.address)).map(keep),
                Some(problem.clone()),
            )
        }
        (None, _, Some(Ok(pem))) if !mounted.may_name(&pem.file) => {
            let message = format!("waiting for cloudflared pods that have the new certificates of {}", route.hostname);
            (last.map(keep), Some(Problem::new(Reason::ConnectorNotReady, message)))
        }
        (None, port, authority) => {
            let ca_pool = authority.iter().flatten().next().map(|pem| format!("{SECRET_MOUNT}/{}", pem.file));
            let origin = OriginRequest { ca_pool, ..route.origin.clone() };
            (port.as_ref().ok().map(|port| (format!("{}{port}", route.address), origin)), None)
        }
    }
}

/// While a login is being changed, the rules go on trusting it, unless it lets in too many and the change fails.
fn access_check(view: &View, plan: &Plan, name: &Hostname, login: &Login) -> Option<AccessCheck> {
    let audience = match login {
        _ if !view.protects(name) => return None,
        Login::InPlace(audience) => audience,
        Login::Pending(_) => {
            let check = last_rules(view, name).find_map(|rule| rule.origin_request.access.as_ref());
            let is_failing = exposure::is_failing(view, plan, Some(name));
            check?.aud_tag.first().filter(|audience| !is_failing || !exposure::admits_too_many(view, name, audience))?
        }
        Login::NotNeeded | Login::InTheWay(..) => return None,
    };
    Some(AccessCheck { required: true, team_name: login::team(view)?.into(), aud_tag: vec![audience.clone()] })
}

fn last_rules<'a>(view: &View<'a>, name: &Hostname) -> impl Iterator<Item = &'a Rule> {
    let rules = view.facts.last_rules().into_iter().flat_map(|rules| &rules.ingress);
    rules.filter(move |rule| rule.hostname == name.as_str())
}
