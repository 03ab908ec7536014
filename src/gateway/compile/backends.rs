//! Where a route's backends lead.

use std::{collections::BTreeMap, sync::Arc};

use super::{inputs::Inputs, policies::Policies};
use crate::{
    controller::service_port,
    gateway::{
        api::Reference,
        status::{Condition, RESOLVED_REFS, Verdict},
    },
    resource::{Reason, ServicePort, ServiceTarget},
    sidecar::{Key, Port},
    table::Destination,
};

pub struct Backends<'a> {
    inputs: &'a Inputs<'a>,
    policies: Policies<'a>,
}

impl<'a> Backends<'a> {
    pub fn new(inputs: &'a Inputs<'a>) -> Self {
        Self { inputs, policies: Policies::new(inputs) }
    }

    /// None for a backend that is not to be used, though the route is not at fault.
    pub fn resolve(&mut self, route: &Key, to: &Reference, is_used: bool) -> Result<Option<Destination>, Condition> {
        let (key, fails) =
            (to.key(route), |reason: &'static str, why: String| Condition::fails(RESOLVED_REFS, reason, why));
        if !to.is("", "Service") {
            return Err(fails("InvalidKind", format!("a backend is a Service, and not a {}", to.kind_name())));
        }
        if !self.inputs.cache.permits(("HTTPRoute", route), ("Service", &key)) {
            let message =
                format!("Service {key} needs a ReferenceGrant for the HTTPRoutes of namespace {}", route.namespace);
            return Err(fails("RefNotPermitted", message));
        }
        let service =
            self.inputs.service(&key).ok_or_else(|| fails("BackendNotFound", format!("there is no Service {key}")))?;
        let target = ServiceTarget { name: key.name.to_string(), port: to.port.map(ServicePort::Number), scheme: None };
        let dialled = service_port(&self.inputs.config.settings, &target, Some(&service.facts)).map_err(|problem| {
            fails(
                if problem.reason == Reason::ServiceNotAllowed { "RefNotPermitted" } else { "BackendNotFound" },
                problem.message,
            )
        })?;
        if !is_used {
            return Ok(None);
        }

        let port = service.port(target.port.as_ref());
        let tls = match self.policies.for_port(&key, service, port.and_then(|port| port.name.as_deref())) {
            Some(None) => return Ok(None),
            None if port.is_some_and(Port::says_tls) => {
                return Err(fails(
                    "UnsupportedProtocol",
                    format!("Service {key} speaks TLS on that port: give it a BackendTLSPolicy"),
                ));
            }
            tls => tls.flatten(),
        };
        let (host, is_http2) =
            (format!("{}.{}.svc", key.name, key.namespace).into(), port.is_some_and(Port::says_http2));
        Ok(u16::try_from(dialled).ok().map(|port| Destination { host, port, is_http2, tls, connect_timeout_ms: None }))
    }

    /// What the policies are told, and the authorities that destinations name.
    pub fn finish(self) -> (BTreeMap<Key, Verdict>, BTreeMap<String, Arc<str>>) {
        self.policies.finish()
    }
}
