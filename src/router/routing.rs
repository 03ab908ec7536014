//! A table, indexed to find the rule that takes a request.

use std::{
    cell::LazyCell,
    collections::{BTreeMap, BTreeSet, HashMap},
    hash::Hash,
    sync::{Arc, OnceLock},
};

use http::{HeaderMap, request::Parts};
use rustls::sign::CertifiedKey;

use super::{
    backend::Backend,
    budget::{Budget, Usage},
    guard::Authenticator,
    host_map::HostMap,
    rate_limit::RateLimiter,
    refusal::Refusal,
    restrictions::{Candidate, Restrictions},
    traffic::{RouteName, Series},
    visit::{Entrance, Visit, usual_port},
};
use crate::{
    matching::{Matcher, Readings},
    net::visitor,
    resource::{self, PathLogin},
    table::{self, Destination, Filter, Host, Match, PathMatch, Rank, Rule, Table, path},
    tls,
    wire::FailingRoute,
};

#[derive(Default)]
pub struct Routing {
    listeners: Vec<Listener>,
    ports: BTreeMap<u16, Port>,
    hosts: HostMap<Host>,
    routes: Vec<Arc<Route>>,
    backends: HashMap<Destination, Arc<Backend>>,
    teams: HashMap<Arc<str>, Arc<Team>>,
    has_cluster_address: bool,
    requires_login: bool,
    outer_login: Option<Arc<str>>,
}

#[derive(Default)]
struct Port {
    is_https: bool,
    /// The indexes of the port's listeners. Only the most specific listener gets a request.
    listeners: HostMap<usize>,
}

struct Listener {
    /// If set, the listener is only for the hostnames that these namespaces hold.
    namespaces: Option<BTreeSet<Arc<str>>>,
    certificates: Vec<Arc<CertifiedKey>>,
    groups: HostMap<Group>,
}

/// The matches of one hostname, in the order of their precedence.
#[derive(Default)]
struct Group {
    entries: Vec<MatchIndex>,
    /// Whether any of the matches or their rules depends on the request's path.
    is_divided: bool,
    /// Whether the group is for a wildcard or for any name.
    is_broad: bool,
    /// The number of labels in the group's hostname. Zero if the group is for any name.
    labels: usize,
    has_restrictions: bool,
}

/// The position of one match in the table.
#[derive(Clone, Copy)]
struct MatchIndex {
    route: u32,
    rule: u16,
    position: u16,
}

pub struct Route {
    pub name: RouteName,
    pub spec: Arc<table::Route>,
    pub team: Arc<Team>,
    /// The route's metrics, looked up at its first request.
    pub series: OnceLock<Arc<Series>>,
    backends: Vec<Option<Arc<Backend>>>,
}

/// What the routes of one namespace have in common.
#[derive(Default)]
pub struct Team {
    pub usage: Arc<Usage>,
    pub authenticator: Authenticator,
    pub rate_limiter: RateLimiter,
}

/// The rule that takes a request. It outlives the table that it was found in.
#[derive(Clone)]
pub struct Found {
    pub route: Arc<Route>,
    entry: MatchIndex,
    /// Whether the URL alone has chosen the rule, at a hostname that the operator can purge.
    is_chosen_by_url: bool,
}

/// The match that takes a request.
#[derive(Clone, Copy)]
struct Choice {
    entry: MatchIndex,
    /// Whether a request for the same URL with other headers could get another.
    depends_on_headers: bool,
}

pub enum Routed {
    Rule(Found),
    /// A visitor came in plain HTTP, and only an HTTPS listener has that host.
    UseHttps,
}

impl Found {
    /// Whether the edge may keep the response, and give it to everyone who asks for the same URL.
    pub fn is_cacheable(&self, request: &HeaderMap) -> bool {
        self.is_chosen_by_url && self.rule().is_same_for_all() && !request.contains_key(visitor::ACCESS_TOKEN)
    }

    pub fn rule(&self) -> &Rule {
        self.entry.rule(&self.route)
    }

    pub fn matched(&self) -> &Match {
        self.entry.of(&self.route)
    }

    /// None if the backend did not resolve.
    pub fn backend(&self, destination: usize) -> Option<&Arc<Backend>> {
        self.route.backends.get(destination)?.as_ref()
    }
}

impl MatchIndex {
    fn of(self, route: &Route) -> &Match {
        &self.rule(route).matches[usize::from(self.position)]
    }

