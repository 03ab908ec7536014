//! Whether the connector may be serving something that the cluster says is closed.
//!
//! This looks at the rules that cloudflared may have now, not at those that are wanted. It needs no
//! answer from Cloudflare: without one, it goes by what the status says was enforced.

use std::{collections::BTreeSet, time::Duration};

use super::{
    builder::{Plan, Timer},
    exemption, foreign_apps, router, tunnel,
    view::View,
};
use crate::{
    cloudflare::{Rule, Rules},
    controller::{
        desired::{Endpoint, rules},
        observed::{Known, ZoneLookup},
        step::Key,
        time::seconds,
    },
    resource::{Hostname, Problem, Reason, digest},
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

/// What a Tunnel's rules are held against.
#[derive(Clone, Copy)]
pub struct Restrictions<'a> {
    pub endpoints: &'a [Endpoint],
    /// The hostnames that only the rules can close.
    pub closed: &'a BTreeSet<Hostname>,
}

pub fn assess(view: &View, plan: &Plan, restrictions: Restrictions) -> Exposure {
    match serves_a_closed_hostname(view, restrictions) {
        true => Exposure::Open,
        false => of_logins(view, plan, restrictions.endpoints, |_| true),
    }
}

/// Whether a login is open that no router can close.
pub fn is_login_beyond_the_router(view: &View, plan: &Plan, endpoints: &[Endpoint]) -> bool {
    !router::checks_all_logins(view)
        && of_logins(view, plan, endpoints, |rule| !router::checks_login(view, rule)) == Exposure::Open
}

pub fn serves_a_closed_hostname(view: &View, Restrictions { endpoints, closed }: Restrictions) -> bool {
    if closed.is_empty() || !may_serve(view) {
        return false;
    }
    let serves = |rules: &Rules, name: &Hostname| {
        let fits = |rule: &&Rule| rule.hostname.is_empty() || Hostname::verbatim(&rule.hostname).covers(name);
        let mut fitting = rules.ingress.iter().filter(fits);
        // No request gets past the first rule that takes every path.
        let decisive = fitting.find(|rule| rules::leads_somewhere(rule) || rule.path.is_empty());
        decisive.is_some_and(|rule| rules::leads_somewhere(rule) && is_reachable(view, endpoints, rules, rule))
    };
    let is_unvouched =
        view.facts.last_rules().is_none() && restrictions_hash(closed) != view.status().restrictions_hash;
    is_unvouched || view.facts.possible_rules().any(|rules| closed.iter().any(|name| serves(rules, name)))
}

/// Set if a router must close this hostname, which it can do while it serves the rest.
pub fn closure(view: &View, plan: &Plan, endpoints: &[Endpoint], name: &Hostname) -> Option<Problem> {
    let is_open = of_logins(view, plan, endpoints, |rule| rule.hostname == name.as_str()) == Exposure::Open;
    let is_vouched_for = view.facts.last_rules().is_none() && view.trusted_audience(name).is_some();
    let message = || format!("{name} stays closed until Cloudflare has its new login{}", cause(view, plan));
    (is_open && !is_vouched_for && view.protects(name)).then(|| Problem::new(Reason::NotEnforced, message()))
}

fn may_serve(view: &View) -> bool {
    view.facts.tunnel.get() != Known::Absent && view.status().uses_cloudflare
}

fn of_logins(view: &View, plan: &Plan, endpoints: &[Endpoint], counts: impl Fn(&Rule) -> bool) -> Exposure {
    if !may_serve(view) {
        return Exposure::None;
    }
    let of_rules = view.facts.possible_rules().flat_map(|rules| {
        let open = rules
            .ingress
            .iter()
            .filter(|rule| counts(rule) && rules::leads_somewhere(rule) && is_reachable(view, endpoints, rules, rule));
        open.map(|rule| of_rule(view, plan, rule))
    });
    let is_unread = view.facts.last_rules().is_none();
    of_rules.chain(is_unread.then(|| by_status(view, plan))).max().unwrap_or(Exposure::None)
}

/// Set once an exposure has lasted so long that the connector must stop.
pub fn overdue(view: &View, plan: &mut Plan, exposure: Exposure) -> Option<Problem> {
    let is_overdue = exposure == Exposure::Open
        && (plan.has_lasted(Timer::Exposed, PATIENCE) || view.status().ready_reason_is(Reason::NotEnforced));
    is_overdue.then(|| {
        let cause = cause(view, plan);
        Problem::new(
            Reason::NotEnforced,
            format!("cloudflared must stay stopped until Cloudflare has the new login or restriction{cause}"),
        )
    })
}

