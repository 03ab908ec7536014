//! The rules of an HTTPRoute or a GRPCRoute.

use serde::Deserialize;
use serde_json::Value;

use super::{
    balancing::{RetrySpec, SessionSpec, duration_ms},
    filters,
    matches::{self, MatchReader},
};
use crate::{
    resource::{Reason, ServicePort, digest},
    routing::{
        from_annotations::{RouteOptions, RuleContext},
        model::{self, Fault, Key, Kind, ObjectId, Purpose, Reference, Scope, edge_limits},
    },
    table::{Backend, Balancing, Match, Rule},
};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RuleSpec {
    matches: Vec<Value>,
    filters: Vec<Value>,
    backend_refs: Vec<BackendSpec>,
    timeouts: Timeouts,
    retry: Option<RetrySpec>,
    session_persistence: Option<SessionSpec>,
}

#[derive(Clone, Debug, Deserialize)]
struct BackendSpec {
    #[serde(flatten)]
    to: Reference,
    weight: Option<u32>,
    #[serde(default)]
    filters: Vec<Value>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Timeouts {
    request: Option<String>,
    backend_request: Option<String>,
}

pub struct RuleReader<'a> {
    source: ObjectId,
    options: &'a RouteOptions,
    matches: MatchReader,
    /// What is closed in place of the restricted matches that cannot be used.
    withheld: Vec<Match>,
    /// The same for the open ones, in case the whole route must be closed.
    unusable: Vec<Match>,
    backends: Vec<model::Backend>,
    /// Why some rules or matches are not served.
    errors: Vec<String>,
    /// The annotations and fields that have no effect.
    ignored: Vec<String>,
    notes: Vec<Fault>,
    serves_some: bool,
}

impl RuleContext for RuleReader<'_> {
    fn route(&self) -> &Key {
        &self.source.key
    }

    fn add_backend(&mut self, backend: model::Backend) -> usize {
        backend.add_to(&mut self.backends)
    }

    // This and `is_own_host` serve `$host` in an annotation's URL. A route has no single host for that to mean.
    fn backend_at(&self, _path: &str) -> Result<model::Backend, String> {
        Err("has $host, which only an Ingress may: name a Service".into())
    }

    fn is_own_host(&self, _name: &str) -> bool {
        false
    }
}

impl<'a> RuleReader<'a> {
    pub fn new(source: &ObjectId, options: &'a RouteOptions, ignored: Vec<String>) -> Self {
        Self {
            source: source.clone(),
            options,
            matches: MatchReader::default(),
            withheld: Vec::new(),
            unusable: Vec::new(),
            backends: Vec::new(),
            errors: Vec::new(),
            ignored,
            notes: Vec::new(),
            serves_some: false,
        }
    }

    pub fn unusable_matches(&self) -> Box<[Match]> {
        self.unusable.as_slice().into()
    }

    /// The backends that the rules name by index, and the faults.
    pub fn finish(self) -> (Vec<model::Backend>, Vec<Fault>) {
        let mut faults = Vec::new();
        if !self.errors.is_empty() {
            let scope = if self.serves_some { Scope::Rule } else { Scope::Route };
            faults.push(Fault::new(scope, "UnsupportedValue", self.errors.join("; ")));
        }
        if !self.ignored.is_empty() {
            let message = format!("these have no effect: {}", self.ignored.join(", "));
            faults.push(Fault::new(Scope::Note, Reason::AnnotationIgnored.as_str(), message));
        }
        faults.extend(self.notes);
        (self.backends, faults)
    }

    /// The rules in their order, and then one that closes what unusable matches were to restrict.
    pub fn rules(&mut self, specs: Vec<RuleSpec>) -> Vec<Rule> {
        let mut rules: Vec<Rule> = (1..).zip(specs).map(|(number, spec)| self.rule(number, spec)).collect();
        if !self.withheld.is_empty() {
            rules.push(Rule::withholding(std::mem::take(&mut self.withheld)));
        }
        rules
    }

