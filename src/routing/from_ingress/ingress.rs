//! Parses one Ingress, without regard to the other Ingresses of its namespace.

use std::collections::BTreeSet;

use k8s_openapi::api::networking::v1::{self, HTTPIngressPath, IngressBackend, IngressRule, IngressSpec};
use kube::ResourceExt;

use super::{
    annotations::{self, Location, Options},
    matcher,
    reach::Reach,
};
use crate::{
    annotations::{Class, Classified, unenforced},
    resource::{
        Connector, Hostname, Reason, ServicePort, ServiceTarget,
        annotation::{PROBLEMS, TUNNEL_ACCESS},
    },
    routing::model::{self, Fault, Key, Scope},
    table::{Filter, Match, PathMatch, Piece, Rank, Template},
};

/// How Ingresses named their class before spec.ingressClassName. Many charts still do.
const CLASS_ANNOTATION: &str = "kubernetes.io/ingress.class";
/// The limit on a path that a message quotes.
const MAX_SHOWN_BYTES: usize = 600;
const NO_HSTS: &str = "Unlike ingress-nginx, Cloudflare sends HSTS only if the zone is set to";
const HOW_TO_WAIVE: &str = "If it keeps no one out, name it in the annotation tunnel-operator.dev/ignore-annotations";

#[derive(Debug, Default, PartialEq)]
pub struct Ingress {
    pub key: Key,
    pub created_at: i64,
    /// Whether the Ingress has another controller's class. Its status is then that controller's.
    pub is_borrowed: bool,
    pub(super) options: Options,
    pub(super) connector: Option<Connector>,
    pub(super) paths: Vec<Path>,
    /// Whether the Ingress has an annotation that may keep someone out, and that cannot be enforced.
    pub(super) is_closed: bool,
    /// Whether any annotation of the Ingress has an effect.
    pub(super) has_options: bool,
    pub(super) tls_hosts: Vec<Hostname>,
    pub(super) faults: Vec<Fault>,
}

/// The present values of the fields that the operator writes on an Ingress.
#[derive(Debug, Default)]
pub struct Stored {
    pub uid: String,
    pub revision: String,
    /// The `hostname` of each entry of the status, or an empty string for an entry that has none.
    pub addresses: Vec<String>,
    pub problems: Option<String>,
    pub tunnel_access: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Path {
    /// None for every hostname of the namespace.
    pub host: Option<Hostname>,
    /// The path as written. Empty for a path that an annotation or `defaultBackend` adds.
    pub written: String,
    pub reach: Reach,
    /// None if the path cannot be served.
    pub served: Option<(Match, Target)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Service(ServiceTarget),
    Redirect(Filter),
    /// What a `server-snippet` answers, to every visitor.
    Answer(Filter),
    /// The redirect from the same hostname with or without `www.`. It applies only if no Ingress names that hostname.
    WwwRedirect(Filter),
}

impl Stored {
    pub fn of(object: &v1::Ingress) -> Self {
        let entries = object.status.as_ref().and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref());
        Self {
            uid: object.uid().unwrap_or_default(),
            revision: object.resource_version().unwrap_or_default(),
            addresses: entries.into_iter().flatten().map(|entry| entry.hostname.clone().unwrap_or_default()).collect(),
            problems: object.annotations().get(PROBLEMS).cloned(),
            tunnel_access: object.annotations().get(TUNNEL_ACCESS).cloned(),
        }
    }
}

impl Ingress {
    pub fn class_of(object: &v1::Ingress) -> Option<&String> {
        let named = object.spec.as_ref().and_then(|spec| spec.ingress_class_name.as_ref());
        named.or(object.annotations().get(CLASS_ANNOTATION))
    }

    /// `harmless` is the admin's list of annotations that restrict no one.
    pub fn read(object: &v1::Ingress, harmless: &[String]) -> Self {
        let key = Key::of(object);
        let classified = Classified::of_ingress(object.annotations(), harmless);
        let mut ingress = Self {
            options: annotations::read(object.annotations(), &classified, &key.namespace),
            key,
            created_at: object.creation_timestamp().map_or(0, |time| time.0.as_second()),
            has_options: !classified.keys(&[Class::Served]).is_empty(),
            ..Self::default()
        };
        match model::connector(object.annotations()) {
            Ok(connector) => ingress.connector = connector,
            Err(why) => ingress.options.errors.warnings.push(why),
        }
        ingress.check_annotations(&classified);

        let hosts = object.spec.as_ref().map(|spec| ingress.read_spec(spec)).unwrap_or_default();
        let has_refused_server_snippet = ingress.options.snippets.refused.iter().any(|it| it.is_for_whole_host);
        if has_refused_server_snippet || !classified.keys(&[Class::HostWithheld]).is_empty() {
            ingress.paths = hosts.into_iter().map(|host| Path::closed(host, Reach::everything())).collect();
        }
        ingress
    }

