//! Where cloudflared sends each of a Tunnel's hostnames: to the router, to a stream's Service, or to a local port.

use crate::{
    cloudflare::OriginRequest,
    controller::{
        Config,
        claims::Claims,
        messages::{HostnameSummary, RouteSummary, Stream},
    },
    resource::{Dns, Hostname, LocalTarget, Problem, RouterSpec, Scheme, Tunnel},
};

/// The address of what runs beside cloudflared, less the port.
pub const LOOPBACK: &str = "http://127.0.0.1:";

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub hostname: Hostname,
    /// All but the port, as in `tcp://db.shop.svc:`.
    pub address: String,
    /// None for a stream whose Service cannot be used.
    pub port: Option<u16>,
    pub options: OriginRequest,
    /// Whether the hostname's record is left to the user.
    pub has_manual_dns: bool,
    pub routes: HostnameSummary,
}

impl Endpoint {
    pub fn problem(&self) -> Option<&Problem> {
        self.routes.problem.as_ref()
    }
}

/// One for each claim, in the same order. A local tunnel has no `summary`.
pub fn endpoints(config: &Config, tunnel: &Tunnel, claims: &Claims, summary: &RouteSummary) -> Vec<Endpoint> {
    if let Some(local) = &tunnel.spec.local {
        return local_endpoints(tunnel, local, claims);
    }
    let manual = manual_hostnames(tunnel, claims);
    let endpoint = |hostname: &Hostname| {
        let routes = summary.hostnames.get(hostname).cloned().unwrap_or_default();
        let (address, port, options) = match &routes.stream {
            Some(Stream { scheme, host, port, options, .. }) => {
                (format!("{}://{host}:", scheme.as_str()), *port, options.clone())
            }
            None => (LOOPBACK.into(), Some(router_port(config, tunnel, hostname)), OriginRequest::default()),
        };
        let has_manual_dns = manual.contains(hostname);
        Endpoint { hostname: hostname.clone(), address, port, options, has_manual_dns, routes }
    };
    claims.hostnames.iter().map(|claim| endpoint(&claim.name)).collect()
}

/// Where a visitor finds the first route.
pub fn url(tunnel: &Tunnel, first: &Endpoint) -> String {
    let path = tunnel.spec.service_routes().next().and_then(|route| route.path).filter(|path| path != "/");
    let of_stream = first.routes.stream.as_ref().map(|stream| stream.scheme);
    let scheme = of_stream.or_else(|| tunnel.spec.local.as_ref()?.scheme).unwrap_or_default();
    scheme.url(&first.hostname, path.as_deref().unwrap_or_default())
}

/// The router checks a hostname's own login, and a Gateway's. A login of a whole Tunnel is left to cloudflared.
fn router_port(config: &Config, tunnel: &Tunnel, hostname: &Hostname) -> u16 {
    let has_own_login = tunnel.spec.routed(hostname).is_some_and(|entry| entry.access.is_some());
    let is_guarded =
        has_own_login || (tunnel.spec.belongs_to_gateway() && config.access_at(tunnel, hostname).is_some());
    if is_guarded { RouterSpec::GUARDED_PORT } else { RouterSpec::OPEN_PORT }
}

fn manual_hostnames(tunnel: &Tunnel, claims: &Claims) -> Vec<Hostname> {
    let entries = tunnel.spec.router_hostnames().filter(|entry| entry.dns == Some(Dns::Manual));
    let routes = tunnel.spec.service_routes().filter(|route| route.dns == Some(Dns::Manual));
    let of_routes = routes.map(|route| route.own_hostname(&claims.base).unwrap_or_else(|| claims.default.clone()));
    entries.map(|entry| entry.name.clone()).chain(of_routes).collect()
}

fn local_endpoints(tunnel: &Tunnel, local: &LocalTarget, claims: &Claims) -> Vec<Endpoint> {
    let endpoint = |hostname: &Hostname, scheme: Option<Scheme>, host: &str, port: u16| Endpoint {
        hostname: hostname.clone(),
        address: format!("{}://{host}:", scheme.unwrap_or_default().as_str()),
        port: Some(port),
        options: tunnel.spec.origin.as_ref().map(OriginRequest::from).unwrap_or_default(),
        has_manual_dns: false,
        routes: HostnameSummary { is_served: true, ..HostnameSummary::default() },
    };
    // An app may listen on IPv6 only. The proxy's address is known, and no one else's.
    let (host, port) = local.proxy_port.map_or(("localhost", local.port), |port| ("127.0.0.1", port));
    let mut all = vec![endpoint(&claims.default, local.scheme, host, port)];
    for more in &local.more {
        let name = more.name(&claims.base).filter(|name| all.iter().all(|earlier| earlier.hostname != *name));
        all.extend(name.map(|name| endpoint(&name, more.scheme, "127.0.0.1", more.proxy_port)));
    }
    all
}
