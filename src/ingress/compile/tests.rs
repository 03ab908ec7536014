//! Which way each hostname is served, and who gets each path.

use std::{collections::BTreeMap, sync::Arc};

use serde_json::{Value, from_value, json};

use super::*;
use crate::{
    controller::{Config, Settings},
    ingress::wish::Reading,
    resource::Tunnel,
    sidecar::Service,
};

const NGINX: &str = "nginx.ingress.kubernetes.io";

/// Its paths lead to the Service of its own name. One whose name begins with `old` was there before the router.
fn ingress(name: &str, age: u32, host: &str, paths: &[&str]) -> Value {
    let backend = json!({"service": {"name": name, "port": {"number": 80}}});
    let path = |path: &&str| json!({"path": path, "pathType": "ImplementationSpecific", "backend": backend});
    json!({
        "metadata": {"name": name, "namespace": "shop", "creationTimestamp": format!("{}-01-01T00:00:00Z", 2030 - age)},
        "spec": {"rules": [{"host": host, "http": {"paths": paths.iter().map(path).collect::<Vec<_>>()}}]},
    })
}

fn with(mut ingress: Value, domain: &str, name: &str, value: &str) -> Value {
    ingress["metadata"]["annotations"][format!("{domain}/{name}")] = json!(value);
    ingress
}

/// A namespace, whose Tunnel and table are as the last turn left them.
#[derive(Default)]
struct Namespace {
    flags: Vec<&'static str>,
    tunnel: Option<Tunnel>,
    table: Table,
    receptions: Vec<Reception>,
}

impl Namespace {
    /// The withheld paths, the direct routes, the router's hostnames, what is offered, and the warnings.
    fn turn(&mut self, ingresses: &[Value]) -> Vec<String> {
        let (base, install) = ("x.com".parse().unwrap(), "test".parse().unwrap());
        let config = Config::new(Settings::fixture(&self.flags), base, install, "system".into());
        let mut readings: Vec<Arc<Reading>> =
            ingresses.iter().map(|it| Reading::new(from_value(it.clone()).unwrap(), &[]).into()).collect();
        readings.sort_by_key(|reading| reading.plain.created_at);
        let names = || readings.iter().map(|reading| reading.plain.name.clone());
        let service = json!({"spec": {"selector": {"a": "b"}, "ports": [{"port": 80}]}});
        let service = Arc::new(Service::from(from_value::<k8s_openapi::api::core::v1::Service>(service).unwrap()));
        let layout = layout(&Inputs {
            config: &config,
            namespace: "shop",
            readings: &readings,
            old: &names().filter(|name| name.starts_with("old")).collect(),
            tunnel: self.tunnel.as_ref(),
            table: &self.table,
            services: &names().map(|name| (name.into(), service.clone())).collect(),
            secrets: &BTreeMap::new(),
            receptions: &self.receptions,
        });
        let withheld = layout.withheld.iter().map(|it| format!("{}{} withheld", it.hostname, it.path));
        let routes = layout.routes.iter().map(|it| {
            let (hostname, service) = (it.hostname.as_ref().unwrap(), it.service.as_ref().unwrap());
            format!("{hostname}{} {}", it.path.as_deref().unwrap_or_default(), service.name)
        });
        let routed = layout.router.iter().flat_map(|it| &it.hostnames).map(|it| format!("{} routed", it.name));
        let offered = layout.offer.all.iter().flat_map(|it| &it.hostname).map(|name| format!("{name} offered"));
        let warnings = layout.shares.iter().flat_map(|share| {
            let said: BTreeSet<_> = share.warnings.iter().filter(|it| it.reason != "RouterAvailable").collect();
            said.into_iter().map(|warning| format!("{}: {}", share.reading.plain.name, warning.reason))
        });
        let lines = withheld.chain(routes).chain(routed).chain(offered).chain(warnings).collect();
        let spec = json!({"routes": layout.routes, "withheld": layout.withheld, "router": layout.router});
        (self.tunnel, self.table) = (Some(Tunnel::fixture("shop", "ingress", spec)), layout.table);
        lines
    }

