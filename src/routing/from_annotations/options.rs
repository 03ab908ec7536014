//! What the common annotations ask of each rule of a route, and the filters that carry it out.

use http::header::AUTHORIZATION;

use super::{
    forward_auth::{self, AuthOptions},
    guard, rate_limit,
    reader::Reader,
    responses::{self, ErrorOptions},
    url::Place,
};
use crate::{
    net::visitor,
    routing::model::{Backend, Fault, HeaderSource, Key, OnFailure, PasswordSource, Purpose, Scope, Transport},
    table::{ErrorPages, Filter, ForwardAuth, Guard, HeaderChanges, HeaderEdit, Name, RateLimit, Relocation, Template},
};

#[derive(Debug, Default, PartialEq)]
pub struct RouteOptions {
    /// The address lists. The translator adds the passwords from `passwords`.
    pub guard: Guard,
    pub passwords: Option<PasswordSource>,
    pub auth: Option<AuthOptions>,
    rate_limit: Option<RateLimit>,
    relocation: Option<Relocation>,
    errors: Option<ErrorOptions>,
}

/// What the filters need to know of the route that they are made for.
pub trait RuleContext {
    fn route(&self) -> &Key;
    /// Returns the backend's index among the route's backends.
    fn add_backend(&mut self, backend: Backend) -> usize;
    /// The backend that serves a path at the route's own host. Err says why there is none.
    fn backend_at(&self, path: &str) -> Result<Backend, String>;
    /// Whether a name is that of the route's own host.
    fn is_own_host(&self, name: &str) -> bool;
}

impl RouteOptions {
    pub fn read(reader: &mut Reader) -> Self {
        Self {
            guard: guard::address_lists(reader),
            passwords: guard::passwords(reader),
            auth: forward_auth::read(reader),
            rate_limit: rate_limit::read(reader),
            relocation: responses::relocation(reader),
            errors: responses::error_pages(reader),
        }
    }

    pub fn has_guard(&self) -> bool {
        self.passwords.is_some() || !self.guard.allowed.is_empty() || !self.guard.denied.is_empty()
    }

    /// Whether some visitors are kept out.
    pub fn is_restricted(&self) -> bool {
        self.has_guard() || self.auth.is_some()
    }

    pub fn restricts_as(&self, other: &Self) -> bool {
        (&self.guard, &self.passwords, &self.auth) == (&other.guard, &other.passwords, &other.auth)
    }

    pub fn warning(&self) -> Option<Fault> {
        let warning = visitor::warning_about(&self.guard.allowed, &self.guard.denied)?;
        Some(Fault::new(Scope::Note, "AddressListIncomplete", warning))
    }

    pub fn header_source(&self) -> Option<HeaderSource> {
        self.auth.as_ref()?.config_map.clone().map(HeaderSource::ForAuth)
    }

    /// The filters that decide whether a visitor may pass. The limit comes first, so that it counts wrong passwords
    /// too.
    pub fn admission_filters(&self, context: &mut impl RuleContext) -> Vec<Filter> {
        let admits_alone = self.passwords.is_some() || !self.guard.allowed.is_empty();
        let yields_to_guard = self.auth.is_some() && self.guard.takes_either && admits_alone;
        let mut filters = Vec::from_iter(self.rate_limit.clone().map(|limit| Filter::RateLimit(limit.into())));
        if self.has_guard() && !yields_to_guard {
            filters.push(Filter::Guard);
        }
        filters.extend(self.auth.as_ref().map(|auth| auth_filter(auth, yields_to_guard, context)));

        let authorization = Name(AUTHORIZATION);
        let is_replaced = self.auth.as_ref().is_some_and(|auth| auth.returned.contains(&authorization));
        if self.passwords.is_some() && !is_replaced {
            filters.push(Filter::RequestHeaders(HeaderChanges { remove: vec![authorization], ..Default::default() }));
        }
        filters
    }

    /// The filters for the responses of `backend`.
    pub fn response_filters(&self, backend: &Backend, context: &mut impl RuleContext) -> Vec<Filter> {
        let relocation = self.relocation.clone().map(|relocation| Filter::Relocate(relocation.into()));
        let pages = self.errors.as_ref().map(|errors| error_filter(errors, backend, context));
        relocation.into_iter().chain(pages).collect()
    }
}

fn auth_filter(auth: &AuthOptions, yields_to_guard: bool, context: &mut impl RuleContext) -> Filter {
    let service = match &auth.url.place {
        Place::Backend(backend) if !(backend.is_external() && context.is_own_host(&backend.host())) => {
            (**backend).clone()
        }
        _ => context.backend_at(auth.url.fixed_path()).unwrap_or_else(|why| {
            let fault = Fault::new(Scope::Backend, "AuthServiceNotFound", format!("not served, since auth-url {why}"));
            Backend { fault: Some(fault.into()), ..Backend::default() }
        }),
    };
    let service = Backend { purpose: Purpose::Authentication, on_failure: OnFailure::Withhold, ..service };
    Filter::ForwardAuth(Box::new(ForwardAuth {
        destination: context.add_backend(service),
        protocol: auth.protocol.clone(),
        target: auth.url.target.clone(),
        edits: auth.edits.clone(),
        returned: auth.returned.clone(),
        yields_to_guard,
    }))
}

fn error_filter(errors: &ErrorOptions, backend: &Backend, context: &mut impl RuleContext) -> Filter {
    let route = context.route().clone();
    let destination = context.add_backend(Backend {
        service: Key::new(&route.namespace, &errors.service),
        transport: Transport::Fixed { tls: None, is_http2: false },
        purpose: Purpose::ErrorPages,
        on_failure: OnFailure::GoWithout,
        ..Backend::default()
    });
    let service_port = backend.port.as_ref().map(ToString::to_string).unwrap_or_default();
    let labels = [
        ("x-namespace", &*route.namespace),
        ("x-ingress-name", &route.name),
        ("x-service-name", &backend.service.name),
        ("x-service-port", &service_port),
    ];
    Filter::ErrorPages(Box::new(ErrorPages {
        destination,
        statuses: errors.statuses.clone(),
        spares_backend: errors.spares_backend,
        edits: labels.map(|(name, text)| HeaderEdit::set(name, Template::text(text))).into(),
    }))
}