    /// A rule that cannot be carried out goes on matching its requests, or a broader rule would serve them without its
    /// filters.
    fn rule(&mut self, number: usize, mut spec: RuleSpec) -> Rule {
        if spec.session_persistence.as_ref().is_some_and(|session| session.idle_timeout.is_some()) {
            self.ignored.push(format!("idleTimeout of rule {number}"));
        }
        let mut matches = if spec.matches.is_empty() { vec![Match::default()] } else { Vec::new() };
        let mut unusable = Vec::new();
        for written in std::mem::take(&mut spec.matches) {
            match if self.is_grpc() { self.matches.grpc(&written) } else { self.matches.http(&written) } {
                Ok(read) => matches.push(read),
                Err(why) => unusable.push((matches::widest(&written), why)),
            }
        }
        let action = self.action(number, spec, &matches);
        self.serves_some |= action.is_ok() && !matches.is_empty();
        let has_auth = |rule: &Rule| rule.forward_auths().next().is_some();
        // A restricted match takes every spelling of its path. A broken rule may have been meant to restrict.
        let is_restricted = self.options.is_restricted() || action.as_ref().map_or(true, has_auth);
        for route_match in &mut matches {
            route_match.is_restricted = is_restricted;
        }
        if let Err(why) = &action {
            self.errors.push(format!("rule {number} answers 500: {why}"));
        }
        for (widest, why) in unusable {
            if is_restricted {
                let start = widest.path.text();
                self.errors
                    .push(format!("rule {number} closes {start:?}, since it restricts an unusable match: {why}"));
                self.withheld.push(widest);
            } else {
                self.errors.push(format!("rule {number} has a match that takes no request: {why}"));
                self.unusable.push(widest);
            }
        }
        // A rule with no backend answers 500.
        let action = action.unwrap_or_default();
        Rule { matches, ..action }
    }

    fn is_grpc(&self) -> bool {
        self.source.kind == Kind::GrpcRoute
    }

    fn action(&mut self, number: usize, spec: RuleSpec, matches: &[Match]) -> Result<Rule, String> {
        let options = self.options;
        let mut rule = Rule { filters: options.admission_filters(self), ..Rule::default() };
        rule.filters.extend(filters::read(spec.filters, matches, &mut |to, purpose| self.add_reference(&to, purpose))?);
        for BackendSpec { to, weight, filters } in spec.backend_refs {
            let filters = filters::read(filters, matches, &mut |to, purpose| self.add_reference(&to, purpose))?;
            let destination = self.add_reference(&to, Purpose::Requests);
            rule.backends.push(Backend { destination, weight: weight.unwrap_or(1), filters });
        }
        // An error page is told the name of one Service: the rule's first.
        if let Some(first) = rule.backends.first().map(|backend| self.backends[backend.destination].clone()) {
            rule.filters.extend(options.response_filters(&first, self));
        }

        let request_ms = duration_ms(spec.timeouts.request.as_deref())?;
        let try_ms = duration_ms(spec.timeouts.backend_request.as_deref())?;
        let longest_ms = request_ms.or(try_ms).unwrap_or_default();
        self.notes.extend(edge_limits::check_timeout(&format!("the timeout of rule {number}"), longest_ms));
        match spec.retry {
            Some(retry) => {
                rule.retry = Some(retry.read(try_ms)?.into());
                rule.timeout_ms = request_ms;
            }
            None => rule.timeout_ms = request_ms.into_iter().chain(try_ms).min(),
        }
        if let Some(session) = spec.session_persistence {
            let default_name = format!("session-{}", digest(&[&self.source.key.to_string(), &number.to_string()]));
            rule.balancing = Some(Balancing::Session(session.read(default_name)?).into());
        }
        Ok(rule)
    }

    /// Returns the index among the route's backends of the Service that a reference names.
    fn add_reference(&mut self, to: &Reference, purpose: Purpose) -> usize {
        let wrong_kind = || {
            let message = format!("a backend is a Service, and not a {}", to.kind_name());
            Box::new(Fault::new(Scope::Backend, "InvalidKind", message))
        };
        self.add_backend(model::Backend {
            service: to.key(&self.source.key),
            port: to.port.map(ServicePort::Number),
            fault: (!to.is("", "Service")).then(wrong_kind),
            purpose: if self.is_grpc() && purpose == Purpose::Requests { Purpose::Grpc } else { purpose },
            ..model::Backend::default()
        })
    }
}
