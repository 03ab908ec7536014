//! The routes that cloudflared serves with no router: those of older Ingresses, and tcp and ssh.
//!
//! Whatever the Tunnel's schema would refuse is left out here, or it would block every other route.

use std::collections::{BTreeMap, BTreeSet};

use super::{inputs::Inputs, room::Room, shares::Shares, withhold};
use crate::{
    ingress::{
        annotations::Protocol,
        warning::Warning,
        wish::{Path, Target, Wish},
    },
    resource::{
        Dns, Hostname, Origin, PathMatch, PathType, Route, Scheme, ServiceTarget, TunnelSpec, Withheld, WithheldType,
    },
    table,
};

type Place = (Option<Hostname>, String, bool);

/// `routed` are the hostnames that a router is to serve, and `own` those of them for the Tunnel's.
pub fn compile(
    inputs: &Inputs,
    wishes: &[&Wish],
    (routed, own): (&BTreeSet<&Hostname>, &BTreeSet<&Hostname>),
    shares: &mut Shares,
) -> (Vec<Route>, Vec<Withheld>) {
    let stored = inputs.tunnel.map_or(&[][..], |tunnel| &tunnel.spec.routes);
    let has_gone = |name: &Hostname| routed.contains(name) && (!own.contains(name) || inputs.has_moved(name));
    let restricted = wishes.iter().filter(|wish| wish.is_restricted() && wish.options.canary.is_none());
    let withheld: BTreeSet<Withheld> =
        restricted.flat_map(|wish| withhold::of_wish(wish)).filter(|it| !has_gone(&it.hostname)).collect();
    let in_http: BTreeSet<&Hostname> =
        wishes.iter().filter(|it| !it.options.is_stream()).flat_map(|it| it.hostnames()).collect();

    let mut asked: Vec<(&Wish, Vec<Route>)> = Vec::new();
    for (reading, &wish) in inputs.readings.iter().zip(wishes).filter(|(_, wish)| !wish.is_withheld) {
        let mut routes: Vec<Route> = match wish.options.is_stream() {
            true => wish.paths.iter().filter_map(|path| stream(wish, path)).collect(),
            false => reading.plain.paths.iter().filter_map(plain).collect(),
        };
        routes.retain(|route| {
            let Some(name) = &route.hostname else { return false };
            if wish.options.is_stream() && in_http.contains(name) {
                let note = format!("{name} is not served, since tcp and ssh need a hostname that no other Ingress has");
                shares.warn(&wish.name, Warning::new("RouteConflict", note));
                return false;
            }
            // What is on its way to the router is served as it was until it gets there.
            let is_moving = wish.is_routed && !wish.options.is_stream();
            !has_gone(name) && (!is_moving || (own.contains(name) && stored.contains(route)))
        });
        asked.push((wish, routes));
    }

    let wanted: BTreeSet<Place> = asked.iter().flat_map(|(_, routes)| routes).map(place).collect();
    let mut room =
        Room::new(stored.iter().map(place).filter(|it| wanted.contains(it)).collect(), TunnelSpec::MAX_ROUTES);
    // The index of each place's route, and the Ingress that it came from.
    let (mut all, mut taken): (Vec<Route>, BTreeMap<Place, (usize, &str)>) = Default::default();
    for (wish, mut routes) in asked {
        if let Err(warning) = room.take(routes.iter().map(place)) {
            shares.warn_first(&wish.name, warning);
            routes.retain(|route| stored.contains(route));
        }
        for route in routes {
            let (index, first) = *taken.entry(place(&route)).or_insert((all.len(), &wish.name));
            all.extend((index == all.len()).then(|| route.clone()));
            let mut conflict = |note: String| shares.warn(&wish.name, Warning::new("RouteConflict", note));
            if !wish.is_routed && withheld.iter().any(|withheld| closes(withheld, &route)) {
                conflict(format!("{} is not served, since another Ingress restricts it", address(&route)));
            }
            match all[index].service == route.service {
                true => route.hostname.iter().for_each(|name| shares.serve_directly(&wish.name, name)),
                false => conflict(format!("{} is taken by Ingress {first}, which came first", address(&route))),
            }
        }
    }
    let withheld = withhold::fit(withheld, &all);
    (all, withheld)
}

fn plain(path: &Path) -> Option<Route> {
    let Some((wanted, Target::Service(service))) = &path.served else { return None };
    Some(Route {
        hostname: path.host.clone(),
        path: Some(path.written.clone()),
        path_type: Some(if matches!(wanted.path, table::PathMatch::Exact(_)) {
            PathType::Exact
        } else {
            PathType::Prefix
        }),
        service: Some(service.clone()),
        ..Route::default()
    })
}

/// Its path is only there because an Ingress must have one.
fn stream(Wish { options, .. }: &Wish, path: &Path) -> Option<Route> {
    let Some((_, Target::Service(service))) = &path.served else { return None };
    let scheme = Some(if options.protocol == Some(Protocol::Ssh) { Scheme::Ssh } else { Scheme::Tcp });
    let seconds = options.connect_timeout_ms.map(|ms| ms.div_ceil(1000).min(3600));
    Some(Route {
        hostname: path.host.clone(),
        service: Some(ServiceTarget { scheme, ..service.clone() }),
        dns: options.has_manual_dns.then_some(Dns::Manual),
        origin: seconds.map(|_| Origin { connect_timeout_seconds: seconds, ..Origin::default() }),
        ..Route::default()
    })
}

fn place(route: &Route) -> Place {
    let PathMatch { path, kind } = PathMatch::of(route);
    (route.hostname.clone(), path, kind == PathType::Exact)
}

/// Whether nothing is left of a route.
fn closes(withheld: &Withheld, route: &Route) -> bool {
    let own = PathMatch::of(route);
    route.hostname.as_ref() == Some(&withheld.hostname)
        && match withheld.path_type {
            WithheldType::Prefix => PathMatch::new(&withheld.path, PathType::Prefix).path == own.path,
            WithheldType::Exact => PathMatch::new(&withheld.path, PathType::Exact) == own,
            WithheldType::StartsWith => format!("{}/", own.path).starts_with(&withheld.path),
        }
}

fn address(route: &Route) -> String {
    let hostname = route.hostname.as_ref().map(Hostname::as_str).unwrap_or_default();
    format!("{hostname}{}", route.path.as_deref().unwrap_or_default())
}