fn cause(view: &View, plan: &Plan) -> String {
    let cause = plan.cloudflare_failures().first().map(|failed| failed.failure.problem()).or(tunnel::held_back(view));
    cause.map(|problem| format!(": {problem}")).unwrap_or_default()
}

/// None if no hostname is closed.
pub fn restrictions_hash(closed: &BTreeSet<Hostname>) -> Option<String> {
    (!closed.is_empty()).then(|| digest(&closed.iter().map(Hostname::as_str).collect::<Vec<&str>>()))
}

/// Whether the tokens with this audience may be given to someone whom the Tunnel does not allow.
pub fn admits_too_many(view: &View, name: &Hostname, audience: &str) -> bool {
    let policies = view.policies(name);
    let mut apps = view.apps().possible(name).filter(|app| app.aud == audience).peekable();
    if apps.peek().is_some() && policies.are_resolved() {
        return apps.any(|app| !app.policies.is_within(&policies));
    }
    // A listing without it proves nothing: a token with too few rights is shown no application.
    view.trusted_audience(name).is_none_or(|vouched| vouched != audience)
}

/// Whether anything that a change of a hostname's login needs has failed. A wait for the
/// operator's own budget is no failure.
pub fn is_failing(view: &View, plan: &Plan, name: Option<&Hostname>) -> bool {
    let mut keys = vec![Key::ListTunnels, Key::ListApps, Key::ListGroups, Key::ReadRules, Key::PutRules, Key::Object];
    keys.extend(view.facts.tunnel.last().cloned().map(Key::ReadTunnel));
    if let Some(name) = name {
        keys.extend([Key::App(name.clone()), Key::Record(name.clone())]);
        if let ZoneLookup::Found(zone, _) = view.locate(name) {
            keys.push(Key::ListRecords(zone.id.clone()));
        }
    }
    tunnel::held_back(view).is_some() || keys.iter().any(|key| plan.failure(key).is_some_and(|it| !it.is_over_budget()))
}

fn of_rule(view: &View, plan: &Plan, rule: &Rule) -> Exposure {
    let name = Hostname::verbatim(&rule.hostname);
    if !view.protects(&name) {
        // The admin's demand for a login fails a Tunnel whole, unless that has a router.
        let is_spared = view.tunnel().spec.router.is_some() && !rules::leads_to_router(rule);
        let is_open = is_spared && view.config.login_objection(view.tunnel(), &name).is_some();
        return if is_open { Exposure::Open } else { Exposure::None };
    }
    let is_too_wide = |audience: &String| {
        let is_the_admins =
            || foreign_apps::path_logins(view, &name).iter().any(|it| it.audience.as_ref() == Some(audience));
        admits_too_many(view, &name, audience) && !is_the_admins()
    };
    match rule.origin_request.access.as_ref().filter(|check| check.required) {
        Some(check) if !check.aud_tag.iter().any(is_too_wide) => Exposure::None,
        Some(_) if !is_failing(view, plan, Some(&name)) => Exposure::Narrowing,
        Some(_) => Exposure::Open,
        // A router serves a hostname with a login only by a rule that checks it.
        None if router::checks_login(view, rule)
            || rules::is_confined_to(rule, &exemption::path_logins(view, &name)) =>
        {
            Exposure::None
        }
        None if exemption::may_have_bypass(view, &name) => Exposure::Open,
        // The edge enforces a login by itself, but for one label of a wildcard only.
        None => match view.apps().get(&name) {
            Known::Seen(app) if app.policies.is_within(&view.policies(&name)) && !name.is_wildcard() => Exposure::None,
            _ => Exposure::Open,
        },
    }
}

/// Whether some record may bring visitors to a rule.
fn is_reachable(view: &View, endpoints: &[Endpoint], rules: &Rules, rule: &Rule) -> bool {
    let name = Hostname::verbatim(&rule.hostname);
    let has_wildcard = rule.hostname.is_empty() || rules.ingress.iter().any(|rule| rule.hostname.starts_with('*'));
    has_wildcard
        || endpoints.iter().any(|endpoint| endpoint.has_manual_dns && endpoint.hostname == name)
        || match view.records_for(&name).map(|records| records.get(&name)) {
            Some(Known::Absent) => false,
            Some(Known::Seen(record)) => view.is_served_by(record),
            _ => true,
        }
}

fn by_status(view: &View, plan: &Plan) -> Exposure {
    if !view.is_protected() || view.trusted_access().is_some() {
        Exposure::None
    } else if view.status().protected && !is_failing(view, plan, None) {
        Exposure::Narrowing
    } else {
        Exposure::Open
    }
}
