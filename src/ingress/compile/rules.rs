//! What the router does with the requests for each of an Ingress's paths.

use std::{collections::BTreeMap, sync::Arc};

use http::{HeaderName, uri::Authority};

use super::{backends, inputs::Inputs, passwords, shares::Shares};
use crate::{
    ingress::{
        annotations::Https,
        warning::Warning,
        wish::{Path, Target, Wish},
    },
    resource::ServiceTarget,
    sidecar::{Login, Site},
    table::{Backend, Destination, Filter, Guard, HeaderChanges, Limits, Match, Name, Route, Rule, Value},
};

/// A path that its Ingress has been given.
pub struct Entry<'a> {
    pub path: &'a Path,
    pub wanted: Match,
    pub target: &'a Target,
    pub canary: Option<(&'a Wish, &'a ServiceTarget)>,
}

pub struct Builder<'a, 'b> {
    inputs: &'a Inputs<'a>,
    wish: &'a Wish,
    authorities: &'a mut BTreeMap<String, Arc<str>>,
    shares: &'a mut Shares<'b>,
    /// Err if it cannot be served as it is meant.
    guard: Result<Option<Arc<Guard>>, ()>,
    /// Of the route in hand.
    destinations: Vec<Option<Destination>>,
}

impl<'a, 'b> Builder<'a, 'b> {
    pub fn new(
        inputs: &'a Inputs<'a>,
        wish: &'a Wish,
        authorities: &'a mut BTreeMap<String, Arc<str>>,
        shares: &'a mut Shares<'b>,
    ) -> Self {
        let (options, mut warnings) = (&wish.options, Vec::new());
        let source = options.passwords.as_ref().filter(|_| !wish.is_withheld);
        let passwords = source.map(|source| passwords::read(inputs, source, &mut warnings).ok_or(())).transpose();
        warnings.into_iter().for_each(|warning| shares.warn(&wish.name, warning));
        let guard =
            passwords.map(|passwords| options.has_guard().then(|| Guard { passwords, ..options.guard.clone() }.into()));
        let guard = if options.faults.is_empty() { guard } else { Err(()) };
        Self { inputs, wish, authorities, shares, guard, destinations: Vec::new() }
    }

    pub fn route(&mut self, open: &[&Entry], closed: Vec<Match>) -> Route {
        let mut rules: Vec<Rule> = open.iter().map(|entry| self.rule(entry)).collect();
        rules.extend((!closed.is_empty()).then(|| Self::withholding(closed)));
        Route {
            namespace: self.inputs.namespace.into(),
            name: [Site::PREFIX, &self.wish.name].concat().into(),
            attachments: Vec::new(),
            login: self.wish.options.login.as_ref().map(Login::id),
            is_fallback: false,
            is_narrow: self.wish.is_routed,
            guard: self.guard.clone().ok().flatten().filter(|_| !open.is_empty()),
            rules: rules.into(),
            destinations: std::mem::take(&mut self.destinations),
        }
    }

    pub fn withholding(matches: Vec<Match>) -> Rule {
        Rule { matches, filters: vec![Filter::Withhold], ..Rule::default() }
    }

    pub fn withholds(rule: &Rule) -> bool {
        rule.filters == [Filter::Withhold] && rule.matches.iter().all(|it| it.is_restricted)
    }

    /// One that cannot be carried out keeps its requests, or a broader one would serve them.
    fn rule(&mut self, entry: &Entry) -> Rule {
        let (wish, matches) = (self.wish, vec![entry.wanted.clone()]);
        let Ok(guard) = &self.guard else { return Self::withholding(matches) };
        let has_tls = entry.path.host.as_ref().is_some_and(|host| wish.tls_hosts.iter().any(|it| it.covers(host)));
        let wants_https = wish.options.https == Https::Always || (wish.options.https == Https::AtTlsHosts && has_tls);
        let first = [
            wish.options.cors.clone().map(|cors| Filter::Cors(cors.into())),
            (wants_https && wish.is_routed).then_some(Filter::RequireHttps),
            guard.as_ref().map(|_| Filter::Guard),
        ];
        let mut rule = Rule { matches, filters: first.into_iter().flatten().collect(), ..Rule::default() };
        match (entry.target, &wish.options.redirect) {
            (Target::Redirect(to) | Target::Twin(to), _) | (_, Some(to)) => rule.filters.push(to.clone()),
            (Target::Service(service), None) => {
                if let Err(warning) = self.forward(&mut rule, entry, service) {
                    // Without the router, the Tunnel's status says it.
                    if wish.is_routed || entry.path.host.as_ref().is_some_and(|it| self.inputs.entry(it).is_some()) {
                        self.shares.warn(&wish.name, warning);
                    }
                    rule.filters.push(Filter::Withhold);
                }
            }
        }
        rule
    }

