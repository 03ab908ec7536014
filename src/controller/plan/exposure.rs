//! Whether the connector may be serving something that the cluster says is closed.
//!
//! This looks at the rules that cloudflared may have now, not at those that are wanted. It needs no
//! answer from Cloudflare: without one, it goes by what the status says was enforced.

use std::time::Duration;

use super::{
    builder::{Plan, Stopwatch},
    exemption, router, tunnel,
    view::View,
};
use crate::{
    cloudflare::{Rule, Rules},
    controller::{
        desired::{DesiredRoute, paths, rules},
        observed::{Known, Whereabouts},
        step::Key,
        time::seconds,
    },
    resource::{Hostname, PathMatch, Problem, Reason, Withheld, WithheldType, digest},
};

/// Time for a login to be made and the rules to be put, and for one failure of either.
const PATIENCE: Duration = seconds(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exposure {
    None,
    /// A login still lets in someone who was struck off, and nothing suggests that its update will fail.
    Narrowing,
    Open,
}

pub fn assess(view: &View, plan: &Plan, routes: &[DesiredRoute]) -> Exposure {
    assess_some(view, plan, routes, |_| true)
}

/// Whether something is open that no router can close.
pub fn is_beyond_the_router(view: &View, plan: &Plan, routes: &[DesiredRoute]) -> bool {
    !router::checks_all_logins(view)
        && assess_some(view, plan, routes, |rule| !router::checks_login(view, rule)) == Exposure::Open
}

/// Set if a router must close this hostname, which it can do while it serves the rest.
pub fn closure(view: &View, plan: &Plan, routes: &[DesiredRoute], name: &Hostname) -> Option<Problem> {
    let is_open = assess_some(view, plan, routes, |rule| rule.hostname == name.as_str()) == Exposure::Open;
    let message = || format!("{name} stays closed until Cloudflare has its new login{}", cause(view, plan));
    (is_open && view.protects(name)).then(|| Problem::new(Reason::NotEnforced, message()))
}

fn assess_some(view: &View, plan: &Plan, routes: &[DesiredRoute], counts: impl Fn(&Rule) -> bool) -> Exposure {
    let facts = view.facts;
    if facts.tunnel.get() == Known::Absent || !view.status().uses_cloudflare {
        return Exposure::None;
    }
    let of_rules = facts.possible_rules().flat_map(|rules| {
        let open = rules
            .ingress
            .iter()
            .filter(|rule| counts(rule) && rules::leads_somewhere(rule) && is_reachable(view, routes, rules, rule));
        open.map(|rule| of_rule(view, plan, routes, rules, rule))
    });
    let is_unread = facts.last_rules().is_none();
    of_rules.chain(is_unread.then(|| by_status(view, plan, routes))).max().unwrap_or(Exposure::None)
}

/// Set once an exposure has lasted so long that the connector must stop.
pub fn overdue(view: &View, plan: &mut Plan, exposure: Exposure) -> Option<Problem> {
    let is_overdue = exposure == Exposure::Open
        && (plan.has_lasted(Stopwatch::Exposed, PATIENCE) || view.status().ready_reason_is(Reason::NotEnforced));
    is_overdue.then(|| {
        let cause = cause(view, plan);
        Problem::new(
            Reason::NotEnforced,
            format!("cloudflared must stay stopped until Cloudflare has the new login or restriction{cause}"),
        )
    })
}

fn cause(view: &View, plan: &Plan) -> String {
    let cause = plan.troubles().first().map(|failed| failed.failure.problem()).or(tunnel::held_back(view));
    cause.map(|problem| format!(": {problem}")).unwrap_or_default()
}

/// A hash of the withheld paths and the forbidden Services, if there are any.
pub fn restrictions_hash(view: &View, routes: &[DesiredRoute]) -> Option<String> {
    let withheld = view.tunnel().spec.withheld.iter().map(|it| format!("{}{}", it.hostname, paths::of_withheld(it)));
    let forbidden = routes.iter().filter(|route| route.is_forbidden()).map(|route| route.address.clone());
    let all: Vec<String> = withheld.chain(forbidden).collect();
    (!all.is_empty()).then(|| digest(&all.iter().map(String::as_str).collect::<Vec<&str>>()))
}

/// Whether the tokens with this audience may be given to someone whom the Tunnel does not allow.
pub fn admits_too_many(view: &View, name: &Hostname, audience: &str) -> bool {
    let mut apps = view.apps().possible(name).filter(|app| app.aud == audience).peekable();
    if apps.peek().is_some() {
        return apps.any(|app| !app.policies.is_within(&view.policies(name)));
    }
    // A listing without it proves nothing: a token with too few rights is shown no application.
    view.vouched_access().and_then(|access| access.audiences.get(name)).is_none_or(|vouched| vouched != audience)
}

/// Whether anything that a change of a hostname's login needs has failed. A wait for the
/// operator's own budget is no failure.
pub fn is_failing(view: &View, plan: &Plan, name: Option<&Hostname>) -> bool {
    let mut keys = vec![Key::ListTunnels, Key::ListApps, Key::ReadRules, Key::PutRules, Key::Object];
    keys.extend(view.facts.tunnel.last().cloned().map(Key::ReadTunnel));
    if let Some(name) = name {
        keys.extend([Key::App(name.clone()), Key::Record(name.clone())]);
        if let Whereabouts::In(zone, _) = view.locate(name) {
            keys.push(Key::ListRecords(zone.id.clone()));
        }
    }
    tunnel::held_back(view).is_some() || keys.iter().any(|key| plan.failure(key).is_some_and(|it| !it.is_over_budget()))
}

fn of_rule(view: &View, plan: &Plan, routes: &[DesiredRoute], rules: &Rules, rule: &Rule) -> Exposure {
    let is_forbidden = routes.iter().any(|route| route.is_forbidden() && rule.service.starts_with(&route.address));
    let mut withheld = view.tunnel().spec.withheld.iter();
    if is_forbidden || withheld.any(|it| takes(rules, rule, it) && !rules.ingress.contains(&rules::withholding(it))) {
        return Exposure::Open;
    }
    let name = Hostname::verbatim(&rule.hostname);
    if !view.protects(&name) {
        // The admin's demand for a login fails a Tunnel whole, unless that has a router.
        let is_spared = view.tunnel().spec.router.is_some() && !router::leads_to_it(rule);
        let is_open = is_spared && view.config.settings.lacks_login(view.tunnel(), &name);
        return if is_open { Exposure::Open } else { Exposure::None };
    }
    match rule.origin_request.access.as_ref().filter(|check| check.required) {
        Some(check) if !check.aud_tag.iter().any(|audience| admits_too_many(view, &name, audience)) => Exposure::None,
        Some(_) if !is_failing(view, plan, Some(&name)) => Exposure::Narrowing,
        Some(_) => Exposure::Open,
        // A router serves a hostname with a login only by a rule that checks it.
        None if router::checks_login(view, rule) || is_exempt(view, &name, rule) => Exposure::None,
        None if exemption::may_stand(view, &name) => Exposure::Open,
        // The edge enforces a login by itself, but for one label of a wildcard only.
        None => match view.apps().get(&name) {
            Known::Seen(app) if app.policies.is_within(&view.policies(&name)) && !name.is_wildcard() => Exposure::None,
            _ => Exposure::Open,
        },
    }
}

fn is_exempt(view: &View, name: &Hostname, rule: &Rule) -> bool {
    exemption::paths(view, name).iter().any(|exempt| PathMatch::is_within(&paths::literal(&rule.path), exempt))
}

/// Whether a rule would serve requests for a withheld path, if nothing stood before it.
fn takes(rules: &Rules, rule: &Rule, withheld: &Withheld) -> bool {
    let (path, closed) = (paths::literal(&rule.path).to_lowercase(), paths::decoded(withheld).path.to_lowercase());
    let overlaps =
        closed.starts_with(&path) || (withheld.path_type == WithheldType::StartsWith && path.starts_with(&closed));
    let name = Hostname::verbatim(&rule.hostname);
    // A hostname's own rule for every path leaves nothing for a wildcard's.
    let is_own_rule = |other: &Rule| other.hostname == withheld.hostname.as_str() && other.path.is_empty();
    let is_reached = name == withheld.hostname
        || ((rule.hostname.is_empty() || name.covers(&withheld.hostname)) && !rules.ingress.iter().any(is_own_rule));
    overlaps && is_reached
}

/// Whether some record may bring visitors to a rule.
fn is_reachable(view: &View, routes: &[DesiredRoute], rules: &Rules, rule: &Rule) -> bool {
    let name = Hostname::verbatim(&rule.hostname);
    let has_wildcard = rule.hostname.is_empty() || rules.ingress.iter().any(|rule| rule.hostname.starts_with('*'));
    has_wildcard
        || routes.iter().any(|route| route.has_manual_dns && route.hostname == name)
        || match view.records_for(&name).map(|records| records.get(&name)) {
            Some(Known::Absent) => false,
            Some(Known::Seen(record)) => view.is_served_by(record),
            _ => true,
        }
}

fn by_status(view: &View, plan: &Plan, routes: &[DesiredRoute]) -> Exposure {
    let status = view.status();
    if restrictions_hash(view, routes).is_some_and(|hash| Some(hash) != status.restrictions_hash) {
        Exposure::Open
    } else if !view.is_protected() || view.vouched_access().is_some() {
        Exposure::None
    } else if status.protected && !is_failing(view, plan, None) {
        Exposure::Narrowing
    } else {
        Exposure::Open
    }
}
