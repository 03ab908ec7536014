//! Turns cloudflared's rules into routes, hostname by hostname.
//!
//! cloudflared takes the first rule that matches, and a Tunnel the most specific route. Each hostname
//! therefore gets only the rules that its requests can reach.

use super::{
    config::{Config, Rule},
    origin, path,
    service::{self, Destination},
};
use crate::resource::{Hostname, Origin, PathMatch, PathType, Route, Scheme, TunnelSpec};

/// What a Tunnel answers where no route matches.
const NOT_FOUND: u16 = 404;

/// The routes of one hostname.
pub struct HostRoutes {
    /// The namespace of the routes' Services. None leaves the choice to kubectl.
    pub namespace: Option<String>,
    pub routes: Vec<Route>,
}

/// The routes of each hostname that can be imported, in the order written. Warnings go to `notes`.
pub fn by_hostname(
    config: &Config,
    cloudflared_namespace: Option<&String>,
    notes: &mut Vec<String>,
) -> Vec<HostRoutes> {
    let mut seen: Vec<&str> = Vec::new();
    let mut hosts: Vec<HostRoutes> = Vec::new();
    for Rule { hostname, number, service, path, .. } in &config.rules {
        if hostname.is_empty() && !(path.is_empty() && service.starts_with("http_status:")) {
            notes
                .push(format!("rule {number} has no hostname, so it is imported only for those that other rules name"));
        }
        if hostname.is_empty() || seen.contains(&hostname.as_str()) {
            continue;
        }
        seen.push(hostname);
        let mut host_notes = Vec::new();
        let name = hostname.parse::<Hostname>().map_err(|error| error.to_string());
        match name.and_then(|name| host_routes(config, hostname, &name, cloudflared_namespace, &mut host_notes)) {
            Ok(host) => {
                notes.extend(host_notes.into_iter().map(|note| format!("{hostname}: {note}")));
                hosts.push(host);
            }
            Err(why) => notes.push(format!("{hostname} is left out: {why}")),
        }
    }
    // A hostname that only answers a status can go in any Tunnel.
    let service_namespace = hosts.iter().find(|host| has_service(host)).map(|host| host.namespace.clone());
    for host in hosts.iter_mut().filter(|host| !has_service(host)) {
        host.namespace = service_namespace.clone().unwrap_or(cloudflared_namespace.cloned());
    }
    hosts
}

fn has_service(host: &HostRoutes) -> bool {
    host.routes.iter().any(|route| route.service.is_some())
}

/// `written` is the hostname as the rules spell it, and `name` is its parsed form. An error says why
/// the hostname cannot be imported.
fn host_routes(
    config: &Config,
    written: &str,
    name: &Hostname,
    cloudflared_namespace: Option<&String>,
    notes: &mut Vec<String>,
) -> Result<HostRoutes, String> {
    let applies = |rule: &&Rule| {
        rule.hostname.is_empty() || rule.hostname == written || Hostname::verbatim(&rule.hostname).covers(name)
    };
    let mut host = HostRoutes { namespace: None, routes: Vec::new() };
    for rule in config.rules.iter().filter(applies) {
        let number = rule.number;
        let path = path::translate(&rule.path);
        let matched = path.as_ref().map(|translation| translation.path.clone()).unwrap_or_default();
        if host.routes.iter().any(|earlier| covers(&PathMatch::of(earlier), &matched)) {
            if rule.hostname == written {
                notes.push(format!("rule {number} is left out, since an earlier one takes its requests"));
            }
            continue;
        }
        let in_rule = |why: String| format!("rule {number}: {why}");
        let path =
            path.ok_or_else(|| in_rule(format!("the path {} is a pattern, and a route takes a prefix", rule.path)))?;
        let (route, namespace) = route(rule, name, &path, notes).map_err(in_rule)?;
        if route.service.is_some() {
            let namespace = namespace.or(cloudflared_namespace.cloned());
            if has_service(&host) && host.namespace != namespace {
                let remedy = if cloudflared_namespace.is_none() {
                    "; if they are not, say with -n where cloudflared runs"
                } else {
                    ""
                };
                return Err(format!("its Services are in several namespaces, and a hostname has one Tunnel{remedy}"));
            }
            host.namespace = namespace;
        }
        host.routes.push(route);
    }
    // A final 404 is the Tunnel's default, and can go. It stays if a wildcard's route would take its requests.
    let has_wildcard =
        config.rules.iter().filter(applies).any(|rule| rule.hostname.starts_with('*') && rule.hostname != written);
    if host.routes.len() > 1 && !has_wildcard {
        host.routes.pop_if(|last| last.path.is_none() && last.status == Some(NOT_FOUND));
    }
    let most = TunnelSpec::MAX_ROUTES;
    if host.routes.len() > most {
        Err(format!("it has more than the {most} routes that a Tunnel takes"))
    } else {
        Ok(host)
    }
}

/// The route for one rule, and the namespace of its Service if the rule names one.
fn route(
    rule: &Rule,
    name: &Hostname,
    path: &path::Translation,
    notes: &mut Vec<String>,
) -> Result<(Route, Option<String>), String> {
    let PathMatch { path: text, kind } = &path.path;
    let mut route = Route {
        hostname: Some(name.clone()),
        path: Some(text.clone()).filter(|text| !text.is_empty()),
        path_type: Some(*kind).filter(|kind| *kind == PathType::Exact),
        ..Route::default()
    };
    let (target, namespace, host) = match service::translate(&rule.service)? {
        Destination::Status(_) if !path.is_exact => {
            return Err(format!(
                "it refuses more than {text} and what is below it; if that is all it should, write ^{text}(/|$)"
            ));
        }
        Destination::Status(status) => return Ok((Route { status: Some(status), ..route }, None)),
        Destination::Service { target, namespace, host } => (target, namespace, host),
    };
    let mut origin = origin::translate(&rule.origin, notes)?;
    match target.scheme {
        Some(Scheme::Https) if origin.no_tls_verify.is_none() && !host.ends_with(".svc") => {
            origin.server_name.get_or_insert(host);
        }
        Some(Scheme::Tcp | Scheme::Ssh) if route.path.is_some() => return Err("tcp and ssh have no paths".into()),
        _ => {}
    }
    if !path.is_exact {
        let below = if *kind == PathType::Prefix { " and what is below it" } else { "" };
        notes.push(format!("the pattern {} became {text}{below}, and no longer matches within other paths", rule.path));
    }
    route.service = Some(target);
    route.origin = Some(origin).filter(|origin| *origin != Origin::default());
    Ok((route, namespace))
}

/// Whether every request for `later` matches `earlier`.
fn covers(earlier: &PathMatch, later: &PathMatch) -> bool {
    earlier == later || (earlier.kind == PathType::Prefix && PathMatch::is_within(&later.path, &earlier.path))
}
