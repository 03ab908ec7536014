//! Which listeners a route attaches to, and under which hostnames.

use std::sync::Arc;

use super::{backends::Backends, inputs::Inputs, listeners::Checked};
use crate::{
    gateway::{
        api::{Reference, Route},
        status::{ACCEPTED, Condition},
    },
    resource::Hostname,
    sidecar::Login,
    table,
};

pub struct Attached {
    pub route: Arc<Route>,
    /// For each of its parents that is this Gateway: the parent's index, and the listeners' or why there are none.
    pub parents: Vec<(usize, Result<Vec<usize>, Condition>)>,
    pub compiled: Arc<table::Route>,
    /// About the first backend that cannot be used.
    pub unresolved: Option<Condition>,
}

pub fn attach(inputs: &Inputs, listeners: &[Checked], route: &Arc<Route>, backends: &mut Backends) -> Attached {
    let ours = route.gateways().filter(|(_, gateway)| *gateway == inputs.gateway.meta.key);
    let parents: Vec<(usize, Result<Vec<usize>, Condition>)> =
        ours.map(|(index, _)| (index, choose(inputs, listeners, route, &route.parents[index]))).collect();
    let mut attachments = Vec::new();
    for listener in parents.iter().flat_map(|(_, chosen)| chosen.iter().flatten()).map(|&index| &listeners[index]) {
        let reachable = hostnames(listener, route).filter(|name| !is_isolated(listeners, listener, name.as_ref()));
        attachments.extend(reachable.filter_map(|name| Some((*listener.place.as_ref().ok()?, name))));
    }
    attachments.sort();
    attachments.dedup();
    // A route that the Gateway has not taken must not make it read anything.
    let is_taken = parents.iter().any(|(_, chosen)| chosen.is_ok());
    let found: Vec<_> = route.backends.iter().map(|to| backends.resolve(&route.meta.key, to, is_taken)).collect();
    let unresolved = found.iter().find_map(|found| found.as_ref().err()).cloned();
    let compiled = match &route.site {
        Some(site) => table::Route { attachments, ..site.route.clone() },
        None => table::Route {
            namespace: route.meta.key.namespace.clone(),
            name: route.meta.key.name.clone(),
            attachments,
            login: route.login.as_ref().map(Login::id),
            is_fallback: route.meta.key.namespace == inputs.gateway.meta.key.namespace,
            is_narrow: false,
            guard: None,
            rules: route.rules.clone(),
            destinations: found.into_iter().map(|found| found.ok().flatten()).collect(),
        },
    };
    Attached { route: route.clone(), parents, compiled: compiled.into(), unresolved }
}

impl Attached {
    /// Each once.
    pub fn hostnames(&self) -> Vec<&Hostname> {
        let mut names: Vec<&Hostname> =
            self.compiled.attachments.iter().filter_map(|(_, name)| name.as_ref()).collect();
        names.sort();
        names.dedup();
        names
    }
}

fn choose(inputs: &Inputs, listeners: &[Checked], route: &Route, parent: &Reference) -> Result<Vec<usize>, Condition> {
    let (namespace, mut chosen) = (&route.meta.key.namespace, (0..listeners.len()).collect::<Vec<usize>>());
    let mut narrow = |keeps: &dyn Fn(&Checked) -> bool, reason: &'static str, message: &'static str| {
        chosen.retain(|&index| keeps(&listeners[index]));
        if chosen.is_empty() { Err(Condition::fails(ACCEPTED, reason, message)) } else { Ok(()) }
    };
    let is_named = |it: &Checked| {
        parent.section_name.as_deref().is_none_or(|name| name == it.spec.name)
            && parent.port.is_none_or(|port| port == it.spec.port)
    };
    narrow(&is_named, "NoMatchingParent", "the Gateway has no listener of that name and port")?;
    let message = "no listener's allowedRoutes takes HTTPRoutes from this namespace";
    narrow(&|it| it.admits(inputs, namespace), "NotAllowedByListeners", message)?;
    let message = "none of its hostnames fits a listener's";
    narrow(&|it| hostnames(it, route).next().is_some(), "NoMatchingListenerHostname", message)?;
    Ok(chosen)
}

/// What the two have in common. None stands for any name.
fn hostnames<'a>(listener: &'a Checked, route: &'a Route) -> impl Iterator<Item = Option<Hostname>> + 'a {
    let own = listener.spec.hostname.as_ref();
    // An Ingress's wildcard is one label, and its rule with no host claims no name.
    let is_http_route = route.site.is_none();
    let reaches = move |name: &Hostname, own: &Hostname| {
        name.covers(own) && (is_http_route || own.wildcard().as_ref() == Some(name))
    };
    let common = route.hostnames.iter().filter_map(move |name| match own {
        Some(own) if !own.covers(name) => reaches(name, own).then_some(own),
        _ => Some(name),
    });
    let any = route.hostnames.is_empty().then_some(own.filter(|_| is_http_route));
    common.map(Some).chain(any).map(|name| name.cloned())
}

/// Whether a more specific listener on that port has all of the name's requests.
fn is_isolated(all: &[Checked], listener: &Checked, name: Option<&Hostname>) -> bool {
    let own = listener.spec.hostname.as_ref();
    let beside = all.iter().filter(|other| other.place.is_ok() && other.spec.port == listener.spec.port);
    let mut narrower = beside.filter_map(|other| other.spec.hostname.as_ref());
    narrower.any(|other| {
        own.is_none_or(|own| own != other && own.covers(other)) && name.is_some_and(|name| other.covers(name))
    })
}
