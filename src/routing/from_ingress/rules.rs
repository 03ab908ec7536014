//! What the router does with the requests for each of an Ingress's paths.

use http::{HeaderName, uri::Authority};

use super::{
    annotations::{Https, Protocol},
    conflicts::{Assignment, OpenPath},
    ingress::{Ingress, Target},
};
use crate::{
    cloudflare::OriginRequest,
    resource::{Hostname, Scheme, ServiceTarget},
    routing::model::{
        Backend, Fault, Key, Kind, ObjectId, OnFailure, ParentRef, Route, Scope, StreamOptions, TlsOptions, Transport,
        Trust,
    },
    table::{self, Filter, HeaderChanges, Limits, Match, Name, Rule, Value},
};

pub struct Builder<'a> {
    ingress: &'a Ingress,
    backends: Vec<Backend>,
}

impl<'a> Builder<'a> {
    /// The route of an Ingress at one hostname.
    pub fn route(assignment: &Assignment<'a>, host: &Option<Hostname>) -> Route {
        let (ingress, options) = (assignment.ingress, &assignment.ingress.options);
        let mut builder = Self { ingress, backends: Vec::new() };
        let open: Vec<&OpenPath> = assignment.open.iter().filter(|open_path| open_path.path.host == *host).collect();
        let borrowed: Vec<_> = assignment.borrowed.iter().filter(|(path, _)| path.host == *host).collect();

        let is_stream = options.is_stream() && (ingress.is_closed || !open.is_empty());
        let stream = is_stream.then(|| builder.stream(open.first().map(|open_path| open_path.target)));
        let mut rules: Vec<Rule> =
            open.iter().filter(|_| !is_stream).map(|open_path| builder.rule(open_path)).collect();
        let withheld = assignment.withheld.iter().filter(|(other, _)| *other == host);
        let withheld: Vec<Match> = withheld.map(|(_, wanted)| wanted.clone()).collect();
        if !withheld.is_empty() {
            rules.push(Rule::withholding(withheld));
        }
        // No rule of this route leads to these backends. They are listed so that this Ingress is told of their faults.
        for (path, main) in &borrowed {
            if let Some((_, Target::Service(service))) = &path.served {
                builder.add(backend(main, service, OnFailure::Withhold));
            }
        }

        let is_guarded = options.has_guard() && !open.is_empty();
        Route {
            source: ObjectId::new(Kind::Ingress, ingress.key.clone()),
            generation: 0,
            created_at: ingress.created_at,
            name: format!("ingress/{}", ingress.key.name).into(),
            parents: vec![ParentRef::default()],
            hostnames: host.iter().cloned().collect(),
            is_narrow: true,
            is_closed: open.is_empty() && borrowed.is_empty(),
            is_outline: false,
            has_manual_dns: options.has_manual_dns,
            login: options.login.clone(),
            exempt: options.exempt.clone(),
            guard: is_guarded.then(|| options.guard.clone().into()),
            passwords: options.passwords.clone().filter(|_| is_guarded).map(Box::new),
            rules: rules.into(),
            backends: builder.backends,
            stream: stream.map(Box::new),
            faults: Vec::new(),
        }
    }

    /// A closed Ingress has no `target`.
    fn stream(&mut self, target: Option<&Target>) -> StreamOptions {
        let options = &self.ingress.options;
        if let Some(Target::Service(service)) = target {
            self.add(backend(self.ingress, service, OnFailure::Withhold));
        }
        let connect_timeout = options.connect_timeout_ms.map(|ms| ms.div_ceil(1000).min(3600));
        StreamOptions {
            scheme: if options.protocol == Some(Protocol::Ssh) { Scheme::Ssh } else { Scheme::Tcp },
            options: OriginRequest { connect_timeout, ..OriginRequest::default() },
        }
    }

    /// A rule that cannot be carried out goes on matching its requests, or a broader rule would serve them.
    fn rule(&mut self, open_path: &OpenPath) -> Rule {
        let (ingress, options) = (self.ingress, &self.ingress.options);
        let matches = vec![open_path.wanted.clone()];
        if !options.faults.is_empty() {
            return Rule::withholding(matches);
        }
        let has_tls =
            open_path.path.host.as_ref().is_some_and(|host| ingress.tls_hosts.iter().any(|it| it.covers(host)));
        let wants_https = options.https == Https::Always || (options.https == Https::AtTlsHosts && has_tls);
        let first = [
            options.cors.clone().map(|cors| Filter::Cors(cors.into())),
            wants_https.then_some(Filter::RequireHttps),
            options.has_guard().then_some(Filter::Guard),
        ];
        let mut rule = Rule { matches, filters: first.into_iter().flatten().collect(), ..Rule::default() };
        match (open_path.target, &options.redirect) {
            (Target::Redirect(to) | Target::WwwRedirect(to), _) | (_, Some(to)) => rule.filters.push(to.clone()),
            (Target::Service(service), None) => self.forward(&mut rule, open_path, service),
        }
        rule
    }

