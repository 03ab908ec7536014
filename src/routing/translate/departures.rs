//! The hostnames that no route of this parent asks for any more. Some are served a little longer, so that their next
//! holder can take over with no failed request.

use std::{collections::BTreeMap, sync::Arc};

use chrono::{DateTime, TimeDelta, Utc};

use super::{hostnames::Hostnames, inputs::Inputs, table::closing_route};
use crate::{
    resource::{Hostname, HostnameStatus},
    routing::model,
    table::{Route, Table},
};

/// A little more than the controller gives the next holder of a hostname.
const HAND_OVER_LIMIT: TimeDelta = TimeDelta::seconds(35);
/// How long a namespace's last hostnames wait for their Ingresses to be made again.
const LINGER: TimeDelta = TimeDelta::seconds(15);

#[derive(Clone, Debug)]
pub struct Departure {
    pub since: DateTime<Utc>,
    /// The namespace that held the hostname.
    pub namespace: Arc<str>,
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    /// The route has gone to another parent, which has yet to ask for the hostname. The claim, the record and the
    /// routes stay.
    Moving,
    /// The routes stay while the hostname's visitors still come here.
    HandingOver,
    /// The claim and the record stay, and the hostname answers 503.
    Lingering,
}

impl Departure {
    pub fn keeps_claim(&self) -> bool {
        matches!(self.state, State::Moving | State::Lingering)
    }

    pub fn ends_at(&self) -> DateTime<Utc> {
        self.since + if self.state == State::Lingering { LINGER } else { HAND_OVER_LIMIT }
    }
}

pub fn find(inputs: &Inputs, hostnames: &Hostnames) -> BTreeMap<Hostname, Departure> {
    let previous = inputs.previous;
    let statuses = inputs.statuses();
    let recorded = inputs.last_recorded();
    let is_idle = hostnames.all.is_empty() && inputs.parent.router.is_some() && !inputs.parent.is_a_gateway();
    let mut departures = BTreeMap::new();
    for (name, host) in previous.table.hosts.iter().filter(|(name, _)| !hostnames.all.contains_key(name)) {
        let Some(namespace) = host.namespaces.first().filter(|_| host.is_public) else { continue };
        // A hostname that is now refused to its namespace goes at once.
        if hostnames.refusals.contains_key(&(name.clone(), namespace.clone())) {
            continue;
        }
        let since = previous.departed_since.get(name).copied().unwrap_or(inputs.now);
        let status = statuses.get(name);
        let is_reached = status.is_some() || name.narrowest_of(&hostnames.wildcards).is_some();
        let is_claimed = recorded.contains_key(name) || inputs.claims.requests.contains_key(name);
        // A Tunnel that only waits for the hostname leaves the queue at once, or it could win with no route.
        let is_in_line = status.is_some_and(|status| !status.held);
        let has_claim = is_claimed && !is_in_line;
        let has_moved = is_reached && has_moved(inputs, namespace, name);
        let state = if has_moved && has_claim && !inputs.claims.contested.contains(name) {
            State::Moving
        } else if has_moved || status.is_some_and(|status| has_an_heir(inputs, status)) {
            State::HandingOver
        } else if is_idle && has_claim {
            State::Lingering
        } else {
            continue;
        };
        let departure = Departure { since, namespace: namespace.clone(), state };
        if inputs.now < departure.ends_at() {
            departures.insert(name.clone(), departure);
        }
    }
    departures
}

/// Whether a route of the same namespace asks another of our parents for the hostname.
fn has_moved(inputs: &Inputs, namespace: &str, name: &Hostname) -> bool {
    let resources = inputs.resources;
    let of_gateways = resources.routes.values().flat_map(|store| store.in_namespace(namespace)).map(|it| &it.route);
    let mut elsewhere = of_gateways.filter(|route| !route.targets().any(|it| inputs.parent.is_meant_by(Some(it))));
    let asks = |route: &Arc<model::Route>| !route.is_closed && route.hostnames.contains(name);
    inputs.parent.router.is_some() && (elsewhere.any(asks) || resources.ingress_routes(namespace).iter().any(asks))
}

/// The controller keeps a Tunnel's own hostname for the next Tunnel in the queue, and restores a handed-over record.
fn has_an_heir(inputs: &Inputs, status: &HostnameStatus) -> bool {
    inputs.parent.router.is_none() || !status.replaced.is_empty()
}

/// Copies the departed hostnames and their routes from the last table into the new one.
pub fn carry(inputs: &Inputs, departures: &BTreeMap<Hostname, Departure>, table: &mut Table) {
    let previous = inputs.previous.table;
    let is_carried = |name: &Hostname| departures.get(name).is_some_and(|it| it.state != State::Lingering);
    for route in previous.routes.iter().filter(|_| !departures.is_empty()) {
        let carried = route.attachments.iter().filter(|(_, name)| name.as_ref().is_some_and(is_carried));
        let attachments = carried.filter_map(|(index, name)| {
            let old = previous.listeners.get(*index)?;
            let index =
                table.listeners.iter().position(|new| (new.port, &new.hostname) == (old.port, &old.hostname))?;
            Some((index, name.clone()))
        });
        let attachments: Vec<(usize, Option<Hostname>)> = attachments.collect();
        if !attachments.is_empty() {
            table.routes.push(Route { attachments, ..(**route).clone() }.into());
        }
    }
    for (name, departure) in departures {
        table.hosts.extend(previous.hosts.get(name).map(|host| (name.clone(), host.clone())));
        if departure.state == State::Lingering {
            table.routes.push(closing_route(table, &departure.namespace, name));
        }
    }
    // While a departed hostname still has its record, no broader route of a Gateway may answer for it.
    for name in inputs.statuses().into_keys().filter(|_| inputs.parent.is_a_gateway()) {
        table.hosts.entry(name.clone()).or_default();
    }
}