    fn candidate(self, route: &Route) -> Candidate<'_> {
        Candidate { route: self.route, rule: self.rule(route), wanted: self.of(route) }
    }

    fn rule(self, route: &Route) -> &Rule {
        &route.spec.rules[usize::from(self.rule)]
    }
}

impl Routing {
    pub fn new(table: Table, old: &Self, budget: &Budget) -> Self {
        let mut new = Self {
            has_cluster_address: table.has_cluster_address,
            requires_login: table.requires_login,
            outer_login: table.outer_login,
            hosts: HostMap::with_capacity(table.hosts.len()),
            ..Self::default()
        };
        for (index, listener) in table.listeners.iter().enumerate() {
            let port = new.ports.entry(listener.port).or_default();
            port.is_https = listener.is_https;
            port.listeners.entry(listener.hostname.as_ref(), || index);
            let certificates = listener.certificates.iter().filter_map(|it| tls::identity(&it.chain, &it.key).ok());
            new.listeners.push(Listener {
                namespaces: listener.namespaces.clone(),
                certificates: certificates.map(Arc::new).collect(),
                groups: HostMap::default(),
            });
        }
        for (name, host) in table.hosts {
            new.hosts.entry(Some(&name), || host);
        }
        for (index, route) in (0..).zip(&table.routes) {
            for (listener, hostname) in &route.attachments {
                let Some(listener) = new.listeners.get_mut(*listener) else { continue };
                let is_broad = hostname.as_ref().is_none_or(|name| name.is_wildcard());
                let labels = hostname.as_ref().map_or(0, |name| name.as_str().split('.').count());
                listener
                    .groups
                    .entry(hostname.as_ref(), || Group { is_broad, labels, ..Group::default() })
                    .add(index, &route.rules);
            }
            let mut backend = |to: &Destination| {
                carry_over(to, &old.backends, &mut new.backends, || Backend::new(to, &table.authorities, budget))
            };
            let backends = route.destinations.iter().map(|to| to.as_ref().map(&mut backend)).collect();
            let team = carry_over(&route.namespace, &old.teams, &mut new.teams, Team::default);
            let name = RouteName { namespace: route.namespace.clone(), route: route.name.clone() };
            new.routes.push(Arc::new(Route { name, spec: route.clone(), team, backends, series: OnceLock::new() }));
        }
        let groups = new.listeners.iter_mut().flat_map(|listener| listener.groups.values_mut());
        for group in groups.filter(|group| group.entries.len() > 1) {
            group.entries.sort_by_key(|entry| entry.of(&new.routes[entry.route as usize]).precedence());
        }
        new
    }

    pub fn find(&self, visit: &Visit, request: &Parts) -> Result<Routed, Refusal> {
        let host = self.hosts.best(&visit.host);
        if visit.is_from_cloudflare() && host.is_some_and(|host| !host.is_public) {
            return Err(Refusal::NotPublic);
        }
        let (port, listener) = self.listener(visit)?;
        if port.is_https && !visit.is_https {
            return Ok(Routed::UseHttps);
        }
        let login = host.and_then(|host| host.login.as_ref());
        let needs_login = login.is_some() || (self.requires_login && host.is_none_or(|host| !host.needs_no_login));
        if needs_login && !host.is_some_and(|host| passes_login(host, visit, request)) {
            return Err(Refusal::NeedsLogin);
        }
        let Choice { entry, depends_on_headers } = match self.entry(listener, visit, host, request) {
            Err(Refusal::NoRoute) if port.is_https => self.entry_in_plain_http(visit, host, request)?,
            found => found?,
        };
        let route = self.routes[entry.route as usize].clone();
        // Such a route does not give way to a broader rule, which may lead to the same backend.
        if route.spec.login.is_some() && route.spec.login.as_ref() != login {
            return Err(Refusal::NeedsLogin);
        }
        // Cloudflare purges by full hostnames only.
        let is_chosen_by_url = !depends_on_headers && self.hosts.has(&visit.host);
        Ok(Routed::Rule(Found { route, entry, is_chosen_by_url }))
    }