    fn hear(&mut self, status: Value) {
        let tunnel = self.tunnel.as_mut().unwrap();
        tunnel.status = from_value(status).unwrap();
        tunnel.status.as_mut().unwrap().observed_generation = tunnel.metadata.generation;
    }
}

fn lines(ingresses: &[Value]) -> Vec<String> {
    Namespace::default().turn(ingresses)
}

fn numbered(name: &str, age: u32, host: &str, count: usize) -> Value {
    let paths: Vec<String> = (0..count).map(|number| format!("/{number}")).collect();
    ingress(name, age, host, &paths.iter().map(String::as_str).collect::<Vec<_>>())
}

#[test]
fn the_oldest_wins_a_clash_however_the_path_is_spelt() {
    let both = |a, b| [ingress(a, 1, "x.com", &["/api/", "/%61pi", "/new"]), ingress(b, 2, "x.com", &["/api", "/api"])];
    let expected = ["x.com/api old-b", "x.com/new old-a", "old-a: RouteConflict", "old-a: RouteConflict"];
    assert_eq!(lines(&both("old-a", "old-b")), expected);
    assert_eq!(lines(&both("a", "b")), ["x.com routed", "a: RouteConflict", "a: RouteConflict"]);
}

#[test]
fn what_the_schema_would_refuse_costs_only_itself() {
    let long = format!("/{}", "a".repeat(512));
    for bad in ["/a b", "/a?b", "/a#b", "a", "/api(/|$)(.*)", "/*", &long] {
        assert_eq!(lines(&[ingress("old", 1, "x.com", &[bad, ""])]), ["x.com/ old", "old: RuleNotSupported"], "{bad}");
    }
    for bad in ["", "localhost", &format!("{}.com", "a".repeat(64))] {
        assert_eq!(lines(&[ingress("old", 1, bad, &["/"])]), ["old: RuleNotSupported"], "{bad}");
    }
}

#[test]
fn an_ingress_that_does_not_fit_leaves_the_others_their_room() {
    let all = [numbered("old-big", 2, "x.com", 101), numbered("old-small", 1, "x.com", 1)];
    assert_eq!(lines(&all)[..2], ["x.com/0 old-small", "old-big: TooManyRoutes"]);

    let (mut namespace, newer) = (Namespace::default(), numbered("old-newer", 1, "b.x.com", 2));
    let before = namespace.turn(&[numbered("old", 2, "a.x.com", 98), newer.clone()]);
    let after = namespace.turn(&[numbered("old", 2, "a.x.com", 99), newer]);
    assert_eq!((before.len(), after), (100, [before, vec!["old: TooManyRoutes".into()]].concat()));
}

#[test]
fn a_restricted_path_is_neither_served_directly_nor_left_to_fall_through() {
    for name in ["old-admin", "admin"] {
        let admin = with(ingress(name, 2, "a.x.com", &["/admin"]), NGINX, "auth-url", "https://sso.x.com");
        assert_eq!(lines(std::slice::from_ref(&admin)), [format!("{name}: RestrictionNotSupported")]);
        for host in ["a.x.com", "*.x.com"] {
            let lines = lines(&[admin.clone(), ingress("old", 1, host, &["/"])]);
            assert_eq!(lines[..2], ["a.x.com/admin withheld".into(), format!("{host}/ old")]);
        }
        assert_eq!(lines(&[admin.clone(), numbered("old", 3, "a.x.com", 100)])[0], "a.x.com/admin withheld");
        assert!(lines(&[admin, ingress("old", 3, "a.x.com", &["/admin/"])]).contains(&"old: RouteConflict".into()));
    }
}

