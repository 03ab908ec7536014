//! Attaches a route to its parent's listeners, and compiles the route for the table.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{
    backends::{self, Resolved},
    cost::Cost,
    headers,
    inputs::Inputs,
    listeners::CheckedListener,
    passwords,
    policies::{Policies, PolicyReport},
    siblings,
};
use crate::{
    resource::Hostname,
    routing::{
        model::{Fault, Key, Kind, Parent, ParentRef, Pem, Route, Scope},
        resources::Dependency,
    },
    table::{self, Guard, Rule},
};

/// A route, as one parent serves it.
#[derive(Clone)]
pub struct Attached {
    pub route: Arc<Route>,
    /// For each reference to this parent: the reference's index, and the indexes of the listeners that accept the
    /// route.
    pub parents: Vec<(usize, Result<Vec<usize>, Fault>)>,
    pub compiled: Arc<table::Route>,
    /// The faults that attaching has found. Those of lowering are in `route`.
    pub faults: Vec<Fault>,
    /// Whether the admin forbids one of the route's Services.
    pub is_forbidden: bool,
    /// Whether the table had no room for this version of the route.
    pub is_refused: bool,
    pub cost: Cost,
    pub authorities: Vec<Pem>,
    pub policies: Vec<(Key, PolicyReport)>,
    /// The Ingresses of other classes that have the route's hostname, and are not served there.
    pub siblings: Vec<Key>,
    reads: Vec<Dependency>,
}

/// How each route was last attached. When one route of thousands changes, only that route is attached again.
#[derive(Default)]
pub struct AttachCache {
    parent: Option<Parent>,
    /// Keyed by the route's address in memory. The value keeps the route alive, so no other route gets that address.
    routes: HashMap<usize, Arc<Attached>>,
    changed: HashSet<Dependency>,
}

impl AttachCache {
    pub fn invalidate(&mut self, dependency: Dependency) {
        self.changed.insert(dependency);
    }

    pub(super) fn attach_all(&mut self, inputs: &Inputs, listeners: &[CheckedListener]) -> Vec<Arc<Attached>> {
        let mut known = std::mem::take(&mut self.routes);
        let changed = std::mem::take(&mut self.changed);
        if self.parent.as_ref() != Some(inputs.parent) {
            self.parent = Some(inputs.parent.clone());
            known.clear();
        }
        let is_current = |attached: &Arc<Attached>| !attached.reads.iter().any(|read| changed.contains(read));
        let mut policies = Policies::default();
        let mut recall_or_attach = |route: &Arc<Route>| {
            let recalled = known.remove(&address(route)).filter(is_current);
            let attached = recalled.unwrap_or_else(|| attach(inputs, listeners, route, &mut policies).into());
            inputs.reads.borrow_mut().extend_from_slice(&attached.reads);
            attached
        };
        let all: Vec<Arc<Attached>> = inputs.routes.iter().map(&mut recall_or_attach).collect();
        self.routes = all.iter().map(|attached| (address(&attached.route), attached.clone())).collect();
        all
    }
}

fn address(route: &Arc<Route>) -> usize {
    Arc::as_ptr(route).addr()
}

