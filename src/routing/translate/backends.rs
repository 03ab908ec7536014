//! Resolves a route's backends to Services, and closes or trims the rules whose backends do not resolve.

use std::sync::Arc;

use super::{
    inputs::Inputs,
    listeners,
    policies::{Policies, PolicyReport, PortPolicy},
};
use crate::{
    resource::{CaSecret, Reason, ServicePort, annotation},
    routing::model::{
        Backend, Fault, FileId, Key, Kind, OnFailure, Part, Pem, Port, Purpose, Route, Scope, TlsOptions, Transport,
        Trust,
    },
    table::{AltName, Destination, Filter, Rule, Tls},
    tls,
};

#[derive(Default)]
pub struct Resolved {
    pub rules: Arc<[Rule]>,
    pub destinations: Vec<Option<Destination>>,
    pub faults: Vec<Fault>,
    pub is_forbidden: bool,
    pub authorities: Vec<Pem>,
    pub policies: Vec<(Key, PolicyReport)>,
}

/// `is_used` is false for a route that is closed or not attached. Only its Services are checked then.
pub fn resolve(inputs: &Inputs, route: &Route, is_used: bool, policies: &mut Policies) -> Resolved {
    let mut resolver = Resolver { inputs, route, is_used, policies, resolved: Resolved::default() };
    let mut rules = route.rules.clone();
    for (index, backend) in route.backends.iter().enumerate() {
        let earlier_faults = resolver.resolved.faults.len();
        let outcome = resolver.destination(index, backend);
        resolver.resolved.destinations.push(outcome.clone().ok().flatten());
        let Err(fault) = outcome else { continue };

        let is_forbidden = fault.reason == Reason::ServiceNotAllowed.as_str();
        resolver.resolved.is_forbidden |= is_forbidden;
        let is_refused = is_forbidden || fault.reason == "RefNotPermitted";
        resolver.resolved.faults.insert(earlier_faults, fault);
        match backend.on_failure {
            // A restricted rule closes its hostname if the pods are late with this table.
            OnFailure::Fail if is_refused => rules_leading_to(&mut rules, index).for_each(restrict),
            OnFailure::Fail => {}
            OnFailure::Withhold | OnFailure::KeepLast => {
                rules_leading_to(&mut rules, index).for_each(|rule| withhold(rule, is_forbidden));
            }
            OnFailure::Skip => {
                // The backend is a canary's, and the canary's own Ingress reports the fault.
                resolver.resolved.faults.truncate(earlier_faults);
                rules_leading_to(&mut rules, index).for_each(|rule| skip(rule, index));
            }
            OnFailure::GoWithout => {
                let fault = &mut resolver.resolved.faults[earlier_faults];
                (fault.scope, fault.message) =
                    (Scope::Note, format!("served without a mirror or error pages: {}", fault.message));
            }
        }
    }
    Resolved { rules, ..resolver.resolved }
}

fn rules_leading_to(rules: &mut Arc<[Rule]>, destination: usize) -> impl Iterator<Item = &mut Rule> {
    Arc::make_mut(rules).iter_mut().filter(move |rule| leads_to(rule, destination))
}

fn leads_to(rule: &Rule, destination: usize) -> bool {
    rule.backends.iter().any(|backend| backend.destination == destination)
        || rule.forward_auths().any(|auth| auth.destination == destination)
}

/// The rule goes on matching its requests, or a broader rule would serve them.
fn withhold(rule: &mut Rule, is_restricted: bool) {
    rule.filters.retain(|filter| filter.forward_auth().is_none());
    rule.filters.push(Filter::Withhold);
    (rule.backends, rule.canary) = (Vec::new(), None);
    if is_restricted {
        restrict(rule);
    }
}

fn restrict(rule: &mut Rule) {
    rule.matches.iter_mut().for_each(|it| it.is_restricted = true);
}

fn skip(rule: &mut Rule, destination: usize) {
    rule.backends.retain(|backend| backend.destination != destination);
    rule.backends.iter_mut().for_each(|backend| backend.weight = 1);
    rule.canary = None;
}

struct Resolver<'a> {
    inputs: &'a Inputs<'a>,
    route: &'a Route,
    is_used: bool,
    policies: &'a mut Policies,
    resolved: Resolved,
}

