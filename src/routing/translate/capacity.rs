//! Keeps a table within what a Secret holds and a router can afford. A route that is served keeps its room, and a new
//! route that does not fit is refused.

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

/// Some bytes are left for the table's listeners and authorities.
const LIMITS: Amounts = Amounts { matches: 500_000, patterns: 2000, json_bytes: Table::MAX_JSON_BYTES - (2 << 20) };
const MAX_STORED_BYTES: usize = Table::MAX_STORED_BYTES - (40 << 10);

pub fn admit(inputs: &Inputs, mut routes: Vec<Arc<Attached>>) -> Vec<Arc<Attached>> {
    let previous = &inputs.previous.table.routes;
    let unchanged: HashSet<*const Route> = previous.iter().map(Arc::as_ptr).collect();
    let mut quota = Quota::new(inputs);
    let mut changed = Vec::new();
    for (index, attached) in routes.iter().enumerate().filter(|(_, it)| !it.compiled.attachments.is_empty()) {
        if unchanged.contains(&Arc::as_ptr(&attached.compiled)) {
            quota.charge(&attached.compiled.namespace, attached.cost.amounts);
        } else {
            changed.push(index);
        }
    }
    if changed.is_empty() {
        return routes;
    }

    // A closure may have the name of the route that it stands for, and comes later in the table. Only routes with a
    // changed name are indexed, since thousands may be unchanged.
    let changed_names: HashSet<&str> = changed.iter().map(|&index| &*routes[index].compiled.name).collect();
    let candidates = previous.iter().rev().filter(|route| changed_names.contains(&*route.name));
    let versions: HashMap<_, &Arc<Route>> = candidates.map(|route| (identity(route), route)).collect();
    let mut turns: BTreeMap<Arc<str>, usize> = BTreeMap::new();
    let mut newcomers = Vec::new();
    for index in changed {
        let Attached { compiled, cost, .. } = &*routes[index];
        let old = versions.get(&identity(compiled)).copied();
        if old == Some(compiled) {
            quota.charge(&compiled.namespace, cost.amounts);
            continue;
        }
        let old_amounts = old.map(|old| Cost::of(old).amounts).unwrap_or_default();
        quota.charge(&compiled.namespace, old_amounts);
        let turn = turns.entry(compiled.namespace.clone()).or_default();
        *turn += 1;
        newcomers.push((*turn, index, old, old_amounts));
    }

    // Namespaces take turns at the room that is left.
    newcomers.sort_by_key(|&(turn, index, ..)| (turn, index));
    for (_, index, old, old_amounts) in newcomers {
        if !quota.take(&routes[index], old_amounts) {
            routes[index] = refuse(&routes[index], old).into();
        }
    }
    routes
}

/// What two versions of one route have in common.
fn identity(route: &Route) -> (&str, &str, Option<&Hostname>) {
    // An object that is lowered to several routes has one for each hostname, and a slash in their name.
    let hostname = route.attachments.first().and_then(|(_, name)| name.as_ref()).filter(|_| route.name.contains('/'));
    (&route.namespace, &route.name, hostname)
}

/// The route's old version goes on serving, unless that could open what the new version closes.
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
    refused.compiled = compiled;
    refused.faults = faults;
    refused.is_refused = true;
    refused
}

struct Quota<'a> {
    inputs: &'a Inputs<'a>,
    used: Amounts,
    used_by: BTreeMap<Arc<str>, Amounts>,
    stored_bytes: usize,
    /// The keys of the certificate authorities that are new in this table.
    authorities: HashSet<String>,
}

impl<'a> Quota<'a> {
    fn new(inputs: &'a Inputs<'a>) -> Self {
        Self {
            inputs,
            used: Amounts::default(),
            used_by: BTreeMap::new(),
            stored_bytes: inputs.previous.stored_bytes,
            authorities: HashSet::new(),
        }
    }

    fn charge(&mut self, namespace: &Arc<str>, amounts: Amounts) {
        let own = self.used_by.entry(namespace.clone()).or_default();
        *own = *own + amounts;
        self.used = self.used + amounts;
    }

    /// Charges a route if there is room, and says whether there was. `old` is already charged for its last version.
    fn take(&mut self, attached: &Attached, old: Amounts) -> bool {
        let Attached { compiled, cost, authorities, .. } = attached;
        let more = cost.amounts.beyond(old);
        let own = self.used_by.get(&compiled.namespace).copied().unwrap_or_default();
        // A quarter of a shared table is kept from any one namespace.
        let own_limit = |limit: usize| if self.inputs.parent.is_shared() { limit / 4 * 3 } else { limit };
        let fits = |amount: fn(Amounts) -> usize| {
            let limit = amount(LIMITS);
            amount(more) == 0 || (amount(self.used + more) <= limit && amount(own + more) <= own_limit(limit))
        };
        if !(fits(|it| it.matches) && fits(|it| it.patterns) && fits(|it| it.json_bytes)) {
            return false;
        }

        let own_stored_bytes = self.stored_bytes * own.json_bytes / self.used.json_bytes.max(1);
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
        // Compressing is slow, so a route is compressed only if its JSON would not fit.
        let fits_as_json = more.json_bytes + authority_bytes <= free;
        let route_bytes = if fits_as_json { more.json_bytes } else { packed().min(more.json_bytes) };
        if route_bytes + authority_bytes > free {
            return false;
        }

        self.stored_bytes += route_bytes + authority_bytes;
        self.authorities.extend(authorities.into_keys().cloned());
        self.charge(&compiled.namespace, more);
        true
    }
}