fn attach(inputs: &Inputs, listeners: &[CheckedListener], route: &Arc<Route>, policies: &mut Policies) -> Attached {
    let earlier_reads = inputs.reads.borrow().len();
    let ours = route.parents.iter().filter(|it| inputs.parent.is_meant_by(it.target.as_ref()));
    let parents: Vec<_> = ours.map(|parent| (parent.index, choose(inputs, listeners, route, parent))).collect();
    let mut attachments = Vec::new();
    for listener in parents.iter().flat_map(|(_, chosen)| chosen.iter().flatten()).map(|&index| &listeners[index]) {
        let reachable = hostnames(listener, route).filter(|name| !is_isolated(listeners, listener, name.as_ref()));
        attachments.extend(reachable.filter_map(|name| Some((*listener.place.as_ref().ok()?, name))));
    }
    attachments.sort();
    attachments.dedup();

    // A route that serves nothing here must not make the operator read a Secret.
    let is_used = !route.is_closed && parents.iter().any(|(_, chosen)| chosen.is_ok());
    let Resolved { mut rules, destinations, mut faults, is_forbidden, authorities, policies } =
        backends::resolve(inputs, route, is_used, policies);
    let mut guard = route.guard.as_deref().filter(|_| is_used).cloned();
    let mut is_whole = !is_used || headers::add(inputs, route, &mut rules, &mut faults);
    if let Some(source) = route.passwords.as_ref().filter(|_| is_used) {
        let passwords = passwords::read(inputs, route.namespace(), source, &mut faults);
        guard = guard.zip(passwords).map(|(guard, passwords)| Guard { passwords: Some(passwords), ..guard });
        is_whole &= guard.is_some();
    }
    if !is_whole {
        rules = rules.iter().map(|rule| Rule::withholding(rule.matches.clone())).collect();
    }
    let siblings = siblings::find(inputs, route);
    faults.extend(siblings::fault(route, &siblings));
    faults.extend(redirect_note(listeners, &attachments, &rules));

    let compiled = table::Route {
        namespace: route.namespace().clone(),
        name: route.name.clone(),
        attachments,
        login: route.login.as_ref().map(|login| login.id()),
        is_fallback: inputs.parent.is_a_gateway()
            && !route.is_narrow
            && *route.namespace() == inputs.parent.id.key.namespace,
        is_narrow: route.is_narrow,
        guard: guard.map(Arc::new),
        rules,
        destinations,
    };
    let mut reads = inputs.reads.borrow_mut().split_off(earlier_reads);
    reads.dedup();
    reads.shrink_to_fit();
    Attached {
        route: route.clone(),
        parents,
        cost: Cost::of(&compiled),
        compiled: compiled.into(),
        faults,
        is_forbidden,
        is_refused: false,
        authorities,
        policies,
        siblings,
        reads,
    }
}

/// Without an HTTPS listener, every visitor reaches a rule that was meant to send plain HTTP to that listener.
fn redirect_note(
    listeners: &[CheckedListener],
    attachments: &[(usize, Option<Hostname>)],
    rules: &[Rule],
) -> Option<Fault> {
    let names = attachments.iter().map(|(_, name)| name.as_ref().map_or("", Hostname::as_str));
    let redirecting = rules.iter().filter(|rule| names.clone().any(|name| rule.only_asks_for_https(name)));
    // The router does not pass over a restricted rule, since the next rule may be open.
    let is_restricted = redirecting.map(|rule| rule.matches.iter().any(|it| it.is_restricted)).max()?;
    let message = if is_restricted {
        "its redirect to HTTPS has a restriction, so a visitor who has HTTPS is redirected again: remove one of the two"
    } else {
        "its redirect to HTTPS is only for plain HTTP: a visitor who has HTTPS gets another rule, or else 404"
    };
    (!listeners.iter().any(|it| it.spec.is_https())).then(|| Fault::new(Scope::Note, "RedirectLoop", message))
}

impl Attached {
    /// The hostnames at which the route is attached, each once.
    pub fn hostnames(&self) -> Vec<&Hostname> {
        let mut names: Vec<&Hostname> =
            self.compiled.attachments.iter().filter_map(|(_, name)| name.as_ref()).collect();
        names.sort();
        names.dedup();
        names
    }

    pub fn all_faults(&self) -> impl Iterator<Item = &Fault> {
        self.route.faults.iter().chain(&self.faults)
    }

