//! The paths that cloudflared's own rules keep closed.

use std::collections::BTreeSet;

use crate::{
    ingress::wish::Wish,
    resource::{Hostname, Route, TunnelSpec, Withheld, WithheldType},
};

pub fn of_wish(wish: &Wish) -> impl Iterator<Item = Withheld> {
    wish.paths.iter().filter(|path| !path.reach.is_what_is_left()).filter_map(|path| {
        Some(Withheld { hostname: path.host.clone()?, path: path.reach.path.clone(), path_type: path.reach.kind })
    })
}

/// Those that some route could serve. If they are too many, whole hostnames are withheld in their place.
pub fn fit(mut withheld: BTreeSet<Withheld>, routes: &[Route]) -> Vec<Withheld> {
    let open = || routes.iter().filter_map(|route| route.hostname.as_ref());
    withheld.retain(|it| open().any(|hostname| hostname.covers(&it.hostname)));
    let mut hostnames: BTreeSet<&Hostname> = withheld.iter().map(|it| &it.hostname).collect();
    if hostnames.len() > TunnelSpec::MAX_WITHHELD {
        return whole(open().filter(|open| hostnames.iter().any(|hostname| open.covers(hostname))));
    }
    // The hostname with the most paths gives way first, so that it costs the others nothing.
    let count = |hostname: &Hostname| withheld.iter().filter(|it| it.hostname == *hostname).count();
    let (mut total, mut closed) = (withheld.len(), BTreeSet::new());
    while total > TunnelSpec::MAX_WITHHELD
        && let Some(largest) = hostnames.iter().copied().max_by_key(|hostname| count(hostname))
    {
        total -= count(largest) - 1;
        hostnames.remove(largest);
        closed.insert(largest);
    }
    let kept = withheld.iter().filter(|it| !closed.contains(&it.hostname)).cloned();
    kept.chain(whole(closed.iter().copied())).collect()
}

pub fn whole<'a>(hostnames: impl Iterator<Item = &'a Hostname>) -> Vec<Withheld> {
    let all_of = |hostname: &Hostname| Withheld {
        hostname: hostname.clone(),
        path: "/".into(),
        path_type: WithheldType::StartsWith,
    };
    hostnames.collect::<BTreeSet<&Hostname>>().into_iter().map(all_of).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_paths_close_their_own_hostname_and_no_other() {
        let at = |host: &str, path: String| Withheld {
            hostname: host.parse().unwrap(),
            path,
            path_type: WithheldType::Prefix,
        };
        let many = (0..300).map(|number| at("a.x.com", format!("/{number}")));
        let routes = [Route { hostname: "*.x.com".parse().ok(), ..Route::default() }];
        let fitted = fit(many.chain([at("b.x.com", "/b".into()), at("y.com", "/".into())]).collect(), &routes);
        assert_eq!(fitted, [vec![at("b.x.com", "/b".into())], whole(["a.x.com".parse().unwrap()].iter())].concat());

        let hosts = (0..300).map(|number| at(&format!("{number}.x.com"), "/a".into()));
        assert_eq!(fit(hosts.collect(), &routes), whole(routes[0].hostname.iter()));
    }
}
