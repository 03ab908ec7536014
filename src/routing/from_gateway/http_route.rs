//! Lowers an HTTPRoute. Its rules are put in the table's terms at once, so only its backends are left to look up.

use std::sync::Arc;

use kube::ResourceExt;
use serde::Deserialize;
use serde_json::{Value, from_value};

use super::{
    balancing::{RetrySpec, SessionSpec, duration_ms},
    filters,
    foreign_policy::ForeignPolicy,
    object::{Meta, Object, Spec},
};
use crate::{
    annotations::{self, Classified},
    controller::Settings,
    resource::{Hostname, Reason, ServicePort, annotation, digest},
    routing::model::{
        self, API_GROUP, AccessAnnotation, Fault, Key, Kind, ObjectId, ParentRef, Reference, Route, Scope,
    },
    table::{Backend, Balancing, Match, PathMatch, Pattern, Rule, Text, path},
};

const MAX_PATTERNS: usize = 128;

pub struct HttpRoute {
    pub meta: Meta,
    /// The `parentRefs` as written, which the status repeats.
    pub parent_refs: Vec<Reference>,
    pub route: Arc<Route>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RouteSpec {
    parent_refs: Vec<Reference>,
    hostnames: Vec<Hostname>,
    rules: Vec<RuleSpec>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct RuleSpec {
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

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct MatchSpec {
    path: Option<Condition>,
    headers: Vec<Condition>,
    query_params: Vec<Condition>,
    method: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Condition {
    #[serde(rename = "type")]
    kind: Option<String>,
    name: String,
    value: String,
}

impl Spec for RouteSpec {
    const KIND: &str = "HTTPRoute";
    const PLURAL: &str = "httproutes";
}

impl HttpRoute {
    pub fn read(object: Object<RouteSpec>, settings: &Settings) -> Self {
        let AccessAnnotation { login, exempt } = AccessAnnotation::among(object.annotations());
        let classified = Classified::new(object.annotations(), &settings.ingress_harmless_annotations);
        let restrictions = classified.foreign_restrictions();
        let closure = (!restrictions.is_empty()).then(|| annotations::unenforced(&restrictions));
        let mut without_effect = classified.without_effect();
        if object.annotations().contains_key(annotation::CONNECTOR) {
            without_effect.push(annotation::CONNECTOR);
        }
        let ignored = without_effect.iter().map(|key| format!("annotation {key}")).collect();

        let (meta, spec) = object.read();
        let mut reader = Reader { route: meta.key.clone(), ignored, ..Reader::default() };
        let rules: Vec<Rule> = (1..).zip(spec.rules).map(|(number, rule)| reader.rule(number, rule)).collect();
        let gateways = spec.parent_refs.iter().enumerate().filter(|(_, parent)| parent.is(API_GROUP, "Gateway"));
        let parents = gateways.map(|(index, parent)| ParentRef {
            index,
            gateway: Some(parent.key(&meta.key)),
            section_name: parent.section_name.clone(),
            port: parent.port,
        });
        // The lists are copied to shed their spare capacity, which adds up over thousands of routes.
        let mut route = Route {
            source: ObjectId::new(Kind::HttpRoute, meta.key.clone()),
            generation: meta.generation,
            created_at: meta.created_at,
            name: meta.key.name.clone(),
            parents: parents.collect::<Vec<ParentRef>>().as_slice().into(),
            hostnames: spec.hostnames.clone(),
            login,
            exempt,
            rules: rules.as_slice().into(),
            backends: reader.backends.iter().map(|to| backend(to, &meta.key)).collect(),
            faults: reader.into_faults(),
            ..Route::default()
        };
        if let Some(why) = closure {
            route =
                route.closed(restriction(&format!("{why}. For a login, add the annotation {}", annotation::ACCESS)));
        }
        Self { meta, parent_refs: spec.parent_refs.clone(), route: route.into() }
    }

    /// Drops everything that only the route's own controller needs.
    pub fn into_outline(mut self, controller: &str) -> Self {
        self.meta.keep_status_of(controller);
        Self { route: Arc::unwrap_or_clone(self.route).outline().into(), ..self }
    }

    /// `policy` is another controller's policy that targets the route.
    pub fn under(&self, policy: Option<&ForeignPolicy>) -> Arc<Route> {
        match policy {
            Some(policy) => self.route.closed(restriction(&policy.explanation())).into(),
            None => self.route.clone(),
        }
    }
}

fn restriction(why: &str) -> Fault {
    Fault::new(Scope::Route, Reason::RestrictionNotSupported.as_str(), format!("the route is closed, since {why}"))
}

fn backend(to: &Reference, route: &Key) -> model::Backend {
    let wrong_kind = || {
        let message = format!("a backend is a Service, and not a {}", to.kind_name());
        Box::new(Fault::new(Scope::Backend, "InvalidKind", message))
    };
    model::Backend {
        service: to.key(route),
        port: to.port.map(ServicePort::Number),
        fault: (!to.is("", "Service")).then(wrong_kind),
        ..model::Backend::default()
    }
}

#[derive(Default)]
struct Reader {
    route: Key,
    backends: Vec<Reference>,
    faults: Vec<String>,
    ignored: Vec<String>,
    patterns: usize,
    serves_some: bool,
}

impl Reader {
    fn into_faults(self) -> Vec<Fault> {
        let mut faults = Vec::new();
        if !self.faults.is_empty() {
            let scope = if self.serves_some { Scope::Rule } else { Scope::Route };
            faults.push(Fault::new(scope, "UnsupportedValue", self.faults.join("; ")));
        }
        if !self.ignored.is_empty() {
            let message = format!("these have no effect: {}", self.ignored.join(", "));
            faults.push(Fault::new(Scope::Note, Reason::AnnotationIgnored.as_str(), message));
        }
        faults
    }

    /// A rule that cannot be carried out goes on matching its requests, or a broader rule would serve them without its
    /// filters.
    fn rule(&mut self, number: usize, mut spec: RuleSpec) -> Rule {
        if spec.session_persistence.as_ref().is_some_and(|session| session.idle_timeout.is_some()) {
            self.ignored.push(format!("idleTimeout of rule {number}"));
        }
        let mut matches = if spec.matches.is_empty() { vec![Match::default()] } else { Vec::new() };
        let mut fault = None;
        for written in std::mem::take(&mut spec.matches) {
            match self.condition(written) {
                Ok(read) => matches.push(read),
                Err(why) => fault = Some(format!("rule {number} has a match that takes no request: {why}")),
            }
        }
        let action = self.action(number, spec);
        self.serves_some |= action.is_ok() && !matches.is_empty();
        let action = action.unwrap_or_else(|why| {
            fault = Some(format!("rule {number} answers 500: {why}"));
            matches.iter_mut().for_each(|it| it.is_restricted = true);
            Rule::default()
        });
        self.faults.extend(fault);
        Rule { matches, ..action }
    }

    fn action(&mut self, number: usize, spec: RuleSpec) -> Result<Rule, String> {
        let mut destination = |to: Reference| {
            self.backends.iter().position(|known| *known == to).unwrap_or_else(|| {
                self.backends.push(to);
                self.backends.len() - 1
            })
        };
        let mut rule = Rule { filters: filters::read(spec.filters, &mut destination)?, ..Rule::default() };
        for BackendSpec { to, weight, filters } in spec.backend_refs {
            let filters = filters::read(filters, &mut destination)?;
            rule.backends.push(Backend { destination: destination(to), weight: weight.unwrap_or(1), filters });
        }
        let request_ms = duration_ms(spec.timeouts.request.as_deref())?;
        let try_ms = duration_ms(spec.timeouts.backend_request.as_deref())?;
        match spec.retry {
            Some(retry) => {
                rule.retry = Some(retry.read(try_ms)?.into());
                rule.timeout_ms = request_ms;
            }
            None => rule.timeout_ms = request_ms.into_iter().chain(try_ms).min(),
        }
        if let Some(session) = spec.session_persistence {
            let usual_name = format!("session-{}", digest(&[&self.route.to_string(), &number.to_string()]));
            rule.balancing = Some(Balancing::Session(session.read(usual_name)?).into());
        }
        Ok(rule)
    }

    fn condition(&mut self, written: Value) -> Result<Match, String> {
        let spec: MatchSpec = from_value(written).map_err(|error| error.to_string())?;
        let mut read = Match { method: spec.method, ..Match::default() };
        if let Some(Condition { kind, value, .. }) = spec.path {
            read.path = match kind.as_deref() {
                None | Some("PathPrefix") => PathMatch::Prefix(path::canonical(value.trim_end_matches('/')).into()),
                Some("Exact") => PathMatch::Exact(path::canonical(&value).into()),
                Some("RegularExpression") => PathMatch::Regex(self.pattern(value)?),
                Some(other) => return Err(format!("path type {other} is not known")),
            };
        }
        for header in spec.headers {
            let name = header.name.clone().try_into()?;
            if read.headers.iter().all(|(earlier, _)| *earlier != name) {
                read.headers.push((name, self.text(header)?));
            }
        }
        for parameter in spec.query_params {
            read.query.push((parameter.name.clone(), self.text(parameter)?));
        }
        Ok(read)
    }

    fn text(&mut self, Condition { kind, value, .. }: Condition) -> Result<Text, String> {
        match kind.as_deref() {
            None | Some("Exact") => Ok(Text::Exact(value)),
            Some("RegularExpression") => self.pattern(value).map(Text::Regex),
            Some(other) => Err(format!("match type {other} is not known")),
        }
    }

    fn pattern(&mut self, text: String) -> Result<Pattern, String> {
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS {
            return Err(format!("a route may have {MAX_PATTERNS} regular expressions"));
        }
        Pattern::checked(text)
    }
}
