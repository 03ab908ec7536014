//! Closes the paths of restricted routes that this parent does not serve.
//!
//! A restriction holds for as long as its object exists. Otherwise a broader route of the same namespace would serve
//! the restricted paths to everyone.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::{attach::Attached, inputs::Inputs};
use crate::{
    resource::{Hostname, Reason},
    routing::{
        model::{Fault, ObjectId, Parent, Route, Scope},
        resources::Dependency,
    },
    table::{self, Match, Rule, Table},
};

/// The limit on one namespace's closed matches. Beyond the limit, whole hostnames are closed.
const MAX_MATCHES: usize = 200;

/// For each namespace and hostname: the objects whose restrictions close paths there, and the fault to report.
pub type Closures = BTreeMap<(Arc<str>, Hostname), Vec<(ObjectId, Fault)>>;

pub fn add(inputs: &Inputs, routes: &[Arc<Attached>], table: &mut Table) -> Closures {
    let namespaces: BTreeSet<Arc<str>> = table.hosts.values().flat_map(|host| &host.namespaces).cloned().collect();
    let restricted = routes.iter().filter(|attached| attached.route.is_restricted());
    let own: HashMap<_, &Attached> = restricted.map(|attached| (identity(&attached.route), &**attached)).collect();

    let mut closer = Closer { restricted: restricted_matches(table), table, closures: Closures::new(), room: 0 };
    for namespace in namespaces {
        inputs.note(Dependency::Restrictions(namespace.clone()));
        closer.room = MAX_MATCHES;
        for route in inputs.resources.routes_in(&namespace).filter(|route| route.is_restricted()) {
            let attached = own.get(&identity(&route)).copied();
            let names: BTreeSet<&Hostname> = match attached {
                Some(attached) => attached.asked_hostnames(inputs.parent).collect(),
                None => route.hostnames.iter().chain(covered_listeners(inputs.parent, &route)).collect(),
            };
            // An alias serves all that its host does. The Ingresses that we serve have their own copies there.
            let aliases = inputs.resources.lowered.get(&namespace).map(|lowered| &lowered.aliases);
            let aliases = aliases.into_iter().flatten().filter(|_| route.is_outline || !route.is_narrow);
            let of_names = aliases.filter(|(host, _)| names.iter().any(|name| name.covers(host)));
            for name in names.iter().copied().chain(of_names.flat_map(|(_, aliases)| aliases)) {
                closer.close(inputs, &route, attached, name);
            }
        }
    }
    closer.closures
}

/// The hostnames of the listeners that a route's wildcards cover. The route would be attached at those names.
fn covered_listeners<'a>(parent: &'a Parent, route: &Route) -> impl Iterator<Item = &'a Hostname> {
    let listeners = parent.listeners.iter().flat_map(|listener| &listener.hostname);
    listeners.filter(move |listener| route.hostnames.iter().any(|name| route.covers_listener(name, listener)))
}

fn identity(route: &Route) -> (ObjectId, Option<Hostname>) {
    (route.source.clone(), route.hostnames.first().cloned())
}

/// The table's restricted matches, by namespace, listener and hostname.
type Restricted = HashMap<(Arc<str>, usize, Hostname), Vec<Match>>;

fn restricted_matches(table: &Table) -> Restricted {
    let mut all = Restricted::new();
    for route in table.routes.iter().filter(|route| route.matches().any(|it| it.is_restricted)) {
        for (listener, name) in route.attachments.iter().filter_map(|(index, name)| Some((*index, name.clone()?))) {
            let matches = route.matches().filter(|it| it.is_restricted).cloned();
            all.entry((route.namespace.clone(), listener, name)).or_default().extend(matches);
        }
    }
    all
}

struct Closer<'a> {
    table: &'a mut Table,
    restricted: Restricted,
    closures: Closures,
    /// How many more matches the current namespace may have closed.
    room: usize,
}

