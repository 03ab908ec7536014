//! Keeps a table within what a Secret holds and a router can afford. What is served keeps its room, and a newcomer
//! that does not fit is refused.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use super::{
    attach::Attached,
    cost::{Amounts, Cost},
    inputs::Inputs,
};
use crate::{
    resource::Hostname,
    routing::model::{Fault, Pem, Scope},
    table::{Route, Stored, Table},
};

/// Some bytes are left for what is not a route.
const LIMITS: Amounts = [500_000, 2000, Table::MAX_JSON_BYTES - (2 << 20)];
const MAX_STORED_BYTES: usize = Table::MAX_STORED_BYTES - (40 << 10);

pub fn admit(inputs: &Inputs, mut routes: Vec<Arc<Attached>>) -> Vec<Arc<Attached>> {
    let previous = &inputs.previous.table.routes;
    let unchanged: HashSet<*const Route> = previous.iter().map(Arc::as_ptr).collect();
    let mut room = Room::new(inputs);
    let mut changed = Vec::new();
    for (index, attached) in routes.iter().enumerate().filter(|(_, it)| !it.compiled.attachments.is_empty()) {
        match unchanged.contains(&Arc::as_ptr(&attached.compiled)) {
            true => room.charge(&attached.compiled.namespace, attached.cost.amounts),
            false => changed.push(index),
        }
    }
    if changed.is_empty() {
        return routes;
    }

    // A closure may have the name of its route, and comes after it.
    let versions: HashMap<_, &Arc<Route>> = previous.iter().rev().map(|route| (identity(route), route)).collect();
    let mut turns: BTreeMap<Arc<str>, usize> = BTreeMap::new();
    let mut newcomers = Vec::new();
    for index in changed {
        let Attached { compiled, cost, .. } = &*routes[index];
        let old = versions.get(&identity(compiled)).copied();
        if old == Some(compiled) {
            room.charge(&compiled.namespace, cost.amounts);
            continue;
        }
        let old_amounts = old.map(|old| Cost::of(old).amounts).unwrap_or_default();
        room.charge(&compiled.namespace, old_amounts);
        let turn = turns.entry(compiled.namespace.clone()).or_default();
        *turn += 1;
        newcomers.push((*turn, index, old, old_amounts));
    }

    // Namespaces take turns at what is left.
    newcomers.sort_by_key(|&(turn, index, ..)| (turn, index));
    for (_, index, old, old_amounts) in newcomers {
        if !room.take(&routes[index], old_amounts) {
            routes[index] = refuse(&routes[index], old).into();
        }
    }
    routes
}

/// The same for two versions of one route.
fn identity(route: &Route) -> (&str, &str, Option<&Hostname>) {
    // An object that is lowered to several routes has one for each hostname, and a slash in their name.
    let hostname = route.attachments.first().and_then(|(_, name)| name.as_ref()).filter(|_| route.name.contains('/'));
    (&route.namespace, &route.name, hostname)
}

/// Its old version serves on, unless that could open what is now closed.
fn refuse(attached: &Attached, old: Option<&Arc<Route>>) -> Attached {
    let new = &attached.compiled;
    let is_safe = |old: &&Arc<Route>| {
        !attached.route.is_restricted()
            && old.attachments.iter().all(|it| new.attachments.contains(it))
            && old.destinations.iter().flatten().all(|it| new.destinations.iter().flatten().any(|new| new == it))
    };
    let (compiled, effect) = match old.filter(is_safe) {
        Some(old) => (old.clone(), "it is served as it was"),
        None => (Arc::new(Route { attachments: Vec::new(), ..(**new).clone() }), "it is not served"),
    };
    let fault = Fault::new(Scope::Route, "TableFull", format!("{effect}, since the router's table has no room for it"));
    let faults = [fault].into_iter().chain(attached.faults.iter().cloned()).collect();
    let mut refused = attached.clone();
    (refused.compiled, refused.faults, refused.is_refused) = (compiled, faults, true);
    refused
}

struct Room<'a> {
    inputs: &'a Inputs<'a>,
    used: Amounts,
    used_by: BTreeMap<Arc<str>, Amounts>,
    stored_bytes: usize,
    /// The keys of those that are new in this table.
    authorities: HashSet<String>,
}

impl<'a> Room<'a> {
    fn new(inputs: &'a Inputs<'a>) -> Self {
        let (used, used_by, authorities) = Default::default();
        Self { inputs, used, used_by, stored_bytes: inputs.previous.stored_bytes, authorities }
    }

    fn charge(&mut self, namespace: &Arc<str>, amounts: Amounts) {
        let own = self.used_by.entry(namespace.clone()).or_default();
        (*own, self.used) = (sum(*own, amounts), sum(self.used, amounts));
    }

    /// Says whether there was room. `old` is what an earlier version of the route is charged.
    fn take(&mut self, attached: &Attached, old: Amounts) -> bool {
        let Attached { compiled, cost, authorities, .. } = attached;
        let more: Amounts = std::array::from_fn(|kind| cost.amounts[kind].saturating_sub(old[kind]));
        let own = self.used_by.get(&compiled.namespace).copied().unwrap_or_default();
        // A quarter of a shared table is kept from any one namespace.
        let own_limit = |limit: usize| if self.inputs.parent.is_shared() { limit / 4 * 3 } else { limit };
        let fits = |kind: usize| {
            more[kind] == 0
                || (self.used[kind] + more[kind] <= LIMITS[kind] && own[kind] + more[kind] <= own_limit(LIMITS[kind]))
        };
        if !(0..LIMITS.len()).all(fits) {
            return false;
        }

        let own_stored_bytes = self.stored_bytes * own[2] / self.used[2].max(1);
        let free = MAX_STORED_BYTES.saturating_sub(self.stored_bytes);
        let free = free.min(own_limit(MAX_STORED_BYTES).saturating_sub(own_stored_bytes));
        let is_new = |pem: &&Pem| {
            !self.inputs.previous.table.authorities.contains_key(&pem.key) && !self.authorities.contains(&pem.key)
        };
        let authorities: BTreeMap<&String, usize> =
            authorities.iter().filter(is_new).map(|pem| (&pem.key, pem.text.len())).collect();
        // Base64 shrinks by a quarter.
        let authority_bytes = authorities.values().sum::<usize>() / 4 * 3;
        let packed = || *cost.packed_bytes.get_or_init(|| Stored::of(compiled).map_or(usize::MAX, |it| it.bytes.len()));
        let route_bytes = if more[2] + authority_bytes <= free { more[2] } else { packed().min(more[2]) };
        if route_bytes + authority_bytes > free {
            return false;
        }

        self.stored_bytes += route_bytes + authority_bytes;
        self.authorities.extend(authorities.into_keys().cloned());
        self.charge(&compiled.namespace, more);
        true
    }
}

fn sum(a: Amounts, b: Amounts) -> Amounts {
    std::array::from_fn(|kind| a[kind] + b[kind])
}
