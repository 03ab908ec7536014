//! A route: the rules of one source object, and the hostnames at which it asks for them.

use std::sync::Arc;

use serde_json::json;

use super::{Backend, Fault, Login, ObjectId, Purpose};
use crate::{
    cloudflare::OriginRequest,
    resource::{Hostname, Scheme},
    table::{Guard, Match, Rule, Value},
};

/// The limit on the matches that are kept of a route which is not served. Beyond it, whole hostnames are closed.
const MAX_OUTLINE_BYTES: usize = 16 << 10;

/// An HTTPRoute is lowered to one route. A Tunnel or an Ingress is lowered to one route for each of its hostnames.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    pub source: ObjectId,
    pub generation: i64,
    /// In seconds since 1970.
    pub created_at: i64,
    /// The route's name in the router's logs and metrics.
    pub name: Arc<str>,
    pub parents: Vec<ParentRef>,
    pub hostnames: Vec<Hostname>,
    /// Whether hostnames match as in an Ingress: a wildcard covers one label, and a route with no hostname answers only
    /// at the hostnames of its namespace.
    pub is_narrow: bool,
    /// Whether the route serves nothing. A closed route keeps the hostnames that its namespace holds, and gains none.
    pub is_closed: bool,
    /// Whether another controller serves the route, so that only its matches are kept.
    pub is_outline: bool,
    /// Whether the route is an Ingress of another controller's class, which the admin has both serve.
    pub is_borrowed: bool,
    pub has_manual_dns: bool,
    /// A login covers the whole of each hostname.
    pub login: Option<Login>,
    /// The paths of its hostnames that are to need no login.
    pub exempt: Vec<String>,
    /// Applies to the rules that have the guard filter. The translator adds the passwords from `passwords`.
    pub guard: Option<Box<Guard>>,
    pub passwords: Option<Box<PasswordSource>>,
    /// The ConfigMaps whose entries the translator adds to the rules as headers.
    pub header_sources: Vec<HeaderSource>,
    /// A rule's destinations are indexes into `backends`.
    pub rules: Arc<[Rule]>,
    /// All that the open matches which cannot be used may have meant. No rule has these.
    pub unusable_matches: Box<[Match]>,
    pub backends: Vec<Backend>,
    /// Set for tcp and ssh, where cloudflared passes the hostname's bytes to the first backend.
    pub stream: Option<Box<StreamOptions>>,
    pub faults: Vec<Fault>,
}

/// Which listeners a route asks for. The default is every listener of whichever parent is given the route.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ParentRef {
    /// The reference's index in the object's `parentRefs`.
    pub index: usize,
    /// A Gateway or a ListenerSet.
    pub target: Option<ObjectId>,
    pub section_name: Option<Box<str>>,
    pub port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PasswordSource {
    pub secret: String,
    /// Whether each entry of the Secret is a user. Otherwise the entry `auth` is an htpasswd file.
    pub is_map: bool,
    /// The value of WWW-Authenticate.
    pub challenge: Value,
}

/// The name of a ConfigMap, and what its headers are for.
#[derive(Clone, Debug, PartialEq)]
pub enum HeaderSource {
    ForResponses(String),
    /// For the checks of a forward authentication. The values may have variables.
    ForAuth(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct StreamOptions {
    pub scheme: Scheme,
    pub options: OriginRequest,
}

impl Route {
    pub fn namespace(&self) -> &Arc<str> {
        &self.source.key.namespace
    }

    /// When two routes conflict, the one with the lesser value wins.
    pub fn seniority(&self) -> (i64, &ObjectId) {
        (self.created_at, &self.source)
    }

    /// The Gateways and ListenerSets that the route names.
    pub fn targets(&self) -> impl Iterator<Item = &ObjectId> {
        self.parents.iter().flat_map(|parent| &parent.target)
    }

    pub fn is_grpc(&self) -> bool {
        self.backends.iter().any(|backend| backend.purpose == Purpose::Grpc)
    }

    /// Whether the route keeps visitors out by some other means than a login.
    pub fn has_own_checks(&self) -> bool {
        self.guard.is_some() || self.rules.iter().any(|rule| rule.is_closed() || rule.forward_auths().next().is_some())
    }

    pub fn matches(&self) -> impl Iterator<Item = &Match> {
        self.rules.iter().flat_map(|rule| &rule.matches)
    }

    /// Whether `name`, one of the route's hostnames, covers a listener's hostname.
    pub fn covers_listener(&self, name: &Hostname, listener: &Hostname) -> bool {
        name.covers(listener) && (!self.is_narrow || listener.wildcard().as_ref() == Some(name))
    }

    /// Whether the route keeps some visitors out of some requests.
    pub fn is_restricted(&self) -> bool {
        self.login.is_some() || self.matches().any(|it| it.is_restricted)
    }

    /// The matches that no other route may serve in this one's place.
    pub fn restrictions(&self, is_all_restricted: bool) -> Vec<Match> {
        let is_all_restricted = is_all_restricted || self.login.is_some();
        let usable = self.matches().filter(|it| is_all_restricted || it.is_restricted);
        let restricted = usable.chain(self.unusable_matches.iter().filter(|_| is_all_restricted));
        bounded(restricted.map(|it| Match { is_restricted: true, ..it.clone() }).collect())
    }

    /// The same route, answering 503 to every request that it matches.
    pub fn closed(&self, fault: Fault) -> Self {
        let rules = [Rule::withholding(self.restrictions(true))].into();
        let faults = [fault].into_iter().chain(self.faults.iter().cloned()).collect();
        let unusable_matches = Box::default();
        Self { is_closed: true, rules, unusable_matches, guard: None, passwords: None, faults, ..self.clone() }
    }

    /// Keeps only the matches, which is all that is needed of a route that another controller serves.
    pub fn outline(self) -> Self {
        let (restricted, open) = self.matches().cloned().partition(|it: &Match| it.is_restricted);
        let marked = |matches: Vec<Match>, is_restricted: bool| -> Vec<Match> {
            bounded(matches).into_iter().map(|it| Match { is_restricted, ..it }).collect()
        };
        let rules = [Rule::withholding([marked(restricted, true), marked(open, false)].concat())].into();
        Self {
            is_closed: true,
            is_outline: true,
            rules,
            unusable_matches: bounded(self.unusable_matches.to_vec()).into(),
            guard: None,
            passwords: None,
            backends: Vec::new(),
            faults: Vec::new(),
            ..self
        }
    }
}

fn bounded(matches: Vec<Match>) -> Vec<Match> {
    if json!(matches).to_string().len() > MAX_OUTLINE_BYTES { vec![Match::everything()] } else { matches }
}
