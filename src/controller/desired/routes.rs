//! A Tunnel's routes, with their hostnames worked out and their Services looked up.

use super::{
    backend::{self, Pem, ServiceFacts},
    paths,
    rules::FIXED_STATUS,
};
use crate::{
    cloudflare::OriginRequest,
    controller::Settings,
    resource::{
        CaSecret, Dns, Hostname, Origin, PathMatch, Problem, Reason, RouterHostname, RouterSpec, Scheme, Tunnel,
    },
};

/// The address of what runs beside cloudflared, less the port.
pub const LOOPBACK: &str = "http://127.0.0.1:";

#[derive(Clone, Debug)]
pub struct DesiredRoute {
    pub hostname: Hostname,
    pub path: PathMatch,
    /// The path as a rule has it.
    pub pattern: String,
    /// All but the port, as in `http://web.shop.svc:`. A fixed status has the same form.
    pub address: String,
    pub port: Result<i32, Problem>,
    pub authority: Option<Result<Pem, Problem>>,
    pub origin: OriginRequest,
    /// Set if an earlier route has the same hostname and path, and is served in its place.
    pub shadowed: Option<Problem>,
    /// Whether its hostname's record is left to the user.
    pub has_manual_dns: bool,
    /// Where a visitor finds it.
    pub url: String,
}

impl DesiredRoute {
    pub fn problem(&self) -> Option<&Problem> {
        let of_authority = self.authority.as_ref().and_then(|authority| authority.as_ref().err());
        self.shadowed.as_ref().or(self.port.as_ref().err()).or(of_authority)
    }

    /// Whether the admin forbids its Service.
    pub fn is_forbidden(&self) -> bool {
        self.port.as_ref().is_err_and(|problem| problem.reason == Reason::ServiceNotAllowed)
    }
}

/// What routes are read against.
pub struct Lookup<'a> {
    pub settings: &'a Settings,
    pub base: &'a Hostname,
    /// The hostname of the routes that name none.
    pub default: &'a Hostname,
    pub service: &'a dyn Fn(&str) -> Option<&'a ServiceFacts>,
    pub authority: &'a dyn Fn(&CaSecret) -> Option<&'a Pem>,
}

/// In the order written.
pub fn resolve(tunnel: &Tunnel, lookup: &Lookup) -> Vec<DesiredRoute> {
    let mut routes: Vec<DesiredRoute> = local(tunnel, lookup);
    for RouterHostname { name, access, dns } in tunnel.spec.router_hostnames() {
        // The login of all an Ingress Tunnel's hostnames is cloudflared's to check, as for any Tunnel.
        let is_guarded = access.is_some() || (tunnel.spec.is_a_gateways() && lookup.settings.access(tunnel).is_some());
        let route = whole(name, LOOPBACK, if is_guarded { RouterSpec::GUARDED_PORT } else { RouterSpec::OPEN_PORT });
        routes.push(DesiredRoute { has_manual_dns: *dns == Some(Dns::Manual), ..route });
    }
    let direct = routes.len();
    for route in tunnel.spec.service_routes() {
        let hostname = route.own_hostname(lookup.base).unwrap_or_else(|| lookup.default.clone());
        let path = PathMatch::of(&route);
        let (address, port) = match &route.service {
            Some(service) => (
                format!("{}://{}.{}.svc:", route.scheme().as_str(), service.name, tunnel.namespace_name()),
                backend::port(lookup.settings, service, (lookup.service)(&service.name)),
            ),
            None => (FIXED_STATUS.into(), Ok(route.status.unwrap_or(404).into())),
        };
        let shadowed =
            routes[direct..].iter().any(|earlier| earlier.hostname == hostname && earlier.path == path).then(|| {
                let message =
                    format!("two routes match {hostname}{}: the first is served, so remove the other", path.path);
                Problem::new(Reason::RouteConflict, message)
            });
        let wanted = route.origin.as_ref().and_then(|origin| origin.ca_secret.as_ref());
        routes.push(DesiredRoute {
            pattern: paths::of_route(&path),
            address,
            port,
            has_manual_dns: route.dns == Some(Dns::Manual),
            authority: wanted.map(|wanted| (lookup.authority)(wanted).cloned().ok_or_else(|| Pem::missing(wanted))),
            origin: route.origin.as_ref().map(origin_request).unwrap_or_default(),
            url: route.scheme().url(&hostname, route.path.as_deref().filter(|&path| path != "/").unwrap_or_default()),
            hostname,
            path,
            shadowed,
        });
    }
    routes
}

fn local(tunnel: &Tunnel, lookup: &Lookup) -> Vec<DesiredRoute> {
    let Some(local) = &tunnel.spec.local else { return Vec::new() };
    let origin = tunnel.spec.origin.as_ref().map(origin_request).unwrap_or_default();
    let route = |hostname: &Hostname, scheme: Option<Scheme>, host: &str, port: u16| {
        let scheme = scheme.unwrap_or_default();
        let address = format!("{}://{host}:", scheme.as_str());
        DesiredRoute { origin: origin.clone(), url: scheme.url(hostname, ""), ..whole(hostname, &address, port) }
    };
    // An app may listen on IPv6 only. The proxy's address is known, and no one else's.
    let (host, port) = local.proxy_port.map_or(("localhost", local.port), |port| ("127.0.0.1", port));
    let mut routes = vec![route(lookup.default, local.scheme, host, port)];
    for more in &local.more {
        let name = more.name(lookup.base).filter(|name| routes.iter().all(|earlier| earlier.hostname != *name));
        routes.extend(name.map(|name| route(&name, more.scheme, "127.0.0.1", more.proxy_port)));
    }
    routes
}

/// Sends all of a hostname's requests to one port.
fn whole(hostname: &Hostname, address: &str, port: u16) -> DesiredRoute {
    DesiredRoute {
        hostname: hostname.clone(),
        path: PathMatch::default(),
        pattern: String::new(),
        address: address.into(),
        port: Ok(port.into()),
        authority: None,
        origin: OriginRequest::default(),
        shadowed: None,
        has_manual_dns: false,
        url: format!("https://{hostname}"),
    }
}

fn origin_request(origin: &Origin) -> OriginRequest {
    // Cloudflare may leave a false out when it echoes the rules, so none is sent.
    let flag = |value: Option<bool>| value.filter(|&set| set);
    OriginRequest {
        http_host_header: origin.host_header.clone(),
        connect_timeout: origin.connect_timeout_seconds,
        tls_timeout: origin.tls_timeout_seconds,
        keep_alive_timeout: origin.keep_alive_timeout_seconds,
        keep_alive_connections: origin.keep_alive_connections,
        origin_server_name: origin.server_name.clone(),
        no_tls_verify: flag(origin.no_tls_verify),
        http2_origin: flag(origin.http2),
        disable_chunked_encoding: flag(origin.disable_chunked_encoding),
        ..OriginRequest::default()
    }
}
