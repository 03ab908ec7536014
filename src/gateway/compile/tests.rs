//! Decisions that the conformance suite does not ask about.

use std::{collections::BTreeMap, sync::Arc};

use serde_json::{Value, from_value, json};

use super::*;
use crate::{
    controller::{Config, Settings, Standings},
    gateway::{
        api::{Gateway, GatewaySpec, Object, Policy, PolicySpec, Route, RouteSpec},
        cache::Cache,
        status::Verdicts,
    },
    resource::{Hostname, Tunnel},
    sidecar::{Key, Service, Update, fit},
    table::{Host, Table},
};

const WILDCARD: &str = "*.apps.example.com";
const DOMAINS: &str =
    "--domains=[{name: apps.example.com, gateways: [platform]}, {name: both.apps.example.com, namespaces: [a, b]}]";

fn route(namespace: &str, name: &str, hostname: &str, rules: Value) -> Value {
    let spec =
        json!({"parentRefs": [{"name": "shared", "namespace": "platform"}], "hostnames": [hostname], "rules": rules});
    json!({"metadata": {"namespace": namespace, "name": name}, "spec": spec})
}

fn with_login(mut route: Value, email: &str) -> Value {
    route["metadata"]["annotations"] = json!({"tunnel-operator.dev/access": format!("emails: [{email}]")});
    route
}

/// What earlier turns have left.
struct Past {
    tunnel: Tunnel,
    hosts: BTreeMap<Hostname, Host>,
    standings: Standings,
}

impl Past {
    fn new() -> Self {
        let tunnel = Tunnel::fixture("platform", "gateway-shared", json!({"router": {}}));
        Self { tunnel, hosts: BTreeMap::new(), standings: Standings::default() }
    }

    /// As if the Tunnel had done all that those routes ask.
    fn after(routes: &[Value]) -> Self {
        let (draft, table, _) = compile(&[WILDCARD], routes);
        let mut tunnel =
            Tunnel::fixture("platform", "gateway-shared", json!({"router": {"hostnames": draft.recorded()}}));
        let told = draft.recorded().iter().map(|it| json!({"name": it.name, "held": true, "published": true}));
        let audiences: BTreeMap<_, _> = draft.recorded().iter().map(|it| (&it.name, "aud")).collect();
        let access = json!({"team": "t", "policyHash": "1", "audiences": audiences});
        let status = json!({"observedGeneration": 1, "hostnames": told.collect::<Value>(), "access": access});
        (tunnel.metadata.generation, tunnel.status) = (Some(1), Some(from_value(status).unwrap()));
        let standings = Standings { tenants: draft.tenants(None).into(), ..Default::default() };
        Self { hosts: draft.table(&tunnel, &standings, &table.hosts).hosts, tunnel, standings }
    }
}

fn gateway(listeners: &[&str]) -> Arc<Gateway> {
    let listener = |name: &&str| {
        let from = if name.starts_with('*') { "All" } else { "Same" };
        json!({"name": name, "hostname": name, "port": 80, "protocol": "HTTP", "allowedRoutes": {"namespaces": {"from": from}}})
    };
    let spec = json!({"listeners": listeners.iter().map(listener).collect::<Value>()});
    let gateway = json!({"metadata": {"namespace": "platform", "name": "shared"}, "spec": spec});
    Arc::new(Gateway::from(from_value::<Object<GatewaySpec>>(gateway).unwrap()))
}

fn cache(routes: &[Value]) -> Cache {
    let mut cache = Cache::default();
    routes.iter().for_each(|route| put(&mut cache, route));
    cache
}

fn put(cache: &mut Cache, route: &Value) {
    let route = Route::from(from_value::<Object<RouteSpec>>(route.clone()).unwrap());
    cache.routes.update(Update::Put(route.meta.key.clone(), route.into()));
}

fn config() -> Config {
    let (base, install) = ("example.com".parse().unwrap(), "test".parse().unwrap());
    Config::new(Settings::fixture(&[DOMAINS]), base, install, "system".into())
}

fn compile(listeners: &[&str], routes: &[Value]) -> (Draft, Table, Verdicts) {
    compile_after(&Past::new(), listeners, routes)
}

/// With a listener for each hostname, and every claim granted.
fn compile_after(past: &Past, listeners: &[&str], routes: &[Value]) -> (Draft, Table, Verdicts) {
    let (gateway, cache, config) = (gateway(listeners), cache(routes), &config());
    let (Past { tunnel, hosts, standings }, sources) = (past, Default::default());
    let draft = draft(
        &Inputs { config, cache: &cache, gateway: &gateway, tunnel: Some(tunnel), hosts, standings, sources },
        &mut Memo::default(),
    );
    let (status, standings) = (tunnel.state(), &Standings { tenants: draft.tenants(None).into(), ..standings.clone() });
    let table = draft.table(tunnel, standings, hosts);
    let (evicted, hosts) = (&fit(&table, &mut Default::default()).unwrap().1, &table.hosts);
    let verdicts =
        draft.verdicts(&Progress { config, status, standings, hosts, cluster_ip: None, evicted, trouble: None });
    (draft, table, verdicts)
}