    /// The hostnames that the route asks for, whether or not a listener accepts the route.
    pub fn asked_hostnames<'a>(&'a self, parent: &'a Parent) -> impl Iterator<Item = &'a Hostname> {
        let has_lost_its_listener = self.compiled.attachments.is_empty() && !self.route.is_narrow;
        let is_reached =
            |name: &&Hostname| self.route.hostnames.is_empty() || self.route.hostnames.iter().any(|it| it.covers(name));
        let listeners = parent.listeners.iter().filter(move |_| has_lost_its_listener);
        let of_listeners = listeners.flat_map(|listener| &listener.hostname).filter(is_reached);
        let unattached = self.route.hostnames.iter().filter(|name| !self.compiled.is_attached_at(name));
        self.hostnames().into_iter().chain(unattached).chain(of_listeners)
    }
}

/// The indexes of the listeners that accept the route by this parentRef.
fn choose(
    inputs: &Inputs,
    listeners: &[CheckedListener],
    route: &Route,
    parent: &ParentRef,
) -> Result<Vec<usize>, Fault> {
    let kind = route.source.kind;
    if matches!(kind, Kind::TlsRoute | Kind::TcpRoute | Kind::UdpRoute) {
        let message = format!("{} is not served; for tcp and ssh, write a Tunnel", kind.as_str());
        return Err(Fault::new(Scope::Route, "NotAllowedByListeners", message));
    }
    let target = parent.target.as_ref().unwrap_or(&inputs.parent.id);
    if inputs.parent.listener_sets.iter().any(|set| set.id == *target && set.refusal.is_some()) {
        return Err(Fault::new(Scope::Route, "NoMatchingParent", "the Gateway does not accept that ListenerSet"));
    }
    let is_of_target = |index: &usize| inputs.parent.owner_of(&listeners[*index].spec) == target;
    let mut chosen: Vec<usize> = (0..listeners.len()).filter(is_of_target).collect();
    let mut narrow = |keeps: &dyn Fn(&CheckedListener) -> bool, reason: &'static str, message: &str| {
        chosen.retain(|&index| keeps(&listeners[index]));
        if chosen.is_empty() { Err(Fault::new(Scope::Route, reason, message)) } else { Ok(()) }
    };
    let is_named = |it: &CheckedListener| {
        parent.section_name.as_deref().is_none_or(|name| name == it.spec.name)
            && parent.port.is_none_or(|port| port == it.spec.port)
    };
    narrow(
        &is_named,
        "NoMatchingParent",
        &format!("the {} has no listener of that name and port", target.kind.as_str()),
    )?;
    let message = "no listener's allowedRoutes takes this kind of route from this namespace";
    narrow(&|it| it.admits(inputs, &route.source), "NotAllowedByListeners", message)?;
    let message = "none of its hostnames fits a listener's";
    narrow(&|it| hostnames(it, route).next().is_some(), "NoMatchingListenerHostname", message)?;
    Ok(chosen)
}

/// The hostnames that a listener and a route have in common. None stands for any name.
fn hostnames<'a>(listener: &'a CheckedListener, route: &'a Route) -> impl Iterator<Item = Option<Hostname>> + 'a {
    let own = listener.spec.hostname.as_ref();
    let common = route.hostnames.iter().filter_map(move |name| match own {
        Some(own) if !own.covers(name) => route.covers_listener(name, own).then_some(own),
        _ => Some(name),
    });
    // An Ingress rule with no host claims no hostname, not even its listener's.
    let any = route.hostnames.is_empty().then_some(own.filter(|_| !route.is_narrow));
    common.map(Some).chain(any).map(|name| name.cloned())
}

/// Whether a more specific listener on the same port takes all requests for the hostname. Another namespace's
/// listener never does.
fn is_isolated(all: &[CheckedListener], listener: &CheckedListener, name: Option<&Hostname>) -> bool {
    let own = listener.spec.hostname.as_ref();
    let beside =
        all.iter().filter(|other| other.place.is_ok() && !other.is_guest && other.spec.port == listener.spec.port);
    let mut narrower = beside.filter_map(|other| other.spec.hostname.as_ref());
    narrower.any(|other| {
        own.is_none_or(|own| own != other && own.covers(other)) && name.is_some_and(|name| other.covers(name))
    })
}
