//! The move of an Ingress's hostname from cloudflared's own rules to a router beside it.
//!
//! Every pod gets the same rules, so none may lead to the router while a pod has none.

use std::time::Duration;

use super::{
    builder::{Plan, Stopwatch},
    view::View,
};
use crate::{
    cloudflare::Rule,
    controller::{
        desired::{DesiredRoute, LOOPBACK, rules::leads_somewhere},
        time::seconds,
    },
    resource::{Hostname, Problem, Reason},
};

/// A Deployment stops counting a pod a moment before its cloudflared has left the edge.
const LAST_POD_LEAVES: Duration = seconds(3);

/// Leaves each hostname with either its routes or the router's.
pub fn choose(view: &View, plan: &mut Plan, routes: &mut Vec<DesiredRoute>) {
    let spec = &view.tunnel().spec;
    if spec.router.is_none() || spec.routes.is_empty() {
        return;
    }
    if is_in_use(view) || (is_in_every_pod(view) && plan.has_lasted(Stopwatch::RouterEverywhere, LAST_POD_LEAVES)) {
        return routes.retain(|route| route.address == LOOPBACK || spec.routed(&route.hostname).is_none());
    }
    let is_direct = |name: &Hostname| spec.routes.iter().any(|route| route.hostname.as_ref() == Some(name));
    routes.retain(|route| route.address != LOOPBACK || !is_direct(&route.hostname));
    for route in routes.iter_mut().filter(|route| route.address == LOOPBACK) {
        let message = format!("waiting for pods that have the router, which serves {}", route.hostname);
        route.port = Err(Problem::new(Reason::ConnectorNotReady, message));
    }
}

/// Whether the move is over.
pub fn has_taken_over(view: &View) -> bool {
    let (spec, mut rules) = (&view.tunnel().spec, view.facts.possible_rules().flat_map(|rules| &rules.ingress));
    let goes_round = |rule: &Rule| {
        leads_somewhere(rule) && !leads_to_it(rule) && spec.routed(&Hostname::verbatim(&rule.hostname)).is_some()
    };
    spec.router.as_ref().is_some_and(|router| router.for_ingresses)
        && match view.facts.last_rules() {
            Some(_) => (spec.routes.is_empty() || is_in_use(view)) && !rules.any(goes_round),
            None => view.status().routed,
        }
}

pub fn leads_to_it(rule: &Rule) -> bool {
    rule.service.starts_with(LOOPBACK)
}

/// Whether a hostname's rules lead to an Ingress Tunnel's router, which closes what it must at once.
pub fn serves(view: &View, name: &Hostname) -> bool {
    let is_its_rule = |rule: &Rule| rule.hostname == name.as_str() && leads_to_it(rule);
    view.tunnel().serves_ingresses()
        && view.facts.last_rules().map_or(view.status().routed, |rules| rules.ingress.iter().any(is_its_rule))
}

/// Whether the router refuses all who have not passed a hostname's login, whatever the rules check.
pub fn checks_login(view: &View, rule: &Rule) -> bool {
    let entry = view.tunnel().spec.routed(&Hostname::verbatim(&rule.hostname));
    view.is_a_gateways() || (leads_to_it(rule) && entry.is_some_and(|entry| entry.access.is_some()))
}

/// The same for every hostname with a login, by the status alone.
pub fn checks_all_logins(view: &View) -> bool {
    let has_one_for_all = view.config.settings.access(view.tunnel()).is_some();
    view.is_a_gateways() || (view.status().routed && view.tunnel().spec.routes.is_empty() && !has_one_for_all)
}

/// Once the rules lead to it, a later rollout changes nothing: old pods and new ones have it.
fn is_in_use(view: &View) -> bool {
    view.facts.last_rules().map_or(view.status().routed, |rules| rules.ingress.iter().any(leads_to_it))
}

fn is_in_every_pod(view: &View) -> bool {
    view.facts.workload.is_sure() && view.facts.connector().is_none_or(|it| it.has_router && it.is_rolled_out)
}
