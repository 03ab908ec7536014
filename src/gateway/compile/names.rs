//! Which namespace has each hostname, and which login it has.

use std::{collections::BTreeMap, sync::Arc};

use super::{attach::Attached, inputs::Inputs, listeners::Checked};
use crate::{
    gateway::api::Route,
    resource::{Hostname, Problem, Reason, RouterHostname},
    sidecar::Login,
};

#[derive(Default)]
pub struct Names {
    pub all: BTreeMap<Hostname, Name>,
    /// Why a namespace's routes do not have a hostname that they name.
    pub refusals: BTreeMap<(Hostname, Arc<str>), Problem>,
    /// Those of its listeners that the Gateway may have.
    pub wildcards: Vec<Hostname>,
    /// Those that need a record, for the Tunnel.
    pub recorded: Vec<RouterHostname>,
    /// That of every route that has none of its own.
    pub default_login: Option<Login>,
    pub requires_login: bool,
}

#[derive(Default)]
pub struct Name {
    /// Whose routes answer for it. The first has the claim. None for a listener's wildcard with no route.
    pub namespaces: Vec<Arc<str>>,
    pub login: Option<Login>,
    /// The listener's wildcard whose record serves it.
    pub wildcard: Option<Hostname>,
    /// Set if it is not even asked for.
    pub refusal: Option<Problem>,
}

pub fn share_out(inputs: &Inputs, listeners: &[Checked], routes: &[Arc<Attached>]) -> Names {
    let settings = &inputs.config.settings;
    let default_login = inputs.gateway.login.clone().or_else(|| settings.default_access().map(Login::of));
    let mut names = Names { default_login, requires_login: settings.require_access, ..Names::default() };
    let mut wanted: BTreeMap<&Hostname, Vec<&Route>> = BTreeMap::new();
    for attached in routes {
        attached.hostnames().into_iter().for_each(|name| wanted.entry(name).or_default().push(&attached.route));
    }
    for (name, mut routes) in wanted.into_iter().filter(|(_, routes)| !routes.iter().all(|it| it.is_withheld())) {
        routes.sort_by_key(|route| route.is_withheld());
        names.give(inputs, name, &routes);
    }
    let served = listeners.iter().filter(|listener| listener.place.is_ok());
    let asked = served.filter_map(|listener| listener.spec.hostname.as_ref()).filter(|name| name.is_wildcard());
    names.wildcards = asked.filter(|wildcard| names.take_wildcard(inputs, wildcard)).cloned().collect();
    names
}

impl Names {
    /// `routes` name it, oldest first. It stays with the namespace that had it, so that an old route
    /// cannot be edited to take a newer one's.
    fn give(&mut self, inputs: &Inputs, name: &Hostname, routes: &[&Route]) {
        let mut allowed: Vec<&Arc<str>> = Vec::new();
        for namespace in routes.iter().map(|route| &route.meta.key.namespace) {
            match check(inputs, name, namespace) {
                Ok(()) if allowed.contains(&namespace) => {}
                Ok(()) => allowed.push(namespace),
                Err(problem) => drop(self.refusals.insert((name.clone(), namespace.clone()), problem)),
            }
        }
        let last = inputs.hosts.get(name).and_then(|host| host.namespaces.first());
        let Some(holder) = last.filter(|last| allowed.contains(last)).or(allowed.first().copied()) else { return };
        let mut namespaces = vec![holder.clone()];
        for &other in allowed.iter().filter(|&&other| other != holder) {
            if inputs.config.domains.is_shared(name, [holder, other]) {
                namespaces.push(other.clone());
            } else {
                let remedy = "choose another name, or ask the admin for a domains entry of that name that lists both";
                let problem = Problem::new(
                    Reason::SlugConflict,
                    format!("{name} is in use by a route in another namespace: {remedy}"),
                );
                self.refusals.insert((name.clone(), other.clone()), problem);
            }
        }
        let own = routes.iter().filter(|route| namespaces.contains(&route.meta.key.namespace));
        let asked = own
            .filter_map(|route| route.login.as_ref())
            .filter(|login| objection(inputs.gateway.login.as_ref(), login, name).is_none());
        // The first that can be read. If none can, the hostname is closed.
        let login = asked.min_by_key(|login| login.access().is_none()).or(self.default_login.as_ref()).cloned();
        let refusal = self.lacks_login(name, login.as_ref());
        self.all.insert(name.clone(), Name { namespaces, login, wildcard: None, refusal });
    }

    fn lacks_login(&self, name: &Hostname, login: Option<&Login>) -> Option<Problem> {
        (self.requires_login && login.is_none()).then(|| Problem::login_required(name))
    }

    /// Says whether the Gateway may have it.
    pub fn take_wildcard(&mut self, inputs: &Inputs, wildcard: &Hostname) -> bool {
        let (namespace, login) = (&inputs.gateway.meta.key.namespace, self.default_login.clone());
        if let Some(problem) = check(inputs, wildcard, namespace).err().or(self.lacks_login(wildcard, login.as_ref())) {
            self.refusals.insert((wildcard.clone(), namespace.clone()), problem);
            return false;
        }
        self.all.entry(wildcard.clone()).or_insert(Name { login, ..Name::default() });
        true
    }
}

/// Why a route's login cannot be a hostname's. `outer` is the Gateway's.
pub fn objection(outer: Option<&Login>, login: &Login, name: &Hostname) -> Option<&'static str> {
    if name.is_wildcard() {
        Some("a wildcard has the login of its Gateway: annotate that, or name each hostname")
    } else {
        let is_wider = login.access().is_some() && outer.is_some_and(|outer| !login.is_within(outer));
        is_wider.then_some("it would let in people whom the Gateway's login keeps out")
    }
}

/// A name that is served stays so until the admin confirms the settings that would take it down.
fn check(inputs: &Inputs, name: &Hostname, namespace: &str) -> Result<(), Problem> {
    let (domains, is_own) = (&inputs.config.domains, *inputs.gateway.meta.key.namespace == *namespace);
    let verdict = if is_own { domains.check_for_gateway(name, namespace) } else { domains.check(name, namespace) };
    verdict.or_else(|problem| {
        let had_it = inputs.hosts.get(name).is_some_and(|host| {
            host.is_public && (host.namespaces.iter().any(|it| **it == *namespace) || (is_own && name.is_wildcard()))
        });
        // The table can be edited in the Gateway's namespace, and the status cannot.
        let mut published = inputs.tunnel.into_iter().flat_map(|tunnel| tunnel.state().published_hostnames());
        let is_held_back = had_it && !inputs.config.is_confirmed() && published.any(|it| it.covers(name));
        is_held_back.then_some(()).ok_or(problem)
    })
}
