//! What the router does with the requests for each of an Ingress's paths.

use http::{HeaderName, uri::Authority};

use super::{
    annotations::{Buffering, Https, Protocol},
    conflicts::{Assignment, OpenPath},
    hosts::Host,
    ingress::{Ingress, Target},
};
use crate::{
    cloudflare::OriginRequest,
    resource::{Hostname, Scheme, ServiceTarget},
    routing::from_annotations::RuleContext,
    routing::model::{
        Backend, Fault, HeaderSource, Key, Kind, ObjectId, OnFailure, ParentRef, Purpose, Route, Scope, StreamOptions,
        TlsOptions, Transport, Trust,
    },
    table::{self, Filter, HeaderChanges, HeaderEdit, Limits, Match, Name, Rule, Value},
};

pub struct Builder<'a> {
    ingress: &'a Ingress,
    name: &'a Option<Hostname>,
    host: &'a Host<'a>,
    backends: Vec<Backend>,
}

impl RuleContext for Builder<'_> {
    fn route(&self) -> &Key {
        &self.ingress.key
    }

    fn add_backend(&mut self, backend: Backend) -> usize {
        backend.add_to(&mut self.backends)
    }

    fn backend_at(&self, path: &str) -> Result<Backend, String> {
        self.host.service_at(path).map(|(ingress, service)| backend(ingress, service, OnFailure::Withhold))
    }

    fn is_own_host(&self, name: &str) -> bool {
        self.name.as_ref().is_some_and(|own| own.as_str() == name)
    }
}

