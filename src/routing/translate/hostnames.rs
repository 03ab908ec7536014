//! Assigns each hostname to a namespace, and gives it its login.

use std::{collections::BTreeMap, sync::Arc};

use super::{attach::Attached, exemptions::Exemptions, inputs::Inputs, listeners::CheckedListener};
use crate::{
    controller::Config,
    resource::{Hostname, Problem, Reason, digest},
    routing::model::{Login, Parent, Route},
};

#[derive(Default)]
pub struct Hostnames {
    pub all: BTreeMap<Hostname, Assignment>,
    /// Why a hostname is refused to a namespace whose routes ask for it.
    pub refusals: BTreeMap<(Hostname, Arc<str>), Problem>,
    /// The listeners' wildcards that the Gateway may have.
    pub wildcards: Vec<Hostname>,
}

#[derive(Default)]
pub struct Assignment {
    /// The namespaces whose routes answer for the hostname. The first has the claim. Empty for a listener's wildcard
    /// with no route.
    pub namespaces: Vec<Arc<str>>,
    pub login: Option<Login>,
    pub exemptions: Exemptions,
    /// Whether every route that asks for the hostname is closed or not attached. The hostname then answers 503.
    pub is_closed: bool,
    pub has_manual_dns: bool,
    pub record: Record,
    /// Why the hostname is not claimed.
    pub refusal: Option<Problem>,
}

/// Which DNS record leads to a hostname.
#[derive(Default, PartialEq)]
pub enum Record {
    #[default]
    Own,
    /// The record of this listener's wildcard.
    Wildcard(Hostname),
    /// None yet. Its own record would hide the wildcard from its neighbours, so the neighbours get records first.
    Postponed,
}

impl Assignment {
    /// The name of the record that leads to the hostname `name`.
    pub fn recorded_as<'a>(&'a self, name: &'a Hostname) -> &'a Hostname {
        if let Record::Wildcard(wildcard) = &self.record { wildcard } else { name }
    }
}

/// A route that asks for a hostname.
struct Asker<'a> {
    name: &'a Hostname,
    route: &'a Route,
    serves: bool,
}

pub fn assign(inputs: &Inputs, listeners: &[CheckedListener], routes: &[Arc<Attached>]) -> Hostnames {
    let parent = inputs.parent;
    let mut hostnames = Hostnames::default();

    let recorded = inputs.last_recorded();
    let statuses = inputs.statuses();
    let holds = |namespace: &Arc<str>, name: &Hostname| match parent.is_a_gateway() {
        true => inputs.previous.table.hosts.get(name).is_some_and(|host| host.namespaces.contains(namespace)),
        false => recorded.contains_key(name) || statuses.get(name).is_some_and(|status| status.held),
    };
    let mut all_askers: Vec<Asker> = Vec::with_capacity(routes.len());
    for attached in routes {
        let route = &*attached.route;
        let serves = |name: &Hostname| attached.compiled.is_attached_at(name) && !route.is_closed;
        all_askers.extend(attached.asked_hostnames(parent).map(|name| Asker { name, route, serves: serves(name) }));
    }
    // The sort is stable, so the older route stays first.
    all_askers.sort_by_key(|asker| (asker.name, !asker.serves));
    let mut assignments = Vec::with_capacity(all_askers.len());
    for askers in all_askers.chunk_by(|a, b| a.name == b.name) {
        let name = askers[0].name;
        // A route that does not serve keeps a hostname, but cannot gain one.
        let eligible = askers.iter().filter(|asker| asker.serves || holds(asker.route.namespace(), name));
        let namespaces = hostnames.holders(inputs, name, eligible.map(|asker| asker.route.namespace()));
        if !namespaces.is_empty() {
            assignments.push((name.clone(), assignment(inputs, name, namespaces, askers)));
        }
    }
    hostnames.all = assignments.into_iter().collect();

    // A wildcard's record is the Gateway's to have, so another namespace's listener gets none.
    let served = listeners.iter().filter(|listener| listener.place.is_ok() && !listener.is_guest);
    let asked = served.filter_map(|listener| listener.spec.hostname.as_ref()).filter(|name| name.is_wildcard());
    hostnames.wildcards = asked.filter(|wildcard| hostnames.take_wildcard(inputs, wildcard)).cloned().collect();
    hostnames
}

