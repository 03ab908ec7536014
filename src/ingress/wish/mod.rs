//! What one Ingress asks for, by itself. No I/O.

mod matcher;
mod reach;

use k8s_openapi::api::networking::v1::{HTTPIngressPath, Ingress, IngressBackend, IngressRule};
use kube::ResourceExt;

pub use self::reach::Reach;
use super::{
    annotations::{self, Fate, Options, Sorted},
    warning::Warning,
};
use crate::{
    resource::{Connector, Hostname, ServicePort, ServiceTarget, annotation::IGNORE_ANNOTATIONS},
    sidecar,
    table::{Filter, Match, PathMatch, Piece, Rank, Template},
};

/// An Ingress of the class, read in both of the ways in which it may be served.
pub struct Reading {
    pub ingress: Ingress,
    pub wants_router: Option<bool>,
    pub connector: Option<Connector>,
    pub routed: Wish,
    /// As the first release read it.
    pub plain: Wish,
}

#[derive(Debug, Default)]
pub struct Wish {
    pub name: String,
    pub created_at: i64,
    pub is_routed: bool,
    pub options: Options,
    pub paths: Vec<Path>,
    /// Whether it has an annotation that may keep someone out, and cannot be enforced.
    pub is_withheld: bool,
    pub tls_hosts: Vec<Hostname>,
    /// The keys of the annotations that have an effect, and of those that are not known.
    pub served: Vec<String>,
    pub unknown: Vec<String>,
    pub warnings: Vec<Warning>,
}

#[derive(Clone, Debug)]
pub struct Path {
    /// None for all those of its namespace.
    pub host: Option<Hostname>,
    pub written: String,
    pub reach: Reach,
    /// None if it cannot be served.
    pub served: Option<(Match, Target)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Service(ServiceTarget),
    Redirect(Filter),
    /// To the same name with or without `www.`, unless an Ingress has this one.
    Twin(Filter),
}

impl Reading {
    /// `harmless` is the admin's list of annotations.
    pub fn new(mut ingress: Ingress, harmless: &[String]) -> Self {
        let [mut routed, mut plain] = [true, false].map(|is_routed| Wish::read(&ingress, harmless, is_routed));
        let (wants_router, connector) =
            (annotations::wants_router(ingress.annotations()), sidecar::connector(ingress.annotations()));
        for why in wants_router.as_ref().err().into_iter().chain(connector.as_ref().err()) {
            [&mut routed, &mut plain].into_iter().for_each(|wish| wish.warn_of_slip(why));
        }
        // Only its name and its status are needed from here on.
        (ingress.spec, ingress.metadata.annotations, ingress.metadata.managed_fields) = Default::default();
        Self { ingress, wants_router: wants_router.ok().flatten(), connector: connector.ok().flatten(), routed, plain }
    }
}

impl Wish {
    /// Whether some visitors must not reach its paths, by any Ingress's rule.
    pub fn is_restricted(&self) -> bool {
        self.is_withheld || self.options.has_guard() || self.options.login.is_some() || !self.options.faults.is_empty()
    }

    /// Those at which it has something to serve.
    pub fn hostnames(&self) -> impl Iterator<Item = &Hostname> {
        self.paths.iter().filter(|path| path.served.is_some() && !self.is_withheld).flat_map(|path| &path.host)
    }

    fn read(ingress: &Ingress, harmless: &[String], is_routed: bool) -> Self {
        let sorted = annotations::sort(ingress.annotations(), harmless, is_routed);
        let keys = |fate: Option<Fate>| sorted.get(&fate).into_iter().flatten().map(|&key| key.into()).collect();
        let mut wish = Self {
            name: ingress.name_any(),
            created_at: ingress.creation_timestamp().map_or(0, |time| time.0.as_second()),
            is_routed,
            served: keys(Some(Fate::Served)),
            unknown: keys(None),
            ..Self::default()
        };
        if is_routed {
            wish.options = annotations::read(ingress.annotations(), &sorted, &ingress.namespace().unwrap_or_default());
        }
        wish.judge(&sorted);
        let Some(spec) = &ingress.spec else { return wish };
        let tls = spec.tls.iter().flatten();
        wish.tls_hosts = tls.clone().flat_map(|tls| tls.hosts.iter().flatten()).flat_map(|it| it.parse()).collect();
        if tls.into_iter().any(|tls| tls.secret_name.is_some()) {
            wish.warn(
                "TlsSecretIgnored",
                "the Secret of spec.tls has no effect: Cloudflare serves HTTPS with its own certificate",
            );
        }
        let mut hosts: Vec<Option<Hostname>> = Vec::new();
        for rule in spec.rules.iter().flatten() {
            hosts.extend(wish.read_rule(rule, is_routed && spec.default_backend.is_some()));
        }
        hosts.extend(spec.rules.as_ref().is_none_or(Vec::is_empty).then_some(None));
        hosts.sort();
        hosts.dedup();
        match &spec.default_backend {
            Some(backend) if is_routed => hosts.iter().for_each(|host| wish.add_default(host, backend)),
            Some(_) => wish.warn("RuleNotSupported", "spec.defaultBackend is not served without the router"),
            None => {}
        }
        hosts.iter().for_each(|host| wish.add_redirects(host));
        if sorted.contains_key(&Some(Fate::HostWithheld)) {
            wish.paths = hosts.into_iter().map(|host| Path::closed(host, Reach::everything())).collect();
        }
        wish
    }