    fn forward(&mut self, rule: &mut Rule, entry: &Entry, service: &ServiceTarget) -> Result<(), Warning> {
        let (wish, options) = (self.wish, &self.wish.options);
        let mut main = self.backend(service)?;
        let prefix = options
            .forwarded_prefix
            .clone()
            .map(|prefix| (Name(HeaderName::from_static("x-forwarded-prefix")), prefix));
        // nginx leaves a request alone if the target is the path itself, as in /, rewritten to /.
        let rewrite =
            options.rewrite.as_ref().filter(|(text, _)| *text != entry.path.written && !entry.path.written.is_empty());
        let filters = [
            wish.is_routed.then_some(Filter::Forwarded),
            prefix.map(|set| Filter::RequestHeaders(HeaderChanges { set: vec![set], ..HeaderChanges::default() })),
            rewrite.map(|(_, template)| Filter::RewriteTo(template.clone())),
            options.buffers.then_some(Filter::Buffer),
        ];
        rule.filters.extend(filters.into_iter().flatten());
        rule.limits = Some(options.limits).filter(|limits| *limits != Limits::default()).map(Box::new);

        let mut second = None;
        if let Some((canary, service)) = entry.canary
            && let Some((choice, weight, rest)) = &canary.options.canary
        {
            match self.backend(service) {
                Ok(mut backend) => {
                    // Or the edge would give the canary's scripts to everyone.
                    backend.filters.push(Filter::Uncached);
                    (second, main.weight) = (Some(Backend { weight: *weight, ..backend }), *rest);
                    rule.canary = Some(choice.clone().into());
                }
                Err(warning) => self.shares.warn(&canary.name, warning),
            }
        }
        rule.backends = [main].into_iter().chain(second).collect();
        Ok(())
    }

    fn backend(&mut self, service: &ServiceTarget) -> Result<Backend, Warning> {
        let to = backends::resolve(self.inputs, &self.wish.options, self.wish.is_routed, service, self.authorities)?;
        let host = self.wish.options.host_header.as_ref().map(|text| self.host_header(text, service)).transpose()?;
        let destination = self.destinations.iter().position(|known| known.as_ref() == Some(&to)).unwrap_or_else(|| {
            self.destinations.push(Some(to));
            self.destinations.len() - 1
        });
        let filters = host.map(|host| Filter::Rewrite { host: Some(host), path: None }).into_iter().collect();
        Ok(Backend { destination, weight: 1, filters })
    }

    fn host_header(&self, text: &str, service: &ServiceTarget) -> Result<Value, Warning> {
        let port = service.port.as_ref().map(ToString::to_string).unwrap_or_default();
        let variables =
            [("service_name", &*service.name), ("service_port", &port), ("namespace", self.inputs.namespace)];
        let filled = variables.into_iter().fold(text.to_owned(), |text, (name, value)| {
            text.replace(&format!("${{{name}}}"), value).replace(&format!("${name}"), value)
        });
        let is_a_host = filled.len() <= 259 && !filled.contains(['$', '@']) && filled.parse::<Authority>().is_ok();
        Value::try_from(filled).ok().filter(|_| is_a_host).ok_or_else(|| {
            let note = format!("not served until this is mended: {text:?} is not a host, for the Host header");
            Warning::new("InvalidAnnotation", note)
        })
    }
}
