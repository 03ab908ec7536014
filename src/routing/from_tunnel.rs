//! Lowers a Tunnel's own routes and withheld paths. No I/O.

use std::collections::BTreeMap;

use kube::ResourceExt;

use super::model::{
    Backend, Fault, Key, Kind, Login, ObjectId, OnFailure, Parent, ParentRef, Route, Scope, StreamOptions, TlsOptions,
    Transport, Trust,
};
use crate::{
    annotations::Classified,
    controller::{Names, Settings},
    resource::{self, Hostname, Origin, PathType, Reason, Scheme, ServiceTarget, Tunnel, Withheld, WithheldType},
    table::{self, Filter, Match, PathMatch, Rank, Rule, path::canonical},
};

const CONNECT_SECONDS: u32 = 30;
const HANDSHAKE_SECONDS: u32 = 10;

pub fn parent(tunnel: &Tunnel) -> Parent {
    let login = tunnel.spec.access.as_ref().map(Login::of);
    Parent { login, ..Parent::implicit(ObjectId::new(Kind::Tunnel, Key::of(tunnel))) }
}

/// One route for each hostname of the Tunnel.
pub fn routes(tunnel: &Tunnel, names: &Names, settings: &Settings) -> Vec<Route> {
    let mut by_hostname: BTreeMap<Hostname, Vec<resource::Route>> = BTreeMap::new();
    for written in tunnel.spec.service_routes() {
        let hostname = written.own_hostname(&names.base).unwrap_or_else(|| names.default.clone());
        by_hostname.entry(hostname).or_default().push(written);
    }
    for withheld in &tunnel.spec.withheld {
        by_hostname.entry(withheld.hostname.clone()).or_default();
    }

    let annotations = Classified::new(tunnel.annotations(), &settings.ingress_harmless_annotations);
    let closure = annotations.tunnel_closure();
    let without_effect = [annotations.without_effect(), annotations.only_for_routes()].concat();
    let lower = |(hostname, written): (Hostname, Vec<resource::Route>)| {
        let mut route = at_hostname(tunnel, hostname, &written);
        if !without_effect.is_empty() {
            let message = format!("these annotations have no effect here: {}", without_effect.join(", "));
            route.faults.push(Fault::new(Scope::Note, Reason::AnnotationIgnored.as_str(), message));
        }
        let Some(message) = &closure else { return route };
        route.closed(Fault::new(Scope::Route, Reason::RestrictionNotSupported.as_str(), message))
    };
    by_hostname.into_iter().map(lower).collect()
}

fn at_hostname(tunnel: &Tunnel, hostname: Hostname, written: &[resource::Route]) -> Route {
    let source = ObjectId::new(Kind::Tunnel, Key::of(tunnel));
    let mut route = Route {
        name: format!("tunnel/{}", source.key.name).into(),
        source,
        generation: tunnel.metadata.generation.unwrap_or_default(),
        parents: vec![ParentRef::default()],
        hostnames: vec![hostname.clone()],
        is_closed: written.is_empty(),
        ..Route::default()
    };
    let conflict = |message: String| Fault::new(Scope::Rule, Reason::RouteConflict.as_str(), message);

    let whole = written.iter().find(|it| it.path.is_none());
    if let Some((stream, service)) =
        whole.filter(|it| it.scheme().is_stream()).and_then(|it| Some((it, it.service.as_ref()?)))
    {
        let options = stream.origin.as_ref().map(Into::into).unwrap_or_default();
        route.stream = Some(StreamOptions { scheme: stream.scheme(), options }.into());
        route.backends.push(Backend { uses_service_address: true, ..backend(tunnel, service, &Origin::default()) });
        if written.len() > 1 {
            route.faults.push(conflict(format!("tcp and ssh take all of {hostname}: remove its other routes")));
        }
        return route;
    }

    let mut rules: Vec<Rule> = Vec::new();
    for (index, one) in written.iter().enumerate() {
        let path = resource::PathMatch::of(one);
        if written[..index].iter().any(|earlier| resource::PathMatch::of(earlier) == path) {
            let path = path.path;
            route
                .faults
                .push(conflict(format!("two routes match {hostname}{path}: the first is served, so remove the other")));
        } else {
            rules.push(rule(tunnel, one, &mut route.backends));
        }
    }
    let withheld = tunnel.spec.withheld.iter().filter(|it| it.hostname == hostname);
    let withheld: Vec<Match> = withheld.map(withheld_match).collect();
    if !withheld.is_empty() {
        rules.push(Rule::withholding(withheld));
    }
    Route { rules: rules.into(), ..route }
}