fn reasons(verdicts: &Verdicts, namespace: &str, name: &str) -> Vec<&'static str> {
    verdicts.routes[&Key::new(namespace, name)][0].1.conditions.iter().map(|condition| condition.reason).collect()
}

fn recorded(draft: &Draft) -> Vec<&str> {
    draft.recorded().iter().map(|it| it.name.as_str().trim_end_matches(".apps.example.com")).collect()
}

fn below(namespace: &str, name: &str) -> Value {
    route(namespace, name, &format!("{name}.apps.example.com"), json!([{}]))
}

fn holders(table: &Table, hostname: &str) -> Vec<String> {
    table.hosts[&hostname.parse().unwrap()].namespaces.iter().map(ToString::to_string).collect()
}

#[test]
fn namespaces_share_a_hostname_only_where_its_own_entry_lists_them() {
    let names = ["both.apps.example.com", "x.both.apps.example.com"];
    let routes = ["a", "b", "c"].map(|namespace| names.map(|name| route(namespace, name, name, json!([{}])))).concat();
    let (_, table, verdicts) = compile(&["*.apps.example.com"], &routes);
    assert_eq!(names.map(|name| holders(&table, name)), [vec!["a", "b"], vec!["a"]]);
    assert_eq!(reasons(&verdicts, "b", names[1])[2], "SlugConflict");
    assert_eq!(reasons(&verdicts, "c", names[0])[2], "HostnameNotAllowed");
}

#[test]
fn a_team_gets_neither_the_wildcard_nor_another_listeners_name() {
    let routes = [
        route("a", "all", "*.apps.example.com", json!([{}])),
        route("a", "sly", "admin.apps.example.com", json!([{}])),
        route("platform", "admin", "admin.apps.example.com", json!([{}])),
    ];
    let (_, table, _) = compile(&["*.apps.example.com", "admin.apps.example.com"], &routes);
    assert_eq!(
        ["*.apps.example.com", "admin.apps.example.com"].map(|name| holders(&table, name)),
        [vec![], vec!["platform"]]
    );
}

#[test]
fn only_a_login_and_the_names_around_it_need_records() {
    let named = |name: &str| below("a", name);
    let routes =
        [named("one"), named("deep.two"), with_login(named("x.pr"), "a@example.com"), named("y.pr"), named("pr")];
    let (draft, ..) = compile(&["*.apps.example.com"], &routes);
    assert_eq!(recorded(&draft), ["*", "pr", "x.pr", "y.pr"]);
}

#[test]
fn the_oldest_login_is_the_hostnames_and_a_route_with_another_is_closed() {
    let named = |name: &str| route("a", name, "app.apps.example.com", json!([{}]));
    let routes = [named("1"), with_login(named("2"), "a@example.com"), with_login(named("3"), "b@example.com")];
    let (_, table, verdicts) = compile(&["*.apps.example.com"], &routes);
    let login = &table.hosts[&"app.apps.example.com".parse().unwrap()].login;
    assert!(login.is_some() && table.routes[1].login == *login && table.routes[2].login != *login);
    assert_eq!(reasons(&verdicts, "a", "3")[2], "AccessConflict");
}

#[test]
fn a_filter_that_is_not_understood_closes_its_rule() {
    let set = |name: &str| json!({"set": [{"name": name, "value": "1"}]});
    for filter in [
        json!({"type": "ExternalAuth", "externalAuth": {}}),
        json!({"type": "ExtensionRef", "extensionRef": {}}),
        json!({"type": "CORS", "cors": {"denyOrigins": []}}),
        json!({"type": "RequestHeaderModifier", "requestHeaderModifier": set("Content-Length")}),
        json!({"type": "URLRewrite", "urlRewrite": {"path": {"type": "ReplaceFullPath", "replaceFullPath": "/a b"}}}),
    ] {
        let rule =
            json!({"matches": [{"path": {"value": "/admin"}}], "filters": [filter], "backendRefs": [{"name": "web"}]});
        let (_, table, verdicts) =
            compile(&["*.apps.example.com"], &[route("a", "web", "a.apps.example.com", json!([rule, {}]))]);
        let closed = &table.routes[0].rules[0];
        assert!(closed.matches.len() == 1 && closed.backends.is_empty(), "{filter}");
        assert!(reasons(&verdicts, "a", "web").contains(&"UnsupportedValue"), "{filter}");
    }
}

#[test]
fn a_full_table_evicts_only_from_the_namespace_that_filled_it() {
    let patterns = json!([{"matches": vec![json!({"path": {"type": "RegularExpression", "value": "/a"}}); 100]}]);
    let mut routes: Vec<Value> =
        (10..35).map(|name| route("a", &name.to_string(), "a.apps.example.com", patterns.clone())).collect();
    routes.push(route("b", "web", "b.apps.example.com", patterns));
    let (_, _, verdicts) = compile(&["*.apps.example.com"], &routes);
    let accepted =
        [("a", "10"), ("a", "34"), ("b", "web")].map(|(namespace, name)| reasons(&verdicts, namespace, name)[0]);
    assert_eq!(accepted, ["Accepted", "TableFull", "Accepted"]);
}