#[test]
fn a_hostname_keeps_its_routes_and_withholds_what_is_guarded_until_the_rules_lead_to_the_router() {
    let (mut namespace, other) = (Namespace::default(), ingress("old-other", 3, "b.x.com", &["/"]));
    let admin = with(ingress("admin", 1, "a.x.com", &["/admin"]), NGINX, "whitelist-source-range", "10.0.0.0/8");
    let all = [other, ingress("old", 2, "a.x.com", &["/"]), admin];
    namespace.turn(&all[..2]);
    let moving = ["a.x.com/admin withheld", "b.x.com/ old-other", "a.x.com/ old", "a.x.com routed"];
    assert_eq!([namespace.turn(&all), namespace.turn(&all)], [moving; 2]);
    namespace.hear(json!({"routed": true}));
    assert_eq!([namespace.turn(&all), namespace.turn(&all)], [["b.x.com/ old-other", "a.x.com routed"]; 2]);

    for (status, has_router) in [(json!({"usesCloudflare": true}), true), (json!({"rulesHash": "1"}), false)] {
        assert_eq!(namespace.turn(&all[..2]), ["b.x.com/ old-other", "a.x.com/ old"]);
        namespace.hear(status);
        namespace.turn(&all[..2]);
        assert_eq!(namespace.tunnel.as_ref().unwrap().spec.router.is_some(), has_router);
    }
}

#[test]
fn a_hostname_leaves_for_the_gateway_only_once_that_is_ready_and_never_without_its_login() {
    let (mut namespace, all) = (Namespace::default(), [ingress("site", 1, "a.x.com", &["/"])]);
    namespace.turn(&all);
    namespace.flags = vec!["--ingress-gateway=platform/shared"];
    let reception = |reason| Reception {
        route: "ingress/site".into(),
        hostname: "a.x.com".parse().ok(),
        address: None,
        is_ready: true,
        problem: Some((reason, String::new())),
    };
    namespace.receptions = vec![reception("NotAllowedByListeners")];
    assert_eq!(namespace.turn(&all), ["a.x.com routed", "a.x.com offered"]);
    namespace.receptions = vec![reception("SlugConflict")];
    namespace.tunnel.as_mut().unwrap().spec.access = from_value(json!({"emails": ["a@x.com"]})).unwrap();
    assert_eq!(namespace.turn(&all), ["a.x.com routed"]);
    assert_eq!(namespace.turn(&all), ["a.x.com offered"]);
}

#[test]
fn a_canary_adds_no_restriction_and_lifts_none() {
    let main = ingress("main", 2, "a.x.com", &["/"]);
    let canary = with(ingress("canary", 1, "a.x.com", &["/"]), NGINX, "canary", "true");
    let guarded = |ingress: &Value| with(ingress.clone(), NGINX, "whitelist-source-range", "10.0.0.0/8");
    let backends = |all: &[Value]| {
        let mut namespace = Namespace::default();
        namespace.turn(all);
        namespace.table.routes.iter().map(|it| (it.rules[0].backends.len(), it.guard.is_some())).collect::<Vec<_>>()
    };
    assert_eq!(backends(&[guarded(&main), canary.clone()]), [(2, true)]);
    assert_eq!(backends(&[guarded(&main), guarded(&canary)]), [(2, true)]);
    assert_eq!(backends(&[main.clone(), guarded(&canary)]), [(1, false)]);
    assert_eq!(backends(&[main, with(canary, NGINX, "canary", "ture")]), [(1, false)]);
}

#[test]
fn a_load_balancer_that_names_no_scheme_was_internal() {
    let alb = with(ingress("web", 1, "a.x.com", &["/"]), "alb.ingress.kubernetes.io", "target-type", "ip");
    assert_eq!(lines(std::slice::from_ref(&alb)), ["web: RestrictionNotSupported"]);
    let waived = with(alb.clone(), "tunnel-operator.dev", "ignore-annotations", "alb.ingress.kubernetes.io/scheme");
    for public in [with(alb, "alb.ingress.kubernetes.io", "scheme", "internet-facing"), waived] {
        assert_eq!(lines(&[public]), ["a.x.com routed"]);
    }
}

#[test]
fn a_login_outlives_the_loss_of_its_paths() {
    let guarded = with(ingress("guarded", 2, "a.x.com", &["/"]), NGINX, "denylist-source-range", "10.0.0.0/8");
    let login =
        with(ingress("login", 1, "a.x.com", &["/"]), "tunnel-operator.dev", "access", r#"{"emails": ["a@x.com"]}"#);
    let mut namespace = Namespace::default();
    namespace.turn(&[guarded, login]);
    assert!(namespace.tunnel.unwrap().spec.router.unwrap().hostnames[0].access.is_some());
}