    fn judge(&mut self, sorted: &Sorted) {
        let list = |fates: &[Option<Fate>]| {
            let keys: Vec<&str> = fates.iter().filter_map(|fate| sorted.get(fate)).flatten().copied().collect();
            (!keys.is_empty()).then(|| keys.join(", "))
        };
        let waive = format!("If it keeps no one out, name it in the annotation {IGNORE_ANNOTATIONS}");
        if let Some(keys) = list(&[Some(Fate::HostWithheld), Some(Fate::Withheld)]) {
            self.withhold(
                "RestrictionNotSupported",
                format!("it would be open to everyone without the effect of {keys}. {waive}"),
            );
        }
        if let Some(keys) = list(&[None]) {
            self.withhold("AnnotationUnknown", format!("what is not known may be a restriction: {keys}. {waive}"));
        }
        if self.options.is_stream() && self.is_restricted() {
            let why = "tcp and ssh can have no address list, password or login here: write a Tunnel with spec.access";
            self.withhold("RestrictionNotSupported", why.into());
        }
        if let Some(keys) = list(&[Some(Fate::Ignored)]) {
            self.warn("AnnotationIgnored", format!("these annotations have no effect here: {keys}"));
        }
        let closed = self.options.faults.iter().map(|why| format!("not served until this is mended: {why}"));
        self.warnings.extend(closed.map(|note| Warning::new("InvalidAnnotation", note)));
        std::mem::take(&mut self.options.slips).iter().for_each(|why| self.warn_of_slip(why));
    }

    /// Returns its host, if that can be served.
    fn read_rule(&mut self, rule: &IngressRule, has_default: bool) -> Option<Option<Hostname>> {
        let host = match rule.host.as_deref().filter(|host| !host.is_empty()).map(str::parse::<Hostname>).transpose() {
            Ok(None) if !self.is_routed || self.options.is_stream() => {
                Err("it has no host, and DNS needs a name".into())
            }
            parsed => parsed.map_err(|error| error.to_string()),
        };
        let host = host.map_err(|why| self.warn("RuleNotSupported", format!("a rule is not served: {why}"))).ok()?;
        let shown = host.as_ref().map_or("", Hostname::as_str);
        if !self.is_routed && host.as_ref().is_some_and(Hostname::is_wildcard) {
            self.warn("WildcardWidened", format!("{shown} matches names of any depth here, not one label only"));
        }
        if rule.http.is_none() && !has_default {
            self.warn("RuleNotSupported", format!("the rule for {shown} is not served: it has no http.paths"));
            // A default backend would answer.
            self.paths.push(Path::closed(host.clone(), Reach::all_below_root()));
        }
        rule.http.iter().flat_map(|http| &http.paths).for_each(|path| self.read_path(&host, path));
        Some(host)
    }

    fn read_path(&mut self, host: &Option<Hostname>, rule: &HTTPIngressPath) {
        let written = rule.path.as_deref().filter(|path| !path.is_empty()).unwrap_or("/");
        let wanted = matcher::read(written, &rule.path_type, self.is_routed.then_some(&self.options));
        let served = wanted.and_then(|wanted| Ok((wanted, service(&rule.backend)?))).inspect_err(|why| {
            let host = host.as_ref().map_or("", Hostname::as_str);
            self.warnings
                .push(Warning::new("RuleNotSupported", format!("a path is not served, since {why}: {host}{written}")));
        });
        let reach = Reach::of(rule, self.is_routed.then_some(&self.options));
        self.paths.push(Path { host: host.clone(), written: written.into(), reach, served: served.ok() });
    }

    fn add_default(&mut self, host: &Option<Hostname>, backend: &IngressBackend) {
        let to = service(backend)
            .map_err(|why| self.warn("RuleNotSupported", format!("spec.defaultBackend is not served, since {why}")));
        let served = to.ok().map(|to| (Match { rank: Some(Rank::Last), ..Match::default() }, to));
        self.paths.push(Path { served, ..Path::closed(host.clone(), Reach::what_is_left()) });
    }

    fn add_redirects(&mut self, host: &Option<Hostname>) {
        if let Some(redirect) = self.options.app_root.clone() {
            let served =
                Some((Match { path: PathMatch::Exact("/".into()), ..Match::default() }, Target::Redirect(redirect)));
            self.paths.insert(0, Path { served, ..Path::closed(host.clone(), Reach::root()) });
        }
        let Some(host) = host.as_ref().filter(|_| self.options.redirects_www && !self.is_withheld) else { return };
        let twin = host.as_str().strip_prefix("www.").map_or_else(|| format!("www.{host}"), Into::into);
        let url = Template(vec![
            Piece::Scheme,
            Piece::Text(format!("://{host}")),
            Piece::Path,
            Piece::QueryMark,
            Piece::Query,
        ]);
        let served = Some((Match::default(), Target::Twin(Filter::RedirectTo { status: 308, url })));
        self.paths.extend(twin.parse().map(|twin| Path { served, ..Path::closed(Some(twin), Reach::what_is_left()) }));
    }

    fn withhold(&mut self, reason: &str, why: String) {
        self.is_withheld = true;
        self.warn(reason, format!("not served, since {why}"));
    }

    fn warn_of_slip(&mut self, why: &str) {
        self.warn("InvalidAnnotation", format!("served without {why}"));
    }

    fn warn(&mut self, reason: &str, note: impl Into<String>) {
        self.warnings.push(Warning::new(reason, note));
    }
}

impl Path {
    pub fn closed(host: Option<Hostname>, reach: Reach) -> Self {
        Self { host, written: String::new(), reach, served: None }
    }

    /// For an Event.
    pub fn address(&self) -> String {
        let is_default = self.served.as_ref().is_some_and(|(wanted, _)| wanted.rank == Some(Rank::Last));
        let place = format!("{}{}", self.host.as_ref().map_or("", Hostname::as_str), self.written);
        if is_default { format!("the default backend {place}").trim_end().into() } else { place }
    }
}

/// The API server has checked both names, by rules as strict as the Tunnel's.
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
