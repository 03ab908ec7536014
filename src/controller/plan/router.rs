//! What the controller does about a router that is late with its table.
//!
//! Routers confirm a table within milliseconds. A router that does not is replaced, since a new pod mounts the table.
//! Meanwhile Cloudflare's rules close each hostname with a restriction that the router may lack.

use std::{collections::BTreeSet, time::Duration};

use super::{
    builder::{Plan, Timer},
    view::View,
};
use crate::{
    cloudflare::Rule,
    controller::{
        desired::{
            Endpoint,
            rules::{goes_round_router, leads_to_router, unavailable},
        },
        messages::TableSummary,
        time::seconds,
    },
    resource::{Hostname, Problem, Reason},
};

/// How long the pods have to confirm a table.
const PATIENCE: Duration = seconds(5);
/// A status that is true of the last table stands this long, so that a quick change costs no write.
const STATUS_GRACE: Duration = seconds(1);
/// A Deployment stops counting a pod a moment before its cloudflared has left the edge.
const LAST_POD_LEAVES: Duration = seconds(3);

/// The hostnames that the rules must close, because nothing else does.
pub fn closed_hostnames(view: &View, plan: &mut Plan) -> BTreeSet<Hostname> {
    let Some(routes) = view.routes() else { return BTreeSet::new() };
    let streams = routes.hostnames.iter().filter(|(_, it)| it.stream.as_ref().is_some_and(|it| it.is_forbidden));
    let mut closed: BTreeSet<Hostname> = streams.map(|(name, _)| name.clone()).collect();
    for (name, revision) in routes.table.iter().flat_map(|table| &table.unenforced) {
        // A new leader must not open what the last one closed.
        let is_closed = view.facts.last_rules().is_some_and(|rules| rules.ingress.contains(&unavailable(name)));
        if plan.has_lasted(Timer::Unenforced(*revision), PATIENCE) || is_closed {
            closed.insert(name.clone());
        }
    }
    closed
}

/// The table revision for the pods' template. Err while a router could not start.
pub fn template_revision(view: &View, plan: &mut Plan) -> Result<Option<u64>, Problem> {
    let connector = view.facts.connector();
    let current = connector.and_then(|connector| connector.template.table_revision);
    // Cloudflare's rules may still lead to the router.
    let Some(table) = table(view) else { return Ok(current) };
    let is_overdue = is_overdue(plan, table) && connector.is_some_and(|connector| connector.is_rolled_out);
    match (current, table.written) {
        (Some(current), _) if !is_overdue => Ok(Some(current)),
        (_, Some(written)) => Ok(Some(written)),
        (_, None) => Err(table.trouble.clone().unwrap_or_else(|| {
            Problem::new(Reason::Creating, format!("writing Secret {}", view.tunnel().router_name()))
        })),
    }
}

/// Set while the pods may serve a hostname by an older table.
pub fn lag(view: &View, plan: &mut Plan, endpoint: &Endpoint, is_closed: bool) -> Option<Problem> {
    let name = &endpoint.hostname;
    if !endpoint.routes.is_pending {
        return None;
    }
    let is_quick = !plan.has_lasted(Timer::Pending(name.clone()), STATUS_GRACE);
    let was_well = view.status().hostname(name).is_some_and(|recorded| recorded.published && recorded.reason.is_none());
    if is_quick && was_well && view.tunnel().is_observed() {
        return None;
    }
    let Some(delay) = delay(view, plan) else {
        plan.stay_busy();
        return Some(Problem::new(Reason::Creating, format!("waiting for the pods to have the routes of {name}")));
    };
    let effect = match is_closed {
        true => format!("{name} stays closed until the pods have its new restriction"),
        false => format!("{name} is served as it was, and changes to its routes are waiting"),
    };
    Some(Problem::new(delay.reason, format!("{effect}: {delay}")))
}

/// Why the pods lack the latest table, once that is more than a passing state.
pub fn delay(view: &View, plan: &mut Plan) -> Option<Problem> {
    let table = table(view)?;
    let was_reported = view.status().conditions.iter().any(|condition| condition.reason == Reason::TableNotConfirmed);
    let is_late = is_overdue(plan, table) || (was_reported && table.written > Some(table.confirmed));
    let message = || {
        format!(
            "the pods of Deployment {} have not confirmed the router's table, and are being replaced; \
         new ones must be able to pull {}",
            view.tunnel().child_name(),
            view.config.settings.router_image
        )
    };
    table.trouble.clone().or_else(|| is_late.then(|| Problem::new(Reason::TableNotConfirmed, message())))
}

/// Whether a hostname's rules may now lead to the router, in place of rules that bypass it. Every pod gets the same
/// rules, so the rules must wait until every pod has a router.
pub fn may_take_over(view: &View, plan: &mut Plan, endpoint: &Endpoint) -> bool {
    let has_router = view.facts.connector().is_none_or(|connector| connector.template.table_revision.is_some());
    has_router
        && !endpoint.routes.is_pending
        && plan.has_lasted(Timer::RouterEverywhere(endpoint.hostname.clone()), LAST_POD_LEAVES)
}

/// Whether the rules send all HTTP requests to the router.
pub fn has_taken_over(view: &View) -> bool {
    let goes_round = |rule: &Rule| goes_round_router(rule) && rule.service.starts_with("http");
    table(view).is_some()
        && match view.facts.last_rules() {
            Some(_) => !view.facts.possible_rules().flat_map(|rules| &rules.ingress).any(goes_round),
            None => view.status().routed,
        }
}

/// Whether the router refuses every visitor who has not passed the hostname's login, whatever the rules check.
pub fn checks_login(view: &View, rule: &Rule) -> bool {
    let entry = view.tunnel().spec.routed(&Hostname::verbatim(&rule.hostname));
    view.belongs_to_gateway() || (leads_to_router(rule) && entry.is_some_and(|entry| entry.access.is_some()))
}

/// Whether the router does so for every hostname with a login, going by the status alone.
pub fn checks_all_logins(view: &View) -> bool {
    let config = view.config;
    let has_one_for_all = view.tunnel().spec.access.is_some()
        || config.settings.default_access().is_some()
        || config.protected_domains().next().is_some();
    view.belongs_to_gateway() || (view.status().routed && !has_one_for_all)
}

fn table<'a>(view: &View<'a>) -> Option<&'a TableSummary> {
    view.routes()?.table.as_ref()
}

fn is_overdue(plan: &mut Plan, table: &TableSummary) -> bool {
    table.written > Some(table.confirmed) && plan.has_lasted(Timer::Unconfirmed(table.confirmed), PATIENCE)
}