    /// The same Ingress at these hostnames alone. None if it has none of them.
    pub fn borrowed_at(mut self, hostnames: &[&Hostname]) -> Option<Self> {
        self.paths.retain(|path| path.host.as_ref().is_some_and(|host| hostnames.contains(&host)));
        self.options.aliases.retain(|alias| hostnames.contains(&alias));
        (!self.paths.is_empty()).then_some(Self { is_borrowed: true, ..self })
    }

    /// The hosts that an Ingress's rules name.
    pub fn hosts_of(object: &v1::Ingress) -> BTreeSet<Hostname> {
        let rules = object.spec.iter().flat_map(|spec| spec.rules.iter().flatten());
        rules.filter_map(|rule| rule.host.as_ref()?.parse().ok()).collect()
    }

    /// Whether some visitors must be kept from this Ingress's paths, whichever Ingress's rule would serve them.
    pub fn is_restricted(&self) -> bool {
        let options = &self.options;
        self.is_closed || options.has_checks() || options.login.is_some() || !options.errors.faults.is_empty()
    }

    /// Whether the Ingress restricts its own paths, or denies others by a snippet.
    pub fn restricts_any_path(&self) -> bool {
        self.is_restricted() || self.paths.iter().any(Path::is_denied)
    }

    fn check_annotations(&mut self, classified: &Classified) {
        let unsupported = Reason::RestrictionNotSupported.as_str();
        let restrictions = classified.keys(&[Class::HostWithheld, Class::Withheld]);
        if !restrictions.is_empty() {
            self.close(unsupported, &unenforced(&restrictions));
        }
        for snippet in &self.options.snippets.refused {
            let message = format!("not served, since {}: {}. {}", snippet.key, snippet.why, HOW_TO_WAIVE);
            self.faults.push(Fault::new(Scope::Route, unsupported, message));
            self.is_closed = true;
        }
        let unknown = classified.keys(&[Class::Unknown]).join(", ");
        if !unknown.is_empty() {
            self.close(
                "AnnotationUnknown",
                &format!("what is not known may be a restriction: {unknown}. {HOW_TO_WAIVE}"),
            );
        }
        if self.options.is_stream() && (self.is_restricted() || self.options.snippets.server != Default::default()) {
            let why = "tcp and ssh can have no address list, password or login here: write a Tunnel with spec.access";
            self.close(unsupported, why);
        }

        let ignored = classified.keys(&[Class::Ignored]).join(", ");
        if !ignored.is_empty() {
            let message = format!("these annotations have no effect here: {ignored}");
            self.faults.push(Fault::new(Scope::Note, Reason::AnnotationIgnored.as_str(), message));
        }
        self.faults.extend(self.options.common.warning());
        self.faults.extend(self.options.errors.as_faults());
        self.faults.extend(self.options.notes.iter().cloned());
    }

    /// Returns the hosts of the rules that can be served.
    fn read_spec(&mut self, spec: &IngressSpec) -> Vec<Option<Hostname>> {
        let tls = spec.tls.iter().flatten();
        self.tls_hosts = tls.clone().flat_map(|tls| tls.hosts.iter().flatten()).flat_map(|it| it.parse()).collect();
        if tls.clone().any(|tls| tls.secret_name.is_some()) {
            let message = "the Secret of spec.tls has no effect: Cloudflare serves HTTPS with its own certificate";
            self.faults.push(Fault::new(Scope::Note, "TlsSecretIgnored", format!("{message}. {NO_HSTS}")));
        } else if tls.clone().next().is_some() {
            self.faults.push(Fault::new(Scope::Note, "HstsNotSent", NO_HSTS));
        }

        let mut hosts: Vec<Option<Hostname>> = Vec::new();
        for rule in spec.rules.iter().flatten() {
            hosts.extend(self.read_rule(rule, spec.default_backend.is_some()));
        }
        if spec.rules.as_ref().is_none_or(Vec::is_empty) {
            hosts.push(None);
        }
        hosts.sort();
        hosts.dedup();
        if tls.into_iter().any(|tls| tls.hosts.as_ref().is_none_or(Vec::is_empty)) {
            self.tls_hosts.extend(hosts.iter().flatten().cloned());
        }
        for host in &hosts {
            if let Some(backend) = &spec.default_backend {
                self.add_default(host, backend);
            }
        }
        for host in &hosts {
            self.add_redirects(host);
            self.add_snippet_answers(host);
        }
        hosts
    }

    /// Returns the rule's host, or None if the rule cannot be served.
    fn read_rule(&mut self, rule: &IngressRule, has_default: bool) -> Option<Option<Hostname>> {
        let host = match rule.host.as_deref().filter(|host| !host.is_empty()).map(str::parse::<Hostname>).transpose() {
            Ok(None) if self.options.is_stream() => Err("it has no host, and DNS needs a name".into()),
            parsed => parsed.map_err(|error| error.to_string()),
        };
        let host = host.map_err(|why| self.skip(format!("a rule is not served: {why}"))).ok()?;
        if rule.http.is_none() && !has_default {
            let shown = host.as_ref().map_or("", Hostname::as_str);
            self.skip(format!("the rule for {shown} is not served: it has no http.paths"));
            // Another Ingress's default backend would answer otherwise.
            self.paths.push(Path::closed(host.clone(), Reach::all_below_root()));
        }
        for path in rule.http.iter().flat_map(|http| &http.paths) {
            self.read_path(&host, path);
        }
        Some(host)
    }