fn rule(tunnel: &Tunnel, written: &resource::Route, backends: &mut Vec<Backend>) -> Rule {
    let is_exact = written.path_type == Some(PathType::Exact);
    let wanted = ranked_match(written.path.as_deref().unwrap_or_default(), is_exact, false);
    let Some(service) = &written.service else {
        let status = written.status.unwrap_or(404);
        let matches = vec![Match { is_restricted: status >= 400, ..wanted }];
        return Rule { matches, filters: vec![Filter::Respond(status)], ..Rule::default() };
    };

    let origin = written.origin.clone().unwrap_or_default();
    let host = origin.host_header.clone().and_then(|text| text.try_into().ok());
    let rewrite = host.map(|host| Filter::Rewrite { host: Some(host), path: None });
    let buffer = (origin.disable_chunked_encoding == Some(true)).then_some(Filter::Buffer);
    backends.push(backend(tunnel, service, &origin));
    Rule {
        matches: vec![wanted],
        filters: rewrite.into_iter().chain(buffer).collect(),
        backends: vec![table::Backend { destination: backends.len() - 1, weight: 1, filters: Vec::new() }],
        ..Rule::default()
    }
}

fn backend(tunnel: &Tunnel, service: &ServiceTarget, origin: &Origin) -> Backend {
    let tls = (service.scheme == Some(Scheme::Https)).then(|| TlsOptions {
        server_name: origin.server_name.clone(),
        verifies: origin.no_tls_verify != Some(true),
        trust: origin.ca_secret.clone().map_or(Trust::System, Trust::Authority),
    });
    let connect_seconds = origin.connect_timeout_seconds.unwrap_or(CONNECT_SECONDS);
    let handshake_seconds = if tls.is_some() { origin.tls_timeout_seconds.unwrap_or(HANDSHAKE_SECONDS) } else { 0 };
    Backend {
        service: Key::new(tunnel.namespace_name(), &service.name),
        port: service.port.clone(),
        transport: Transport::Fixed { is_http2: tls.is_some() && origin.http2 == Some(true), tls: tls.map(Box::new) },
        connect_timeout_ms: Some((connect_seconds + handshake_seconds) * 1000),
        idle_seconds: origin.keep_alive_timeout_seconds,
        idle_connections: origin.keep_alive_connections,
        on_failure: OnFailure::KeepLast,
        ..Backend::default()
    }
}

fn withheld_match(Withheld { path, path_type, .. }: &Withheld) -> Match {
    match path_type {
        WithheldType::StartsWith => {
            Match { path: PathMatch::StartsWith(canonical(path).into()), ..Match::everything() }
        }
        _ => ranked_match(path, *path_type == WithheldType::Exact, true),
    }
}

/// The longest path wins. Of two equally long paths, a withheld one wins, and then an exact one.
fn ranked_match(path: &str, is_exact: bool, is_withheld: bool) -> Match {
    let text: String = canonical(if is_exact { path } else { path.trim_end_matches('/') }).into();
    // A plain prefix ranks by its length, as the paths that other objects close do. A restricted match wins a tie.
    let rank = Rank::Length((text.len() + 1).try_into().unwrap_or(u16::MAX));
    Match {
        path: if is_exact { PathMatch::Exact(text) } else { PathMatch::Prefix(text) },
        rank: (is_exact || is_withheld).then_some(rank),
        is_restricted: is_withheld,
        ..Match::default()
    }
}