impl<'a> Resolver<'a> {
    /// Ok(None) if the backend is not to be used, though the route is not at fault.
    fn destination(&mut self, index: usize, backend: &Backend) -> Result<Option<Destination>, Fault> {
        let key = &backend.service;
        let host: Arc<str> = backend.host().into();
        if let (Transport::External(_), Some(ServicePort::Number(port))) = (&backend.transport, &backend.port) {
            let tls = Some(Arc::new(Tls { server_name: host.to_string(), ..Tls::default() }));
            return Ok(self.is_used.then(|| Destination {
                host,
                port: *port,
                is_external: true,
                tls,
                ..Default::default()
            }));
        }
        let port = match self.port(backend) {
            Err(fault) if fault.reason != Reason::ServiceNotAllowed.as_str() => {
                let last = self.last(index, &host).ok_or_else(|| fault.clone())?;
                self.resolved.faults.push(fault);
                Port::of(last)
            }
            port => port?,
        };
        if !self.is_used {
            return Ok(None);
        }

        let (tls, is_http2) = match &backend.transport {
            Transport::Fixed { tls, is_http2 } => {
                (tls.as_ref().map(|options| self.secure(index, options, &host)).transpose()?, *is_http2)
            }
            Transport::External(_) => return Ok(None),
            Transport::ByPort(options) => {
                if port.suggests_tls() && !port.says_tls() {
                    let message = format!(
                        "Service {} is called over HTTPS, for its port's name or number, where ingress-nginx would \
                         use HTTP: set backend-protocol to choose",
                        key.name
                    );
                    self.resolved.faults.push(Fault::new(Scope::Note, "ProtocolGuessed", message));
                }
                (port.suggests_tls().then(|| self.secure(index, options, &host)).transpose()?, port.says_http2())
            }
            Transport::ByPolicy => match self.policies.for_port(self.inputs, key, &port, &mut self.resolved.policies) {
                PortPolicy::Invalid => return Ok(None),
                PortPolicy::Absent if port.says_tls() => {
                    let message = format!("Service {key} speaks TLS on that port: give it a BackendTLSPolicy");
                    return Err(Fault::new(Scope::Backend, "UnsupportedProtocol", message));
                }
                PortPolicy::Absent if port.suggests_tls() => {
                    // The port may lead to a pod without TLS all the same, so the requests are still sent.
                    let message = format!(
                        "that port of Service {key} looks like HTTPS, and gets plain HTTP: give the Service a \
                         BackendTLSPolicy, or the port the appProtocol http"
                    );
                    self.resolved.faults.push(Fault::new(Scope::Backend, "UnsupportedProtocol", message));
                    (None, false)
                }
                PortPolicy::Absent => (None, port.says_http2()),
                PortPolicy::Valid(tls) => {
                    let authority = tls.authority.as_ref().and_then(|key| self.policies.authority(key));
                    self.resolved.authorities.extend(authority.cloned());
                    (Some(tls), port.says_http2())
                }
            },
        };
        let Backend { connect_timeout_ms, idle_seconds, idle_connections, .. } = *backend;
        Ok(Some(Destination {
            host,
            port: port.dialled,
            port_name: port.endpoint_name,
            is_external: false,
            is_http2: is_http2 || backend.purpose == Purpose::Grpc,
            tls,
            connect_timeout_ms,
            idle_seconds,
            idle_connections,
        }))
    }

    fn port(&self, backend: &Backend) -> Result<Port, Fault> {
        let (inputs, source, key) = (self.inputs, &self.route.source, &backend.service);
        let fault = |reason: &'static str, message: String| Fault::new(Scope::Backend, reason, message);
        if let Some(fault) = &backend.fault {
            return Err((**fault).clone());
        }
        let is_for_login = source.kind == Kind::Tunnel
            && source.key.namespace == key.namespace
            && *key.name == *inputs.config.settings.login.service;
        if *key.namespace == *inputs.config.namespace && !is_for_login {
            let message = format!("Service {key} is in the operator's own namespace, of which nothing is served");
            return Err(fault(Reason::ServiceNotAllowed.as_str(), message));
        }
        let is_offered = || {
            let service = inputs.service(key).filter(|_| backend.purpose == Purpose::Authentication);
            service.is_some_and(|service| service.authenticates_for(&source.key.namespace))
        };
        if key.namespace != source.key.namespace && !inputs.permits(source, ("Service", key)) && !is_offered() {
            let (kind, namespace) = (source.kind.as_str(), &source.key.namespace);
            let mut message = format!("Service {key} needs a ReferenceGrant for kind {kind} in namespace {namespace}");
            if backend.purpose == Purpose::Authentication {
                message += &format!(", or the annotation {}: {namespace}", annotation::AUTH_FOR);
            }
            return Err(fault("RefNotPermitted", message));
        }
        let service = inputs.service(key).ok_or_else(|| {
            let place = if key.namespace == source.key.namespace { "this namespace" } else { &key.namespace };
            fault(Reason::ServiceNotFound.as_str(), format!("Service {} does not exist in {place}", key.name))
        })?;
        let port = service.port(backend, &inputs.config.settings);
        port.map_err(|problem| Fault::of_problem(Scope::Backend, problem))
    }

