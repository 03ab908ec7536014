//! The paths of an Ingress whose restriction cannot be enforced. They must not fall through to
//! another Ingress's open `/`, which may lead to the same app. No I/O.

use std::collections::BTreeSet;

use k8s_openapi::api::networking::v1::{HTTPIngressPath, Ingress};

use crate::resource::{Hostname, Route, TunnelSpec, Withheld, WithheldType};

/// How patterns end that mean no more than a path and what is below it.
const ALL_BELOW: [&str; 7] = ["(/|$)(.*)", "(/|$).*", "(/|$)", "(/.*)?", "/(.*)", "/.*", "/*"];
/// What a regular expression or a glob gives a meaning to, and what a Tunnel's path cannot hold.
const SPECIAL: [char; 12] = ['*', '?', '{', '+', '(', ')', '[', '$', '^', '|', '\\', '#'];

pub fn of_ingress(ingress: &Ingress) -> Vec<Withheld> {
    let mut withheld = Vec::new();
    for rule in ingress.spec.iter().flat_map(|spec| spec.rules.iter().flatten()) {
        let Some(hostname) = rule.host.as_ref().and_then(|host| host.parse::<Hostname>().ok()) else { continue };
        let paths: Vec<(String, WithheldType)> = match &rule.http {
            Some(http) => http.paths.iter().map(reach).collect(),
            // Its default backend would answer.
            None => vec![("/".into(), WithheldType::Prefix)],
        };
        withheld.extend(paths.into_iter().map(|(path, path_type)| Withheld {
            hostname: hostname.clone(),
            path,
            path_type,
        }));
    }
    withheld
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

/// All that a path may match. Controllers differ in what is a pattern, so anything that could be one is.
fn reach(rule: &HTTPIngressPath) -> (String, WithheldType) {
    let path = rule.path.as_deref().unwrap_or_default().trim_start_matches('^');
    let is_plain = |text: &str| {
        !text.contains(SPECIAL) && !text.contains(char::is_whitespace) && text.len() < Route::MAX_PATH_LENGTH
    };
    let rooted = |text: &str| format!("/{}", text.trim_start_matches('/'));
    if is_plain(path) {
        return (rooted(path), if rule.path_type == "Exact" { WithheldType::Exact } else { WithheldType::Prefix });
    }
    if let Some(prefix) = ALL_BELOW.iter().filter_map(|end| path.strip_suffix(end)).find(|prefix| is_plain(prefix)) {
        return (rooted(prefix), WithheldType::Prefix);
    }
    let path = &path[..path.floor_char_boundary(Route::MAX_PATH_LENGTH - 1)];
    let (literal, rest) =
        path.split_at(path.find(|c: char| c == '.' || c.is_whitespace() || SPECIAL.contains(&c)).unwrap_or(path.len()));
    // A quantifier makes the character before it optional.
    let optional = literal.chars().next_back().filter(|_| rest.starts_with(['*', '?', '{']));
    let literal = &literal[..literal.len() - optional.map_or(0, char::len_utf8)];
    let is_anchored = literal.starts_with('/') && !has_alternatives(rule.path.as_deref().unwrap_or_default());
    (rooted(if is_anchored { literal } else { "" }), WithheldType::StartsWith)
}

/// Whether a `|` may stand outside every group, so that what follows it has a start of its own.
fn has_alternatives(pattern: &str) -> bool {
    let depths = pattern.chars().scan(0_i32, |depth, c| {
        *depth += i32::from(c == '(') - i32::from(c == ')');
        Some((c, *depth))
    });
    // An escape or a class can hide a bracket from that count.
    let is_countable = !pattern.contains(r"\(") && !pattern.contains('[');
    depths.into_iter().any(|(c, depth)| c == '|' && (depth <= 0 || !is_countable))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_withheld_with_all_that_it_could_match() {
        use WithheldType::{Prefix, StartsWith};
        for (pattern, path, kind) in [
            ("/admin", "/admin", Prefix),
            ("", "/", Prefix),
            ("/admin(/|$)(.*)", "/admin", Prefix),
            ("/internal/*", "/internal", Prefix),
            ("/*", "/", Prefix),
            ("/admin.*", "/admin", StartsWith),
            ("^/admins?/x", "/admin", StartsWith),
            ("/api/v[0-9]+/keys", "/api/v", StartsWith),
            ("/api/(keys|users)", "/api/", StartsWith),
            ("/(admin|metrics)", "/", StartsWith),
            ("/admin|/metrics", "/", StartsWith),
            (r"/a\(|/metrics", "/", StartsWith),
            ("*.php", "/", StartsWith),
            ("/a b", "/a", StartsWith),
        ] {
            let rule = HTTPIngressPath { path: Some(pattern.into()), ..HTTPIngressPath::default() };
            assert_eq!(reach(&rule), (path.into(), kind), "{pattern}");
        }
    }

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
