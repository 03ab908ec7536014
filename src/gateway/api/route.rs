//! HTTPRoute. Its rules are put in the table's terms as it is read, so only its backends are left
//! to look up.

use std::sync::Arc;

use kube::ResourceExt;
use serde::Deserialize;
use serde_json::{Value, from_value};

use super::{
    filters,
    object::{API_GROUP, Meta, Object, Reference, Spec},
};
use crate::{
    resource::{Hostname, annotation},
    sidecar::{Key, Login, Site, milliseconds},
    table::{Backend, Match, PathMatch, Pattern, Rule, Text, path},
};

const MAX_PATTERNS: usize = 128;

pub struct Route {
    pub meta: Meta,
    pub parents: Vec<Reference>,
    pub hostnames: Vec<Hostname>,
    pub login: Option<Login>,
    pub rules: Arc<[Rule]>,
    /// What the rules' destinations are indexes of.
    pub backends: Vec<Reference>,
    /// What is wrong with each rule that is not served as it is written.
    pub faults: Vec<String>,
    /// Whether none of its rules can serve a request.
    pub is_void: bool,
    /// The fields and annotations that it sets and that have no effect.
    pub ignored: Vec<String>,
    /// Set if it stands for a part of an Ingress.
    pub site: Option<Arc<Site>>,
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
    retry: Option<Value>,
    session_persistence: Option<Value>,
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

impl Route {
    /// It asks for every listener.
    pub fn of_site(site: &Arc<Site>, gateway: &Key) -> Self {
        let key = Key { namespace: site.route.namespace.clone(), name: site.route.name.clone() };
        let parent = Reference {
            namespace: Some(gateway.namespace.clone()),
            name: gateway.name.clone(),
            ..Reference::default()
        };
        let (backends, faults, is_void, ignored) = Default::default();
        Self {
            meta: Meta::bare(key, site.created_at),
            parents: vec![parent],
            hostnames: site.hostname.iter().cloned().collect(),
            login: site.login.clone(),
            rules: site.route.rules.clone(),
            site: Some(site.clone()),
            backends,
            faults,
            is_void,
            ignored,
        }
    }

    /// Whether the two versions ask for the same. A change of annotation does not raise the generation.
    pub fn is_like(&self, other: &Self) -> bool {
        self.meta.is_like(&other.meta) && self.login == other.login && self.ignored == other.ignored
    }

    pub fn is_withheld(&self) -> bool {
        self.site.as_ref().is_some_and(|site| site.is_withheld)
    }

    /// The Gateway that each of its parents is, with the parent's index.
    pub fn gateways(&self) -> impl Iterator<Item = (usize, Key)> {
        let parents = self.parents.iter().enumerate().filter(|(_, parent)| parent.is(API_GROUP, "Gateway"));
        parents.map(|(index, parent)| (index, parent.key(&self.meta.key)))
    }
}

impl From<Object<RouteSpec>> for Route {
    fn from(object: Object<RouteSpec>) -> Self {
        let login = Login::asked_by(&object.metadata);
        let without_effect =
            annotation::UNRESTRICTING.into_iter().filter(|key| object.annotations().contains_key(*key));
        let mut reader = Reader::default();
        reader.ignored.extend(without_effect.map(|key| format!("annotation {key}")));
        let (meta, spec) = object.read();
        let rules: Vec<Rule> = (1..).zip(spec.rules).map(|(number, rule)| reader.rule(number, rule)).collect();
        let Reader { backends, faults, ignored, serves_some, .. } = reader;
        let is_void = !faults.is_empty() && !serves_some;
        // A list that was built by pushing has room for four, most have one item, and a copy has no more room.
        Self {
            meta,
            parents: spec.parent_refs.clone(),
            hostnames: spec.hostnames.clone(),
            login,
            rules: rules.as_slice().into(),
            backends: backends.clone(),
            faults,
            is_void,
            ignored,
            site: None,
        }
    }
}

#[derive(Default)]
struct Reader {
    backends: Vec<Reference>,
    faults: Vec<String>,
    ignored: Vec<String>,
    patterns: usize,
    serves_some: bool,
}

impl Reader {
    /// A rule that cannot be carried out keeps its requests, or a broader one would serve them
    /// without its filters.
    fn rule(&mut self, number: usize, mut spec: RuleSpec) -> Rule {
        let unused = [("retry", &spec.retry), ("sessionPersistence", &spec.session_persistence)];
        self.ignored.extend(
            unused.iter().filter(|(_, set)| set.is_some()).map(|(field, _)| format!("{field} of rule {number}")),
        );
        let mut matches = if spec.matches.is_empty() { vec![Match::default()] } else { Vec::new() };
        let mut fault = None;
        for written in std::mem::take(&mut spec.matches) {
            match self.condition(written) {
                Ok(read) => matches.push(read),
                Err(why) => fault = Some(format!("rule {number} has a match that takes no request: {why}")),
            }
        }
        let action = self.action(spec);
        self.serves_some |= action.is_ok() && !matches.is_empty();
        let action = action.unwrap_or_else(|why| {
            fault = Some(format!("rule {number} answers 500: {why}"));
            Rule::default()
        });
        self.faults.extend(fault);
        Rule { matches, ..action }
    }

    fn action(&mut self, spec: RuleSpec) -> Result<Rule, String> {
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
        // Nothing is tried twice, so the two mean the same.
        let limits = [spec.timeouts.request, spec.timeouts.backend_request].into_iter().flatten();
        let limits: Vec<u64> = limits
            .map(|text| milliseconds(&text).ok_or_else(|| format!("{text:?} is not a duration")))
            .collect::<Result<_, _>>()?;
        Ok(Rule { timeout_ms: limits.into_iter().filter(|&ms| ms > 0).min(), ..rule })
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