    /// The backend's destination in the last table, if the backend may keep it and still names the same Service.
    fn last(&self, index: usize, host: &Arc<str>) -> Option<&'a Destination> {
        let route = self.route;
        let rule = route.rules.iter().find(|rule| leads_to(rule, index))?;
        let mut routes = self.inputs.previous.table.routes.iter();
        let last = routes.find(|last| {
            let is_here = last.attachments.iter().any(|(_, name)| name.as_ref() == route.hostnames.first());
            route.backends[index].on_failure == OnFailure::KeepLast && last.name == route.name && is_here
        })?;
        let backend = last.rules.iter().find(|last| last.matches == rule.matches)?.backends.first()?;
        last.destinations.get(backend.destination)?.as_ref().filter(|destination| destination.host == *host)
    }

    fn secure(&mut self, index: usize, options: &TlsOptions, host: &Arc<str>) -> Result<Arc<Tls>, Fault> {
        let own_names = [host.to_string(), format!("{host}.cluster.local")].map(AltName::Hostname);
        let mut wanted = Tls {
            server_name: options.server_name.clone().unwrap_or_else(|| host.to_string()),
            alt_names: own_names.into_iter().filter(|_| options.verifies && options.server_name.is_none()).collect(),
            trusts_anyone: !options.verifies,
            ..Tls::default()
        };
        match &options.trust {
            Trust::System => {}
            Trust::Authority(secret) => wanted.authority = Some(self.authority_or_last(index, secret, host)?),
            Trust::Bundle(name) => {
                let lacks = |what: &str| {
                    Fault::new(Scope::Backend, "SecretNotFound", format!("not served until Secret {name} has {what}"))
                };
                wanted.identity = listeners::identity(self.inputs, self.route.namespace(), name);
                if wanted.identity.as_ref().is_some_and(|it| !tls::is_usable(it)) {
                    return Err(lacks("a certificate and its key under tls.crt and tls.key, in at most 32 KiB of PEM"));
                }
                if options.verifies || wanted.identity.is_none() {
                    let authority = self.authority(name, "ca.crt");
                    wanted.authority =
                        Some(authority.ok_or_else(|| lacks("PEM certificates under ca.crt, at most 256 KiB"))?);
                }
            }
        }
        Ok(wanted.into())
    }

    fn authority_or_last(&mut self, index: usize, secret: &CaSecret, host: &Arc<str>) -> Result<String, Fault> {
        let (name, entry) = (&secret.name, secret.key.as_deref().unwrap_or("ca.crt"));
        if let Some(authority) = self.authority(name, entry) {
            return Ok(authority);
        }
        let message = format!("expected PEM certificates, at most 256 KiB, under key {entry} of Secret {name}");
        let fault = Fault::new(Scope::Backend, Reason::CaNotFound.as_str(), message);
        let last = self.last(index, host).and_then(|last| last.tls.as_ref()?.authority.clone());
        let last = last.ok_or_else(|| fault.clone())?;
        self.resolved.faults.push(fault);
        Ok(last)
    }

    /// Reads a certificate authority from a Secret, and returns the authority's key in the table.
    fn authority(&mut self, secret: &str, entry: &str) -> Option<String> {
        let id = FileId::secret(self.route.namespace(), secret, Part::Authority(entry.into()));
        let files = self.inputs.file(id)?;
        let pem = files.authority.as_ref()?;
        if files.damaged_certificates > 0 {
            let message =
                format!("{} of the certificates in Secret {secret} cannot be read", files.damaged_certificates);
            self.resolved.faults.push(Fault::new(Scope::Note, "InvalidSecret", message));
        }
        self.resolved.authorities.push(pem.clone());
        Some(pem.key.clone())
    }
}
