//! Tests request matching against a plain model of the Gateway API's precedence, and on arbitrary input.

use std::cmp::Reverse;

use http::{HeaderValue, Request, request::Parts};
use proptest::{option, prelude::*, sample::select, test_runner::RngSeed};
use serde_json::{Value, json};

use super::table;
use crate::router::{
    budget::Budget,
    refusal::Refusal,
    routing::{Routed, Routing},
    visit::{Entrance, Visit},
};

const PATHS: [&str; 6] = ["", "/a", "/a/b", "/ab", "/a/", "/b"];

/// A route with one match. Each header and query parameter must have the value 1.
#[derive(Clone, Debug)]
struct RouteMatch {
    hostname: Option<&'static str>,
    path: &'static str,
    is_exact: bool,
    method: Option<&'static str>,
    headers: Vec<&'static str>,
    query: Vec<&'static str>,
}

fn names() -> impl Strategy<Value = Vec<&'static str>> {
    prop::sample::subsequence(vec!["x", "y"], 0..=2)
}

prop_compose! {
    fn route_match()(
        hostname in option::of(select(vec!["a.shop.test", "*.shop.test", "*.a.shop.test", "*.test"])),
        path in select(&PATHS[..]), is_exact: bool, method in option::weighted(0.3, select(vec!["GET", "PUT"])),
        headers in names(), query in names(),
    ) -> RouteMatch {
        RouteMatch { hostname, path: if is_exact { path } else { path.trim_end_matches('/') }, is_exact, method, headers, query }
    }
}

/// Each route is named after its index.
fn routing(routes: &[RouteMatch]) -> Routing {
    let route = |(number, candidate): (usize, &RouteMatch)| {
        let pairs = |names: &[&str]| names.iter().map(|name| json!([name, {"exact": "1"}])).collect::<Value>();
        let path = json!({if candidate.is_exact { "exact" } else { "prefix" }: candidate.path});
        let matches = json!([{
            "path": path, "method": candidate.method,
            "headers": pairs(&candidate.headers), "query": pairs(&candidate.query),
        }]);
        json!({
            "namespace": "a", "name": number.to_string(), "attachments": [[0, candidate.hostname]],
            "rules": [{"matches": matches}], "destinations": [],
        })
    };
    Routing::new(table(routes.iter().enumerate().map(route).collect()), &Routing::default(), &Budget::new(0))
}

/// The index of the route that takes a request.
fn find(routing: &Routing, mut request: Parts) -> Result<usize, Refusal> {
    match routing.find(&Visit::read(&Entrance::Open, &mut request)?, &request)? {
        Routed::Rule(found) => Ok(found.route.name.route.parse().unwrap()),
        Routed::UseHttps => panic!("there is no HTTPS listener"),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1500, ..Default::default() })]

    #[test]
    fn the_most_specific_match_wins_and_then_the_first(
        routes in prop::collection::vec(route_match(), 0..12),
        host in select(vec!["a.shop.test", "b.a.shop.test", "shop.test", "ashop.test", "other.example"]),
        (path, method) in (select(&PATHS[1..]), select(vec!["GET", "PUT"])),
        (headers, query) in (names(), names()),
    ) {
        let fits = |candidate: &RouteMatch| {
            candidate.hostname.is_none_or(|name| name == host || (name.starts_with('*') && host.ends_with(&name[1..])))
                && (path == candidate.path || (!candidate.is_exact && path.starts_with(&format!("{}/", candidate.path))))
                && candidate.method.is_none_or(|wanted| wanted == method)
                && candidate.headers.iter().all(|name| headers.contains(name))
                && candidate.query.iter().all(|name| query.contains(name))
        };
        let rank = |candidate: &RouteMatch| {
            let host = (candidate.hostname == Some(host), candidate.hostname.map_or(0, str::len));
            (host, candidate.is_exact, candidate.path.len(), candidate.method.is_some(), candidate.headers.len(), candidate.query.len())
        };
        let best = (0..routes.len())
            .filter(|&index| fits(&routes[index]))
            .max_by_key(|&index| (rank(&routes[index]), Reverse(index)));

        let query: String = query.iter().map(|name| format!("{name}=%31&")).collect();
        let start = Request::builder().method(method).uri(format!("{path}?{query}x=2")).header("host", host.to_uppercase());
        let request = headers.iter().fold(start, |request, name| request.header(*name, "1"));
        let request = request.header("x-forwarded-host", "a.shop.test").body(()).unwrap().into_parts().0;
        prop_assert_eq!(find(&routing(&routes), request), best.ok_or(Refusal::NoRoute));
    }

    /// The modelled backend percent-decodes, takes a backslash for a slash, drops `;` parameters before or after
    /// decoding, and resolves dot segments.
    #[test]
    fn no_spelling_reaches_a_guarded_path_by_the_open_rule(path in r"(/|%2[fF]|\\|;x|\.|%2e|admin|%61dmin|a){0,9}", host in "[a.:*@0\\[\\]]{0,4}", drops_first: bool) {
        let prefix = |path| RouteMatch { hostname: None, path, is_exact: false, method: None, headers: vec![], query: vec![] };
        let (routing, path) = (routing(&[prefix(""), prefix("/admin")]), format!("/{path}"));
        let request = |host: &str| Request::get(&path).header("host", HeaderValue::from_str(host).unwrap()).body(()).unwrap().into_parts().0;
        find(&routing, request(&host)).ok();

        let bare = path.split('/').map(|segment| segment.split(';').next().unwrap()).collect::<Vec<_>>().join("/");
        let decoded = percent_encoding::percent_decode_str(if drops_first { &bare } else { &path }).decode_utf8().unwrap().replace('\\', "/");
        let mut resolved = Vec::new();
        for segment in decoded.split('/').map(|segment| segment.split(';').next().unwrap()) {
            match segment {
                "" | "." => {}
                ".." => {
                    resolved.pop();
                }
                _ => resolved.push(segment),
            }
        }
        prop_assert!(resolved.first() != Some(&"admin") || find(&routing, request("a.test")) != Ok(0), "{}", path);
    }
}