impl Closer<'_> {
    /// `attached` is set if the route asks for this parent.
    fn close(&mut self, inputs: &Inputs, route: &Route, attached: Option<&Attached>, name: &Hostname) {
        let namespace = route.namespace();
        let is_attached = |listener: &usize| {
            attached.is_some_and(|it| it.compiled.attachments.contains(&(*listener, Some(name.clone()))))
        };
        let listeners: Vec<usize> = (0..self.table.listeners.len())
            .filter(|it| !is_attached(it) && self.reaches(*it, namespace, name))
            .collect();
        if listeners.is_empty() || !self.has(namespace, name) || self.has_its_login(inputs, route, name) {
            return;
        }

        let mut matches = route.restrictions(false);
        if attached.is_some_and(|it| it.is_refused) || matches.len() > self.room {
            matches = vec![Match::everything()];
        }
        let is_enforced = |wanted: &Match| {
            let mut known =
                listeners.iter().map(|&listener| self.restricted.get(&(namespace.clone(), listener, name.clone())));
            known.all(|known| known.is_some_and(|known| known.iter().any(|it| is_alike(it, wanted))))
        };
        matches.retain(|wanted| !is_enforced(wanted));
        if route.is_outline && route.login.is_none() {
            // A copy of the path behind our login replaces the restriction, so that an app can move to Access.
            let copies = self.behind_a_login(inputs, namespace, name);
            matches.retain(|wanted| !copies.iter().any(|copy| is_alike(copy, wanted)));
        }
        if matches.is_empty() {
            return;
        }

        self.room = self.room.saturating_sub(matches.len());
        for &listener in &listeners {
            self.restricted.entry((namespace.clone(), listener, name.clone())).or_default().extend(matches.clone());
        }
        let paths: BTreeSet<String> = matches.iter().take(3).map(|it| format!("{name}{}", it.path.text())).collect();
        let message = format!(
            "{} is closed, since {} {} restricts it and is not served here",
            Vec::from_iter(paths).join(", "),
            route.source.kind.as_str(),
            route.source.key.name
        );
        let fault = Fault::new(Scope::Rule, Reason::RestrictionNotSupported.as_str(), message);
        self.closures.entry((namespace.clone(), name.clone())).or_default().push((route.source.clone(), fault));
        self.table.routes.push(Arc::new(table::Route {
            namespace: namespace.clone(),
            name: route.name.clone(),
            attachments: listeners.into_iter().map(|listener| (listener, Some(name.clone()))).collect(),
            is_narrow: route.is_narrow,
            rules: [Rule::withholding(matches)].into(),
            ..table::Route::default()
        }));
    }

    /// Whether that listener gets any request for a hostname that the namespace holds.
    fn reaches(&self, listener: usize, namespace: &str, name: &Hostname) -> bool {
        let (all, own) = (&self.table.listeners, &self.table.listeners[listener]);
        let is_narrower = |other: &Hostname| own.hostname.as_ref().is_none_or(|own| own != other && own.covers(other));
        let beside = all.iter().filter(|other| other.port == own.port && other.is_for(namespace));
        let mut beside = beside.flat_map(|other| &other.hostname);
        own.is_for(namespace)
            && own.hostname.as_ref().is_none_or(|own| own.covers(name))
            && !beside.any(|other| is_narrower(other) && other.covers(name))
    }

    /// Whether the namespace holds the hostname, or a hostname that it covers. A namespace can close no other.
    fn has(&self, namespace: &Arc<str>, name: &Hostname) -> bool {
        let mut covered = self.table.hosts.iter().filter(|(other, _)| name.covers(other));
        self.table.host(name).is_some_and(|host| host.namespaces.contains(namespace))
            || (name.is_wildcard() && covered.any(|(_, host)| host.namespaces.contains(namespace)))
    }

    /// Whether the hostname has the route's login, and the route has no other restriction.
    fn has_its_login(&self, inputs: &Inputs, route: &Route, name: &Hostname) -> bool {
        let Some(asked) = &route.login else { return false };
        let is_in_force = match self.table.host(name).and_then(|host| host.login.as_ref()) {
            Some(own) => *own == asked.id(),
            None => inputs.outer_login(name).is_some_and(|outer| outer.is_within(asked)),
        };
        is_in_force && (route.is_outline || !route.has_own_checks())
    }

    /// The matches of the namespace's routes at a hostname. Empty if the hostname has no login.
    fn behind_a_login(&self, inputs: &Inputs, namespace: &Arc<str>, name: &Hostname) -> Vec<Match> {
        let has_login =
            self.table.host(name).is_some_and(|host| host.login.is_some()) || inputs.outer_login(name).is_some();
        let is_here =
            |route: &&Arc<table::Route>| has_login && route.namespace == *namespace && route.is_attached_at(name);
        self.table.routes.iter().filter(is_here).flat_map(|route| route.matches()).cloned().collect()
    }
}

/// Whether a restriction that is in force covers the requests of a restriction that is wanted.
fn is_alike(known: &Match, wanted: &Match) -> bool {
    let is_as_wide =
        matches!(wanted.path, table::PathMatch::Exact(_)) || !matches!(known.path, table::PathMatch::Exact(_));
    let is_same_path = known.path.text().trim_end_matches('/') == wanted.path.text().trim_end_matches('/');
    known == wanted || *known == Match::everything() || (!known.has_conditions() && is_as_wide && is_same_path)
}