    fn forward(&mut self, rule: &mut Rule, open_path: &OpenPath, service: &ServiceTarget) {
        let options = &self.ingress.options;
        let prefix =
            options.forwarded_prefix.clone().map(|it| (Name(HeaderName::from_static("x-forwarded-prefix")), it));
        // nginx leaves a request alone if the target is the path itself, as in /, rewritten to /.
        let rewrite = options
            .rewrite
            .as_ref()
            .filter(|(text, _)| *text != open_path.path.written && !open_path.path.written.is_empty());
        let filters = [
            Some(Filter::Forwarded),
            prefix.map(|set| Filter::RequestHeaders(HeaderChanges { set: vec![set], ..HeaderChanges::default() })),
            rewrite.map(|(_, template)| Filter::RewriteTo(template.clone())),
            options.buffers.then_some(Filter::Buffer),
        ];
        rule.filters.extend(filters.into_iter().flatten());
        rule.limits = Some(options.limits).filter(|limits| *limits != Limits::default()).map(Box::new);
        rule.retry = options.retry.clone().map(Box::new);
        rule.balancing = options.balancing_at(&open_path.wanted.path).map(Box::new);

        let main = self.choice(service, OnFailure::Withhold);
        let canary = open_path.canary.and_then(|(canary, service)| Some((canary.options.canary.as_ref()?, service)));
        let Some(((chooser, weight, rest), service)) = canary else { return rule.backends.push(main) };
        let second = self.choice(service, OnFailure::Skip);
        rule.backends = vec![table::Backend { weight: *rest, ..main }, table::Backend { weight: *weight, ..second }];
        rule.canary = Some(chooser.clone().into());
    }

    fn choice(&mut self, service: &ServiceTarget, on_failure: OnFailure) -> table::Backend {
        let host = self.ingress.options.host_header.as_ref().map(|text| host_header(text, self.ingress, service));
        let fault = host.clone().and_then(Result::err).map(Box::new);
        let destination = self.add(Backend { fault, ..backend(self.ingress, service, on_failure) });
        let rewrite = host.and_then(Result::ok).map(|host| Filter::Rewrite { host: Some(host), path: None });
        table::Backend { destination, weight: 1, filters: rewrite.into_iter().collect() }
    }

    /// Returns the backend's index among the route's backends.
    fn add(&mut self, backend: Backend) -> usize {
        self.backends.iter().position(|known| *known == backend).unwrap_or_else(|| {
            self.backends.push(backend);
            self.backends.len() - 1
        })
    }
}

fn backend(Ingress { key, options, .. }: &Ingress, service: &ServiceTarget, on_failure: OnFailure) -> Backend {
    let tls = Box::new(TlsOptions {
        server_name: options.server_name.clone(),
        verifies: options.verifies,
        trust: options.tls_secret.clone().map_or(Trust::System, Trust::Bundle),
    });
    Backend {
        service: Key { namespace: key.namespace.clone(), name: service.name.as_str().into() },
        port: service.port.clone(),
        transport: match options.protocol {
            Some(Protocol::Http { is_tls, is_http2 }) => Transport::Fixed { tls: is_tls.then_some(tls), is_http2 },
            Some(Protocol::Tcp | Protocol::Ssh) => Transport::Fixed { tls: None, is_http2: false },
            None => Transport::ByPort(tls),
        },
        uses_service_address: options.uses_service_address || options.is_stream(),
        connect_timeout_ms: options.connect_timeout_ms,
        on_failure,
        ..Backend::default()
    }
}

fn host_header(text: &str, ingress: &Ingress, service: &ServiceTarget) -> Result<Value, Fault> {
    let port = service.port.as_ref().map(ToString::to_string).unwrap_or_default();
    let variables = [("service_name", &*service.name), ("service_port", &port), ("namespace", &ingress.key.namespace)];
    let filled = variables.into_iter().fold(text.to_owned(), |text, (name, value)| {
        text.replace(&format!("${{{name}}}"), value).replace(&format!("${name}"), value)
    });
    let is_a_host = filled.len() <= 259 && !filled.contains(['$', '@']) && filled.parse::<Authority>().is_ok();
    Value::try_from(filled).ok().filter(|_| is_a_host).ok_or_else(|| {
        let message = format!("not served until this is mended: {text:?} is not a host, for the Host header");
        Fault::new(Scope::Backend, "InvalidAnnotation", message)
    })
}