#[test]
fn a_login_cannot_take_the_wildcard_from_another_namespace() {
    let past = Past::after(&[below("a", "y.pr")]);
    let routes = [below("a", "y.pr"), with_login(below("b", "x.pr"), "b@example.com")];
    let (draft, _, verdicts) = compile_after(&past, &[WILDCARD], &routes);
    assert_eq!((recorded(&draft), reasons(&verdicts, "b", "x.pr")[2]), (vec!["*"], "DnsConflict"));
}

#[test]
fn a_name_that_the_wildcard_does_not_reach_gets_a_record() {
    let routes = [below("a", "y.pr"), below("a", "one")];
    let mut past = Past::after(&routes);
    past.standings.shadowed.insert("y.pr.apps.example.com".parse().unwrap());
    assert_eq!(recorded(&compile_after(&past, &[WILDCARD], &routes).0), ["*", "y.pr"]);
}

#[test]
fn a_login_does_not_pass_to_the_next_holder_of_its_hostname() {
    let past = Past::after(&[with_login(below("a", "app"), "a@example.com")]);
    let audience = |namespace| {
        let (_, table, _) = compile_after(&past, &[WILDCARD], &[with_login(below(namespace, "app"), "b@example.com")]);
        table.hosts[&"app.apps.example.com".parse().unwrap()].audience.clone()
    };
    assert_eq!(["a", "b"].map(audience), [Some("aud".into()), None]);
}

#[test]
fn a_login_that_grows_or_a_crowd_of_names_takes_no_other_namespaces_record() {
    let crowd = |guests: usize| {
        let guests = (0..guests).map(|number| format!("guest-{number}@example.com")).collect::<Vec<_>>().join(",");
        let mut routes: Vec<Value> = (0..1100).map(|it| with_login(below("a", &format!("a{it}")), &guests)).collect();
        routes.push(with_login(below("b", "z"), "b@example.com"));
        routes
    };
    let (draft, ..) = compile_after(&Past::after(&crowd(1)), &[WILDCARD], &crowd(30));
    assert!(recorded(&draft).contains(&"z") && draft.recorded().len() < 1000);
}

#[test]
fn no_record_gives_way_to_one_that_is_being_deleted() {
    let (routes, app) = ([below("a", "app")], "app.apps.example.com");
    for (kept, listener) in [(app, WILDCARD), (WILDCARD, "*.example.com")] {
        let mut past = Past::after(&routes);
        past.tunnel.spec.router = from_value(json!({"hostnames": [{"name": kept}]})).unwrap();
        let told = [WILDCARD, app].map(|name| json!({"name": name, "held": true, "published": true}));
        past.tunnel.status = from_value(json!({"observedGeneration": 1, "hostnames": told})).unwrap();
        assert_eq!(recorded(&compile_after(&past, &[listener], &routes).0), ["*", "app"], "{kept}");
    }
}

#[test]
fn a_draft_is_the_same_whether_or_not_the_last_one_is_remembered() {
    let to = |service: &str| json!([{"backendRefs": [{"name": service, "port": 80}]}]);
    let routes =
        [route("a", "one", "one.apps.example.com", to("web")), route("a", "two", "two.apps.example.com", to("web"))];
    let (gateway, config, past) = (gateway(&[WILDCARD]), &config(), Past::new());
    let (mut cache, mut memo) = (cache(&routes), Memo::default());
    let mut check = |cache: &Cache| {
        let [kept, fresh] = [&mut memo, &mut Memo::default()].map(|memo| {
            let (Past { tunnel, hosts, standings }, sources) = (&past, Default::default());
            let inputs = Inputs { config, cache, gateway: &gateway, tunnel: Some(tunnel), hosts, standings, sources };
            let draft = draft(&inputs, memo);
            (draft.table(tunnel, standings, hosts), draft.policies, inputs.sources.into_inner())
        });
        assert_eq!(kept, fresh);
        kept
    };
    let first = check(&cache).0;
    put(&mut cache, &route("a", "two", "two.apps.example.com", to("api")));
    let second = check(&cache).0;
    assert!(Arc::ptr_eq(&first.routes[0], &second.routes[0]) && second.routes[0].destinations == [None]);

    let service = json!({"metadata": {"name": "web"}, "spec": {"selector": {"app": "web"}, "ports": [{"port": 80}]}});
    let service = Service::from(from_value::<k8s_openapi::api::core::v1::Service>(service).unwrap());
    cache.services.update(Update::Put(Key::new("a", "web"), service.into()));
    assert!(check(&cache).0.routes[0].destinations[0].is_some());

    let validation = json!({"wellKnownCACertificates": "System", "hostname": "web.example.com"});
    let spec = json!({"targetRefs": [{"kind": "Service", "name": "web"}], "validation": validation});
    let policy = json!({"metadata": {"namespace": "a", "name": "tls"}, "spec": spec});
    let policy = Policy::from(from_value::<Object<PolicySpec>>(policy).unwrap());
    cache.policies.update(Update::Put(policy.meta.key.clone(), policy.into()));
    assert_eq!([check(&cache).1.len(), check(&cache).1.len()], [1, 1]);
}