    fn read_path(&mut self, host: &Option<Hostname>, rule: &HTTPIngressPath) {
        let written = rule.path.as_deref().filter(|path| !path.is_empty()).unwrap_or("/");
        let wanted = matcher::read(written, &rule.path_type, &self.options);
        let served = wanted.and_then(|wanted| Ok((wanted, service(&rule.backend)?))).inspect_err(|why| {
            let host = host.as_ref().map_or("", Hostname::as_str);
            let written = &written[..written.floor_char_boundary(MAX_SHOWN_BYTES)];
            self.skip(format!("a path is not served, since {why}: {host}{written}"));
        });
        let reach = Reach::of(rule, &self.options);
        self.paths.push(Path { host: host.clone(), written: written.into(), reach, served: served.ok() });
    }

    fn add_default(&mut self, host: &Option<Hostname>, backend: &IngressBackend) {
        let to = service(backend).map_err(|why| self.skip(format!("spec.defaultBackend is not served, since {why}")));
        let served = to.ok().map(|to| (Match { rank: Some(Rank::Last), ..Match::default() }, to));
        self.paths.push(Path { served, ..Path::closed(host.clone(), Reach::fallback()) });
    }

    fn add_redirects(&mut self, host: &Option<Hostname>) {
        if let Some(redirect) = self.options.app_root.clone() {
            let served =
                Some((Match { path: PathMatch::Exact("/".into()), ..Match::default() }, Target::Redirect(redirect)));
            self.paths.insert(0, Path { served, ..Path::closed(host.clone(), Reach::root()) });
        }
        let Some(host) = host.as_ref().filter(|_| self.options.redirects_www && !self.is_closed) else { return };
        let twin = host.as_str().strip_prefix("www.").map_or_else(|| format!("www.{host}"), Into::into);
        let url = Template(vec![
            Piece::Scheme,
            Piece::Text(format!("://{host}")),
            Piece::Path,
            Piece::QueryMark,
            Piece::Query,
        ]);
        let served = Some((Match::default(), Target::WwwRedirect(Filter::RedirectTo { status: 308, url })));
        self.paths.extend(twin.parse().map(|twin| Path { served, ..Path::closed(Some(twin), Reach::fallback()) }));
    }

    fn add_snippet_answers(&mut self, host: &Option<Hostname>) {
        let snippet = &self.options.snippets.server;
        let of_server = snippet.answer.iter().map(|answer| (Match::everything(), Reach::everything(), answer));
        let of_locations = snippet.locations.iter().map(|Location { path, answer }| {
            (matcher::of_location(path, answer.refuses_all()), Reach::of_location(path), answer)
        });
        self.paths.extend(of_server.chain(of_locations).map(|(wanted, reach, answer)| {
            let wanted = Match { is_restricted: answer.refuses_all(), ..wanted };
            Path { served: Some((wanted, Target::Answer(answer.clone()))), ..Path::closed(host.clone(), reach) }
        }));
    }

    fn close(&mut self, reason: &'static str, why: &str) {
        self.is_closed = true;
        self.faults.push(Fault::new(Scope::Route, reason, format!("not served, since {why}")));
    }

    fn skip(&mut self, message: String) {
        self.faults.push(Fault::new(Scope::Rule, "RuleNotSupported", message));
    }
}

impl Path {
    pub fn closed(host: Option<Hostname>, reach: Reach) -> Self {
        Self { host, written: String::new(), reach, served: None }
    }

    /// Whether a snippet keeps everyone from this path.
    pub fn is_denied(&self) -> bool {
        self.served.as_ref().is_some_and(|(wanted, _)| wanted.is_restricted)
    }

    /// The host and the path, for a message.
    pub fn address(&self) -> String {
        let is_default = self.served.as_ref().is_some_and(|(wanted, _)| wanted.rank == Some(Rank::Last));
        let place = format!("{}{}", self.host.as_ref().map_or("", Hostname::as_str), self.written);
        if is_default { format!("the default backend {place}").trim_end().into() } else { place }
    }
}

/// The API server has checked the names of the Service and the port, by rules as strict as the Tunnel's.
fn service(backend: &IngressBackend) -> Result<Target, String> {
    let target = backend.service.as_ref().and_then(|service| {
        let port = service.port.as_ref()?;
        let port = match port.name.clone().filter(|name| !name.is_empty()) {
            Some(name) => ServicePort::Name(name),
            None => ServicePort::Number(port.number?.try_into().ok().filter(|&number| number > 0)?),
        };
        Some(ServiceTarget { name: service.name.clone(), port: Some(port), scheme: None })
    });
    target.map(Target::Service).ok_or_else(|| "its backend is not a port of a Service".into())
}