#[test]
fn expressions_that_would_take_long_are_not_run() {
    let costly = json!({"headers": [["x", {"regex": "(a|aa|.){1,60}.*b"}]]});
    let rules = json!([{"matches": vec![costly; 50]}, {"matches": [{}]}]);
    let routes =
        json!([{"namespace": "a", "name": "0", "attachments": [[0, null]], "rules": rules, "destinations": []}]);
    let routing = Routing::new(table(routes), &Routing::default(), &Budget::new(0));
    let with_header_of = |length| {
        Request::get("/").header("host", "a.test").header("x", "a".repeat(length)).body(()).unwrap().into_parts().0
    };
    assert_eq!(
        [find(&routing, with_header_of(20)), find(&routing, with_header_of(100_000))],
        [Ok(0), Err(Refusal::TooCostly)]
    );
}

#[test]
fn only_the_gateways_own_broad_routes_answer_at_a_teams_host() {
    let route = |name: usize, namespace: &str, hostname: &str, path: &str| {
        let rules = json!([{"matches": [{"path": {"prefix": path}}]}]);
        let (attachments, is_fallback) = (json!([[0, hostname]]), namespace == "platform");
        json!({"namespace": namespace, "name": name.to_string(), "attachments": attachments, "isFallback": is_fallback, "rules": rules, "destinations": []})
    };
    let mut table = table(json!([
        route(0, "platform", "a.test", "/exact"),
        route(1, "b", "*.test", "/other"),
        route(2, "platform", "*.test", ""),
        route(3, "a", "a.test", "/own"),
    ]));
    table.hosts = serde_json::from_value(json!({"a.test": {"namespaces": ["a"], "isPublic": true}})).unwrap();
    let routing = Routing::new(table, &Routing::default(), &Budget::new(0));
    let get = |path| find(&routing, Request::get(path).header("host", "a.test").body(()).unwrap().into_parts().0);
    assert_eq!(["/exact", "/other", "/own"].map(get), [Ok(2), Ok(2), Ok(3)]);
}

/// Each route has one match, which is restricted unless it says otherwise, and a backend.
fn restricted(matches: &[Value]) -> Routing {
    let route = |(number, wanted): (usize, &Value)| {
        let mut wanted = wanted.clone();
        wanted["isRestricted"] = json!(wanted["isRestricted"] != false);
        let rules = json!([{"matches": [wanted], "backends": [{"destination": 0, "weight": 1}]}]);
        json!({"namespace": "a", "name": number.to_string(), "attachments": [[0, null]], "rules": rules, "destinations": [null]})
    };
    Routing::new(table(matches.iter().enumerate().map(route).collect()), &Routing::default(), &Budget::new(0))
}

fn send(routing: &Routing, method: &str, path: &str) -> usize {
    let request = Request::builder().method(method).uri(path).header("host", "a.test");
    find(routing, request.body(()).unwrap().into_parts().0).unwrap()
}

#[test]
fn of_two_restricted_matches_on_one_path_the_one_that_fits_wins() {
    let api = json!({"prefix": "/api"});
    let routing = restricted(&[json!({"path": api, "method": "GET"}), json!({"path": api}), json!({})]);
    assert_eq!(["GET", "HEAD", "POST"].map(|method| send(&routing, method, "/API")), [0, 0, 1]);

    let routing = restricted(&[json!({"path": api, "method": "GET"}), json!({})]);
    assert_eq!(send(&routing, "POST", "/api"), 0, "another route's / may restrict less");
}

#[test]
fn a_restricted_expression_gives_way_only_to_a_path_that_it_contains() {
    let expressions = [r"/.*\.pdf", "/.*"].map(|pattern| json!({"path": {"regex": pattern}}));
    let routing = restricted(&[&expressions[..], &[json!({"path": {"prefix": "/docs"}})]].concat());
    assert_eq!(["/docs/a.pdf", "/other", "/docs/a"].map(|path| send(&routing, "GET", path)), [0, 1, 2]);
}

#[test]
fn giving_way_never_loses_a_restriction() {
    let regex = |pattern: &str| json!({"path": {"regex": pattern}});
    let prefix = |path: &str| json!({"path": {"prefix": path}});
    let open = |wanted: Value| json!({"path": wanted["path"], "isRestricted": false});

    let routing = restricted(&[open(regex(r"/.*\.js")), regex("/.*"), prefix("/docs"), open(prefix("/docs/public"))]);
    assert_eq!(send(&routing, "GET", "/docs/public/a.js"), 1);

    let routing = restricted(&[regex("/(docs|.*pdf).*"), prefix("/docs/a"), prefix("/docs/a/b")]);
    assert_eq!(send(&routing, "GET", "/docs/a/b/c"), 2);
    let routing = restricted(&[regex("/(docs|.*pdf)"), prefix("/docs"), prefix("/docs/public")]);
    assert_eq!(send(&routing, "GET", "/docs/public/a.pdf"), 0);

    let routing = restricted(&[regex("/.*"), json!({"path": {"prefix": "/hooks"}, "method": "POST"})]);
    assert_eq!(["POST", "DELETE"].map(|method| send(&routing, method, "/hooks/a")), [1, 0]);
}