    /// If a visitor's port is 80 or 443 and has no listener for the host, the most similar listener is used.
    fn listener(&self, visit: &Visit) -> Result<(&Port, &Listener), Refusal> {
        let for_host = |port| Some((port, self.listener_for(port, &visit.host)?));
        let mut found =
            self.ports.get(&visit.port).or_else(|| self.ports.get(&table::Listener::ANY_PORT)).and_then(for_host);
        if found.is_none() && visit.is_from_cloudflare() && visit.port == usual_port(visit.is_https) {
            let unlikeness =
                |number: u16, port: &Port| (port.is_https != visit.is_https, number != usual_port(port.is_https));
            let others =
                self.ports.iter().filter_map(|(&number, port)| Some((unlikeness(number, port), for_host(port)?)));
            found = others.min_by_key(|(unlikeness, _)| *unlikeness).map(|(_, found)| found);
        }
        let (port, index) = found.ok_or(Refusal::NoRoute)?;
        match visit.entrance {
            Entrance::Cluster { server_name: Some(name), .. } if self.listener_for(port, name) != Some(index) => {
                Err(Refusal::Misdirected)
            }
            _ => Ok((port, &self.listeners[index])),
        }
    }

    /// The index of the port's most specific listener for a hostname.
    fn listener_for(&self, port: &Port, name: &str) -> Option<usize> {
        port.listeners.matching(name).copied().find(|&index| {
            let Some(namespaces) = &self.listeners[index].namespaces else { return true };
            self.hosts.best(name).is_none_or(|host| host.namespaces.iter().any(|it| namespaces.contains(it)))
        })
    }

    /// Cloudflare ends TLS, so a route that has only an HTTP listener serves the visitors who come by HTTPS too.
    fn entry_in_plain_http(&self, visit: &Visit, host: Option<&Host>, request: &Parts) -> Result<Choice, Refusal> {
        if !visit.is_from_cloudflare() || visit.port != usual_port(true) {
            return Err(Refusal::NoRoute);
        }
        let plain = self.ports.iter().filter(|(_, port)| !port.is_https);
        let listeners = plain.filter_map(|(&number, port)| Some((number, self.listener_for(port, &visit.host)?)));
        let (_, index) = listeners.min_by_key(|(number, _)| *number != usual_port(false)).ok_or(Refusal::NoRoute)?;
        let choice @ Choice { entry, .. } = self.entry(&self.listeners[index], visit, host, request)?;
        // A redirect to HTTPS would send the visitor back here.
        let leads_to_https = |filter: &Filter| matches!(filter, Filter::Redirect(to) if to.is_https == Some(true));
        match entry.rule(&self.routes[entry.route as usize]).filters.iter().any(leads_to_https) {
            true => Err(Refusal::NoRoute),
            false => Ok(choice),
        }
    }

    fn entry(
        &self,
        listener: &Listener,
        visit: &Visit,
        host: Option<&Host>,
        request: &Parts,
    ) -> Result<Choice, Refusal> {
        let name = visit.host.as_str();
        let has_https = visit.is_from_cloudflare() && visit.is_https && visit.port == usual_port(true);
        let groups = listener.groups.matching(name);
        let path = Readings::new(request.uri.path(), groups.clone().any(|group| group.has_restrictions));
        let matcher = Matcher::new(request);
        if path.may_escape() && groups.clone().any(|group| group.is_divided) {
            return Err(Refusal::AmbiguousPath);
        }
        let (mut last, mut depends_on_headers) = (None, false);
        for group in groups {
            let with_route = group.entries.iter().map(|&entry| (entry, &*self.routes[entry.route as usize]));
            let answering = with_route.filter(|(_, route)| route.answers_at(name, host, group));
            let candidates = answering.map(|(entry, route)| (entry, entry.candidate(route)));
            let restrictions = LazyCell::new(|| Restrictions::on(candidates.clone().map(|it| it.1), &matcher, &path));
            let mut passed_over: Option<(MatchIndex, Candidate)> = None;
            for (entry, candidate @ Candidate { rule, wanted, .. }) in candidates.clone() {
                // The visitor would be sent here again.
                if has_https && !wanted.is_restricted && rule.only_asks_for_https(name) {
                    continue;
                }
                depends_on_headers |= matcher.depends_on_headers(wanted, &path.strict);
                if wanted.rank == Some(Rank::Last) {
                    last = last.or(Some(entry));
                    continue;
                }
                if !matcher.takes(wanted, &path)? {
                    continue;
                }
                let may_give_way = group.has_restrictions && candidate.may_give_way();
                if may_give_way && restrictions.as_ref().map_err(|&why| why)?.outrank(candidate, &matcher) {
                    // The first restricted match is remembered, or else the first open one.
                    if passed_over.is_none_or(|(_, first)| wanted.is_restricted && !first.wanted.is_restricted) {
                        passed_over = Some((entry, candidate));
                    }
                    continue;
                }
                if passed_over.is_none_or(|(_, first)| first.accepts(candidate, &matcher)) {
                    return Ok(Choice { entry, depends_on_headers });
                }
                break;
            }
            if let Some((entry, _)) = passed_over {
                return Ok(Choice { entry, depends_on_headers });
            }
        }
        last.map(|entry| Choice { entry, depends_on_headers }).ok_or(Refusal::NoRoute)
    }

