//! Turns a namespace's Ingresses into a Tunnel's spec, a table, and what a shared Gateway is offered. No I/O.
//!
//! A hostname is served in one of three ways: by cloudflared's own rules (`direct`), by the router
//! of the namespace's Tunnel, or by the admin's Gateway. It moves along that line one step at a
//! time, and the old way serves until the new one can. The table has every Ingress, whichever
//! way it is served, so a router never lacks a route that a rule still sends to it.

mod backends;
mod direct;
mod inputs;
mod passwords;
mod preview;
mod room;
mod rules;
mod shares;
mod sites;
mod table;
#[cfg(test)]
mod tests;
mod withhold;

use std::collections::BTreeSet;

use self::shares::Shares;
pub use self::{inputs::Inputs, shares::Share, sites::MAX_PATHS};
use super::wish::Wish;
use crate::{
    gateway::Reception,
    resource::{Connector, Dns, Hostname, Reason, Route, RouterHostname, RouterSpec, Withheld},
    sidecar::{Site, Sites},
    table::Table,
};

pub struct Layout {
    pub routes: Vec<Route>,
    pub withheld: Vec<Withheld>,
    pub router: Option<RouterSpec>,
    /// With the Ingress that asks for it.
    pub connector: Option<(String, Connector)>,
    /// Whether the Tunnel has nothing to serve. Then its spec keeps what it has, and closes it.
    pub is_idle: bool,
    /// Whether the Gateway has yet to take a record from it.
    pub is_handing_over: bool,
    pub table: Table,
    pub offer: Sites,
    /// One for each Ingress, in their order.
    pub shares: Vec<Share>,
}

pub fn layout(inputs: &Inputs) -> Layout {
    let (wishes, mut shares) = (inputs.wishes(), Shares::new(inputs));
    let sites = sites::compile(inputs, &wishes, &mut shares);
    let published: BTreeSet<&Hostname> =
        sites.all.iter().filter(|site| !site.is_withheld).flat_map(|site| &site.hostname).collect();
    let named = |is_meant: fn(&Wish) -> bool| -> BTreeSet<&Hostname> {
        let meant = wishes.iter().filter(|wish| is_meant(wish));
        meant.flat_map(|wish| wish.hostnames()).filter(|name| published.contains(name)).collect()
    };
    let (routed, manual) = (named(|it| it.is_routed && !it.options.is_stream()), named(|it| it.options.has_manual_dns));
    let (plain, stored) = (named(|it| !it.is_routed), inputs.tunnel.map(|tunnel| &tunnel.spec));

    // A login that was patched onto the Tunnel would not come along.
    let may_leave = inputs.config.settings.ingress_gateway.is_some() && stored.is_none_or(|it| it.access.is_none());
    let is_free =
        |name: &&Hostname| may_leave && !plain.contains(name) && !manual.contains(name) && !inputs.is_direct(name);
    let leaving: BTreeSet<&Hostname> = routed.iter().copied().filter(is_free).collect();
    let stays =
        |name: &&Hostname| !leaving.contains(name) || (inputs.entry(name).is_some() && !is_awaited(inputs, name));
    let own: BTreeSet<&Hostname> = routed.iter().copied().filter(stays).collect();
    let is_offered =
        |site: &Site| site.hostname.as_ref().is_none_or(|it| leaving.contains(it) || !published.contains(it));
    let offered = sites.all.iter().filter(|site| may_leave && is_offered(site));
    let offer = Sites { all: offered.cloned().collect(), authorities: sites.authorities.clone() };

    let (mut routes, mut withheld) = direct::compile(inputs, &wishes, (&routed, &own), &mut shares);
    let logins = table::logins(inputs, &sites, &own, &mut shares);
    let entry = |&name: &&Hostname| RouterHostname {
        name: name.clone(),
        // While an annotation cannot be read, Cloudflare is left as it is.
        access: logins.get(name).and_then(|it| it.access().or_else(|| inputs.entry(name)?.access.as_ref())).cloned(),
        dns: manual.contains(name).then_some(Dns::Manual),
    };
    let mut hostnames: Vec<RouterHostname> = own.iter().map(entry).collect();
    let is_idle = routes.is_empty() && hostnames.is_empty();
    if let Some(stored) = stored.filter(|_| is_idle) {
        routes.clone_from(&stored.routes);
        withheld = withhold::whole(routes.iter().flat_map(|route| &route.hostname));
        hostnames = stored.router_hostnames().filter(|entry| !leaving.contains(&entry.name)).cloned().collect();
    }
    let has_router = !hostnames.is_empty() || may_still_be_used(inputs, &routes);
    let told = inputs.tunnel.into_iter().flat_map(|tunnel| &tunnel.state().hostnames);
    shares.place(&sites, &own, &leaving);
    Layout {
        table: table::compile(inputs, &sites, &logins, &hostnames),
        router: has_router.then(|| RouterSpec { hostnames, for_ingresses: true, ..RouterSpec::default() }),
        is_handing_over: told.into_iter().any(|told| told.published && leaving.contains(&told.name)),
        connector: shares.connector(),
        shares: shares.finish(),
        routes,
        withheld,
        is_idle,
        offer,
    }
}

/// Whether the Gateway lacks nothing for a hostname but the claim.
fn is_awaited(inputs: &Inputs, name: &Hostname) -> bool {
    let mut here = inputs.receptions.iter().filter(|it| it.hostname.as_ref() == Some(name)).peekable();
    let waits = |it: &Reception| {
        it.is_ready && it.problem.as_ref().is_none_or(|(why, _)| *why == Reason::SlugConflict.as_str())
    };
    here.peek().is_some() && here.all(waits)
}

/// A router goes only once no rule leads to it.
fn may_still_be_used(inputs: &Inputs, routes: &[Route]) -> bool {
    let Some((tunnel, router)) = inputs.tunnel.and_then(|it| Some((it, it.spec.router.as_ref()?))) else {
        return false;
    };
    let (status, is_direct) =
        (tunnel.state(), |name: &Hostname| routes.iter().any(|it| it.hostname.as_ref() == Some(name)));
    let has_its_rules = tunnel.is_observed() && (status.rules_hash.is_some() || !status.uses_cloudflare);
    routes.is_empty()
        || !router.hostnames.is_empty()
        || !has_its_rules
        || !status.hostnames.iter().all(|it| is_direct(&it.name))
}