impl Builder<'_> {
    /// The route of an Ingress at one hostname.
    pub fn route(assignment: &Assignment, host: &Option<Hostname>, shared: Option<&Host>) -> Route {
        let (ingress, options) = (assignment.ingress, &assignment.ingress.options);
        let alone = Host::default();
        let mut builder = Builder { ingress, name: host, host: shared.unwrap_or(&alone), backends: Vec::new() };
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
                builder.add_backend(backend(main, service, OnFailure::Withhold));
            }
        }

        let is_guarded = options.common.has_guard() && !open.is_empty();
        let custom_headers = options.custom_headers.clone().map(HeaderSource::ForResponses);
        let source = ObjectId::new(Kind::Ingress, ingress.key.clone());
        Route {
            name: source.route_name(),
            source,
            generation: 0,
            created_at: ingress.created_at,
            parents: vec![ParentRef::default()],
            hostnames: host.iter().cloned().collect(),
            is_narrow: true,
            is_closed: open.is_empty() && borrowed.is_empty(),
            is_outline: false,
            is_borrowed: ingress.is_borrowed,
            has_manual_dns: options.has_manual_dns,
            login: options.login.clone(),
            exempt: options.exempt.clone(),
            guard: is_guarded.then(|| options.common.guard.clone().into()),
            passwords: options.common.passwords.clone().filter(|_| is_guarded).map(Box::new),
            header_sources: custom_headers.into_iter().chain(options.common.header_source()).collect(),
            rules: rules.into(),
            unusable_matches: Box::default(),
            backends: builder.backends,
            stream: stream.map(Box::new),
            faults: Vec::new(),
        }
    }

    /// A closed Ingress has no `target`.
    fn stream(&mut self, target: Option<&Target>) -> StreamOptions {
        let options = &self.ingress.options;
        if let Some(Target::Service(service)) = target {
            self.add_backend(backend(self.ingress, service, OnFailure::Withhold));
        }
        let connect_timeout = options.connect_timeout_ms.map(|ms| ms.div_ceil(1000).min(3600));
        StreamOptions {
            scheme: if options.protocol == Some(Protocol::Ssh) { Scheme::Ssh } else { Scheme::Tcp },
            options: OriginRequest { connect_timeout, ..OriginRequest::default() },
        }
    }

    /// A rule that cannot be carried out goes on matching its requests, or a broader rule would serve them.
    fn rule(&mut self, open_path: &OpenPath) -> Rule {
        let options = &self.ingress.options;
        let mut rule = Rule { matches: vec![open_path.wanted.clone()], ..Rule::default() };
        if !options.errors.faults.is_empty() {
            return Rule::withholding(rule.matches);
        }
        if let Target::Answer(answer) = open_path.target {
            rule.filters = edits(Filter::EditResponse, self.host.response_edits, &[]).into_iter().collect();
            rule.filters.push(answer.clone());
            return rule;
        }
        let wants_https = options.https == Https::Always || (options.https == Https::AtTlsHosts && self.host.has_tls);
        rule.filters.extend(options.cors.clone().map(|cors| Filter::Cors(cors.into())));
        rule.filters.extend(options.is_unlogged.then_some(Filter::Unlogged));
        rule.filters.extend(wants_https.then_some(Filter::RequireHttps));
        rule.filters.extend(options.common.admission_filters(self));
        match (open_path.target, options.snippets.location.answer.as_ref().or(options.redirect.as_ref())) {
            (Target::Redirect(to) | Target::WwwRedirect(to) | Target::Answer(to), _) | (_, Some(to)) => {
                rule.filters.push(to.clone());
            }
            (Target::Service(service), None) => self.forward(&mut rule, open_path, service),
        }
        rule.filters.extend(edits(
            Filter::EditResponse,
            self.host.response_edits,
            &options.snippets.location.response_edits,
        ));
        rule
    }

    fn forward(&mut self, rule: &mut Rule, open_path: &OpenPath, service: &ServiceTarget) {
        let options = &self.ingress.options;
        // nginx leaves a request alone if the target is the path itself, as in /, rewritten to /.
        let rewrite = options
            .rewrite
            .as_ref()
            .filter(|(text, _)| *text != open_path.path.written && !open_path.path.written.is_empty());
        let prefix = options.forwarded_prefix.clone().filter(|_| rewrite.is_some());
        let prefix = prefix.map(|value| (Name(HeaderName::from_static("x-forwarded-prefix")), value));
        let mirror = options.mirror.clone().map(|(backend, request)| Filter::Mirror {
            destination: self.add_backend(backend),
            numerator: 1,
            denominator: 1,
            request: Some(request.into()),
        });
        let buffer = match options.buffering {
            Buffering::Always => Some(Filter::Buffer),
            Buffering::Never => None,
            buffering => Some(Filter::BufferWhatFits { waits_long: buffering == Buffering::WhileItFits }),
        };
        let filters = [
            Some(Filter::Forwarded),
            prefix.map(|set| Filter::RequestHeaders(HeaderChanges { set: vec![set], ..HeaderChanges::default() })),
            edits(Filter::EditRequest, self.host.request_edits, &options.snippets.location.request_edits),
            rewrite.map(|(_, template)| Filter::RewriteTo(template.clone())),
            buffer,
            mirror,
        ];
        rule.filters.extend(filters.into_iter().flatten());
        let main = backend(self.ingress, service, OnFailure::Withhold);
        rule.filters.extend(options.common.response_filters(&main, self));
        rule.limits = Some(options.limits).filter(|limits| *limits != Limits::default()).map(Box::new);
        rule.retry = options.retry.clone().map(Box::new);
        rule.balancing = options.balancing_at(&open_path.wanted.path).map(Box::new);

        let main = self.choice(service, OnFailure::Withhold);
        let canary = open_path.canary.and_then(|(canary, service)| Some((canary.options.canary.as_ref()?, service)));
        let Some((split, service)) = canary else { return rule.backends.push(main) };
        let second = self.choice(service, OnFailure::Skip);
        rule.backends = vec![
            table::Backend { weight: split.main_weight, ..main },
            table::Backend { weight: split.canary_weight, ..second },
        ];
        rule.canary = Some(split.selector.clone().into());
    }

    fn choice(&mut self, service: &ServiceTarget, on_failure: OnFailure) -> table::Backend {
        let host = self.ingress.options.host_header.as_ref().map(|text| host_header(text, self.ingress, service));
        let fault = host.clone().and_then(Result::err).map(Box::new);
        let destination = self.add_backend(Backend { fault, ..backend(self.ingress, service, on_failure) });
        let rewrite = host.and_then(Result::ok).map(|host| Filter::Rewrite { host: Some(host), path: None });
        table::Backend { destination, weight: 1, filters: rewrite.into_iter().collect() }
    }
}

/// One filter for the edits of a host's snippet, and then those of the Ingress's own.
fn edits(filter: fn(Vec<HeaderEdit>) -> Filter, of_host: &[HeaderEdit], own: &[HeaderEdit]) -> Option<Filter> {
    let all = [of_host, own].concat();
    (!all.is_empty()).then(|| filter(all))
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
        purpose: if options.is_grpc { Purpose::Grpc } else { Purpose::Requests },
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
