//! The matcher against a plain reading of the specification, and on input of any kind.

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

#[derive(Clone, Debug)]
struct Wanted {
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
    fn wanted()(
        hostname in option::of(select(vec!["a.shop.test", "*.shop.test", "*.a.shop.test", "*.test"])),
        path in select(&PATHS[..]), is_exact: bool, method in option::weighted(0.3, select(vec!["GET", "PUT"])),
        headers in names(), query in names(),
    ) -> Wanted {
        Wanted { hostname, path: if is_exact { path } else { path.trim_end_matches('/') }, is_exact, method, headers, query }
    }
}

fn routing(all: &[Wanted]) -> Routing {
    let route = |(number, it): (usize, &Wanted)| {
        let pairs = |names: &[&str]| names.iter().map(|name| json!([name, {"exact": "1"}])).collect::<Value>();
        let path = json!({if it.is_exact { "exact" } else { "prefix" }: it.path});
        let matches =
            json!([{"path": path, "method": it.method, "headers": pairs(&it.headers), "query": pairs(&it.query)}]);
        json!({"namespace": "a", "name": number.to_string(), "attachments": [[0, it.hostname]], "rules": [{"matches": matches}], "destinations": []})
    };
    Routing::new(table(all.iter().enumerate().map(route).collect()), &Routing::default(), &Budget::new(0))
}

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
        all in prop::collection::vec(wanted(), 0..12),
        host in select(vec!["a.shop.test", "b.a.shop.test", "shop.test", "ashop.test", "other.example"]),
        (path, method) in (select(&PATHS[1..]), select(vec!["GET", "PUT"])),
        (headers, query) in (names(), names()),
    ) {
        let fits = |it: &Wanted| {
            it.hostname.is_none_or(|name| name == host || (name.starts_with('*') && host.ends_with(&name[1..])))
                && (path == it.path || (!it.is_exact && path.starts_with(&format!("{}/", it.path))))
                && it.method.is_none_or(|wanted| wanted == method)
                && it.headers.iter().all(|name| headers.contains(name))
                && it.query.iter().all(|name| query.contains(name))
        };
        let rank = |it: &Wanted| {
            let host = (it.hostname == Some(host), it.hostname.map_or(0, str::len));
            (host, it.is_exact, it.path.len(), it.method.is_some(), it.headers.len(), it.query.len())
        };
        let best = (0..all.len()).filter(|&at| fits(&all[at])).max_by_key(|&at| (rank(&all[at]), Reverse(at)));

        let query: String = query.iter().map(|name| format!("{name}=%31&")).collect();
        let start = Request::builder().method(method).uri(format!("{path}?{query}x=2")).header("host", host.to_uppercase());
        let request = headers.iter().fold(start, |request, name| request.header(*name, "1"));
        let request = request.header("x-forwarded-host", "a.shop.test").body(()).unwrap().into_parts().0;
        prop_assert_eq!(find(&routing(&all), request), best.ok_or(Refusal::NoRoute));
    }

    /// The backend is imagined to decode, to take any slash, to drop parameters before or after that, and to resolve dots.
    #[test]
    fn no_spelling_reaches_a_guarded_path_by_the_open_rule(path in r"(/|%2[fF]|\\|;x|\.|%2e|admin|%61dmin|a){0,9}", host in "[a.:*@0\\[\\]]{0,4}", drops_first: bool) {
        let prefix = |path| Wanted { hostname: None, path, is_exact: false, method: None, headers: vec![], query: vec![] };
        let (routing, path) = (routing(&[prefix(""), prefix("/admin")]), format!("/{path}"));
        let request = |host: &str| Request::get(&path).header("host", HeaderValue::from_str(host).unwrap()).body(()).unwrap().into_parts().0;
        find(&routing, request(&host)).ok();

        let bare = path.split('/').map(|segment| segment.split(';').next().unwrap()).collect::<Vec<_>>().join("/");
        let decoded = percent_encoding::percent_decode_str(if drops_first { &bare } else { &path }).decode_utf8().unwrap().replace('\\', "/");
        let mut resolved = Vec::new();
        for segment in decoded.split('/').map(|segment| segment.split(';').next().unwrap()) {
            match segment {
                "" | "." => {}
                ".." => drop(resolved.pop()),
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
    let with = |length| {
        Request::get("/").header("host", "a.test").header("x", "a".repeat(length)).body(()).unwrap().into_parts().0
    };
    assert_eq!([find(&routing, with(20)), find(&routing, with(100_000))], [Ok(0), Err(Refusal::TooCostly)]);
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