impl Hostnames {
    /// `candidates` has the namespace of the oldest route first. A hostname stays with the namespace that held it, so
    /// that an old route cannot be edited to take a newer route's hostname.
    fn holders<'a>(
        &mut self,
        inputs: &Inputs,
        name: &Hostname,
        candidates: impl Iterator<Item = &'a Arc<str>>,
    ) -> Vec<Arc<str>> {
        let mut allowed: Vec<&Arc<str>> = Vec::new();
        for namespace in candidates {
            if allowed.contains(&namespace) {
                continue;
            }
            match check(inputs, name, namespace).and_then(|()| respect_former_holder(inputs, name, namespace)) {
                Ok(()) => allowed.push(namespace),
                Err(problem) => {
                    self.refusals.insert((name.clone(), namespace.clone()), problem);
                }
            }
        }
        if allowed.len() <= 1 {
            return allowed.into_iter().cloned().collect();
        }
        let last = inputs.previous.table.hosts.get(name).and_then(|host| host.namespaces.first());
        let holder = last.filter(|last| allowed.contains(last)).unwrap_or(allowed[0]);

        let mut namespaces = vec![holder.clone()];
        for &other in allowed.iter().filter(|&&other| other != holder) {
            if inputs.config.domains.is_shared(name, [holder, other]) {
                namespaces.push(other.clone());
            } else {
                let remedy = "choose another name, or ask the admin for a domains entry of that name that lists both";
                let message = format!("{name} is in use by a route in another namespace: {remedy}");
                self.refusals.insert((name.clone(), other.clone()), Problem::new(Reason::SlugConflict, message));
            }
        }
        namespaces
    }

    /// Each hostname that one namespace holds, with another namespace that asks for it.
    pub fn rivals(&self) -> impl Iterator<Item = &(Hostname, Arc<str>)> {
        self.refusals.iter().filter(|(_, problem)| problem.reason == Reason::SlugConflict).map(|(rival, _)| rival)
    }

    /// Adds a wildcard if the Gateway may have it, and says whether it may.
    pub fn take_wildcard(&mut self, inputs: &Inputs, wildcard: &Hostname) -> bool {
        let (namespace, login) = (&inputs.parent.id.key.namespace, gateway_login(inputs, wildcard).cloned());
        if let Some(problem) =
            check(inputs, wildcard, namespace).err().or(admins_objection(inputs, wildcard, login.as_ref()))
        {
            self.refusals.insert((wildcard.clone(), namespace.clone()), problem);
            return false;
        }
        self.all.entry(wildcard.clone()).or_insert(Assignment { login, ..Assignment::default() });
        true
    }
}

fn assignment(inputs: &Inputs, name: &Hostname, namespaces: Vec<Arc<str>>, askers: &[Asker]) -> Assignment {
    let welcome = || askers.iter().filter(|asker| namespaces.contains(asker.route.namespace()));
    let logins = welcome().filter_map(|asker| Some((asker.route, asker.route.login.as_ref()?)));
    let logins = logins.filter(|(_, login)| objection(inputs.config, inputs.parent, login, name).is_none());
    // The oldest login that can be read wins. If none can be read, the hostname is closed.
    let winner = logins.min_by_key(|(_, login)| login.access().is_none());
    let login = winner.map(|(_, login)| login).or(gateway_login(inputs, name)).cloned();
    let serving = welcome().filter(|asker| asker.serves).map(|asker| asker.route);
    Assignment {
        refusal: admins_objection(inputs, name, login.as_ref()),
        login,
        exemptions: Exemptions::at(inputs, name, winner.map(|(route, _)| route), serving),
        is_closed: welcome().all(|asker| !asker.serves),
        has_manual_dns: welcome().any(|asker| asker.route.has_manual_dns) && !inputs.parent.is_a_gateway(),
        record: Record::Own,
        namespaces,
    }
}

/// The login of a Gateway's hostname that has none of its own. For any other parent, cloudflared checks that login.
pub fn gateway_login<'a>(inputs: &'a Inputs, name: &Hostname) -> Option<&'a Login> {
    inputs.outer_login(name).filter(|_| inputs.parent.is_a_gateway())
}

/// Why a route's login cannot be the login of the hostname.
pub fn objection(config: &Config, parent: &Parent, login: &Login, name: &Hostname) -> Option<String> {
    let is_wider = login.access().is_some() && parent.login.as_ref().is_some_and(|outer| !login.is_within(outer));
    let of_parent = match parent.is_a_gateway() {
        true if name.is_wildcard() => {
            Some("a wildcard has the login of its Gateway: annotate that, or name each hostname")
        }
        true => is_wider.then_some("it would let in people whom the Gateway's login keeps out"),
        false => is_wider.then_some("its login would let in people whom the Tunnel's spec.access keeps out"),
    };
    of_parent
        .map(Into::into)
        .or_else(|| Some(config.login_policy(name).objection(name, Some(login.access()?))?.message))
}

fn admins_objection(inputs: &Inputs, name: &Hostname, login: Option<&Login>) -> Option<Problem> {
    match login.or(inputs.parent.login.as_ref()) {
        Some(Login::Unreadable(_)) => None,
        login => inputs.config.login_policy(name).objection(name, login.and_then(Login::access)),
    }
}

/// After a restore, a rival's route may come before the holder's.
fn respect_former_holder(inputs: &Inputs, name: &Hostname, namespace: &str) -> Result<(), Problem> {
    let is_anothers = inputs.claims.former_holders.get(name).is_some_and(|holder| *holder != digest(&[namespace]));
    if is_anothers { Err(Problem::kept_for_former_holder(name)) } else { Ok(()) }
}

/// Checks a Gateway's hostname against the admin's domains. A hostname that is served stays so until the admin confirms
/// the settings that would take it down.
fn check(inputs: &Inputs, name: &Hostname, namespace: &str) -> Result<(), Problem> {
    if !inputs.parent.is_a_gateway() {
        return Ok(());
    }
    let (domains, is_own) = (&inputs.config.domains, *inputs.parent.id.key.namespace == *namespace);
    let allowed = if is_own { domains.check_for_gateway(name, namespace) } else { domains.check(name, namespace) };
    allowed.or_else(|problem| {
        let had_it = inputs.previous.table.hosts.get(name).is_some_and(|host| {
            host.is_public && (host.namespaces.iter().any(|it| **it == *namespace) || (is_own && name.is_wildcard()))
        });
        // People in the Gateway's namespace can edit the table, but not the Tunnel's status.
        let mut published = inputs.tunnel.into_iter().flat_map(|tunnel| tunnel.status_or_empty().published_hostnames());
        let is_held_back = had_it && !inputs.config.is_confirmed() && published.any(|it| it.covers(name));
        if is_held_back { Ok(()) } else { Err(problem) }
    })
}