    /// The ports to listen on for callers inside the cluster.
    pub fn cluster_ports(&self) -> impl Iterator<Item = u16> {
        self.ports.keys().copied().filter(|_| self.has_cluster_address)
    }

    pub fn is_https(&self, port: u16) -> bool {
        self.ports.get(&port).is_some_and(|port| port.is_https)
    }

    pub fn certificates(&self, port: u16, server_name: &str) -> &[Arc<CertifiedKey>] {
        let listener = self.ports.get(&port).and_then(|port| self.listener_for(port, server_name));
        listener.map_or(&[], |index| &self.listeners[index].certificates)
    }

    pub fn names(&self) -> impl Iterator<Item = &RouteName> {
        self.routes.iter().map(|route| &route.name)
    }

    pub fn backends(&self) -> impl Iterator<Item = &Arc<Backend>> {
        self.backends.values()
    }

    pub fn backend_hosts(&self) -> impl Iterator<Item = &str> {
        self.backends.keys().map(|to| &*to.host)
    }

    pub fn failing_routes(&self) -> impl Iterator<Item = FailingRoute> {
        self.routes.iter().filter_map(|route| {
            let cause = route.backends.iter().flatten().find_map(|backend| backend.streak.lasting_cause())?;
            Some(FailingRoute { namespace: route.name.namespace.clone(), route: route.name.route.clone(), cause })
        })
    }

    /// The table's entry that decides for a hostname.
    pub fn host(&self, name: &str) -> Option<&Host> {
        self.hosts.best(name)
    }

    /// The id of a hostname's login, whether the router or only cloudflared checks that login.
    pub fn login_at(&self, host: &str) -> Option<Arc<str>> {
        self.hosts.best(host).and_then(|host| host.login.as_ref()).or(self.outer_login.as_ref()).cloned()
    }
}

fn passes_login(host: &Host, visit: &Visit, request: &Parts) -> bool {
    let (asked, has_token) = (request.uri.path(), |audience: &String| visit.has_logged_in(&request.headers, audience));
    let passes_at = |PathLogin { path, audience }: &PathLogin| match audience {
        Some(audience) => resource::PathMatch::is_within(&path::folded(asked), path) && has_token(audience),
        None => visit.is_from_cloudflare() && resource::PathMatch::is_within(asked, path),
    };
    host.audience.as_ref().is_some_and(has_token)
        || (host.path_logins.iter().any(passes_at) && !path::is_ambiguous(asked))
}

/// Reuses the last table's value for a key, with its connections and its counts.
fn carry_over<K: Clone + Eq + Hash, V>(
    key: &K,
    old: &HashMap<K, Arc<V>>,
    new: &mut HashMap<K, Arc<V>>,
    make: impl FnOnce() -> V,
) -> Arc<V> {
    new.get(key).cloned().unwrap_or_else(|| {
        let value = old.get(key).cloned().unwrap_or_else(|| make().into());
        new.insert(key.clone(), value.clone());
        value
    })
}

impl Route {
    fn answers_at(&self, name: &str, host: Option<&Host>, group: &Group) -> bool {
        let is_welcome = host.map(|host| host.namespaces.contains(&self.name.namespace));
        match self.spec.is_narrow {
            true => is_welcome == Some(true) && (group.labels == 0 || group.labels == name.split('.').count()),
            false => is_welcome != Some(false) || (self.spec.is_fallback && group.is_broad),
        }
    }
}

impl Group {
    fn add(&mut self, route: u32, rules: &[Rule]) {
        for (index, rule) in (0..=u16::MAX).zip(rules) {
            let positions = (0..=u16::MAX).take(rule.matches.len());
            self.entries.extend(positions.map(|position| MatchIndex { route, rule: index, position }));
            self.is_divided |= rule.changes_path() || rule.matches.iter().any(|it| it.path != PathMatch::default());
            self.has_restrictions |= rule.matches.iter().any(|it| it.is_restricted);
        }
    }
}
