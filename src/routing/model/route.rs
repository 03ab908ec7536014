//! One source's rules, and the hostnames at which it asks for them.

use std::sync::Arc;

use serde_json::json;

use super::{Backend, Fault, Key, Login, ObjectId};
use crate::{
    cloudflare::OriginRequest,
    resource::{Hostname, Scheme},
    table::{Guard, Match, Rule, Value},
};

/// Of the matches that stand for a route which is not served. With more, its hostnames are closed whole.
const MAX_OUTLINE_BYTES: usize = 16 << 10;

/// An HTTPRoute is one of these. A Tunnel or an Ingress is one for each of its hostnames.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    pub source: ObjectId,
    pub generation: i64,
    /// In seconds since 1970.
    pub created_at: i64,
    /// What the router's logs and metrics call it.
    pub name: Arc<str>,
    pub parents: Vec<ParentRef>,
    pub hostnames: Vec<Hostname>,
    /// Whether a wildcard stands for one label, and no hostname for those of its namespace, as in an Ingress.
    pub is_narrow: bool,
    /// Whether it serves nothing. It then keeps the hostnames that its namespace has, and gains none.
    pub is_closed: bool,
    /// Whether another controller serves it, so that only what it takes is known.
    pub is_outline: bool,
    pub has_manual_dns: bool,
    /// A login is for the whole of each hostname.
    pub login: Option<Login>,
    /// For the rules that have the guard filter. Its passwords are yet to be read.
    pub guard: Option<Box<Guard>>,
    pub passwords: Option<Box<PasswordSource>>,
    /// Their destinations are indexes of `backends`.
    pub rules: Arc<[Rule]>,
    pub backends: Vec<Backend>,
    /// Set if cloudflared passes its hostname's bytes to the first backend.
    pub stream: Option<Box<StreamOptions>>,
    pub faults: Vec<Fault>,
}

/// Which listeners a route asks for. The default is all those of whichever parent is given the route.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ParentRef {
    /// Its place among the object's `parentRefs`.
    pub index: usize,
    pub gateway: Option<Key>,
    pub section_name: Option<Box<str>>,
    pub port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PasswordSource {
    pub secret: String,
    /// Whether each entry is a user, and not the one file `auth`.
    pub is_map: bool,
    /// The value of WWW-Authenticate.
    pub challenge: Value,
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

    /// Of two routes that want the same, the lesser has it.
    pub fn seniority(&self) -> (i64, &ObjectId) {
        (self.created_at, &self.source)
    }

    pub fn gateways(&self) -> impl Iterator<Item = &Key> {
        self.parents.iter().flat_map(|parent| &parent.gateway)
    }

    pub fn matches(&self) -> impl Iterator<Item = &Match> {
        self.rules.iter().flat_map(|rule| &rule.matches)
    }

    /// Whether it keeps some visitors out of some requests.
    pub fn is_restricted(&self) -> bool {
        self.login.is_some() || self.matches().any(|it| it.is_restricted)
    }

    /// What no other route may serve in its place: all that it takes, or only its restricted part.
    pub fn restrictions(&self, is_all_restricted: bool) -> Vec<Match> {
        let restricted = self.matches().filter(|it| is_all_restricted || self.login.is_some() || it.is_restricted);
        bounded(restricted.map(|it| Match { is_restricted: true, ..it.clone() }).collect())
    }

    /// The same route, answering 503 to all that it takes.
    pub fn closed(&self, fault: Fault) -> Self {
        let rules = [Rule::withholding(self.restrictions(true))].into();
        let faults = [fault].into_iter().chain(self.faults.iter().cloned()).collect();
        Self { is_closed: true, rules, guard: None, passwords: None, faults, ..self.clone() }
    }

    /// As little as says what the route takes, for one that another controller serves.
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
