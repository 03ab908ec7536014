//! Invariants 4, 7 and 12: one team harms no other.

use super::*;

const SHARED: &str = "platform/gateway-shared";

fn with_patterns(namespace: &str, name: &str, count: usize) -> Value {
    let mut route = route(namespace, name, &format!("{namespace}.apps.example.com"), "/");
    let pattern = json!({"path": {"type": "RegularExpression", "value": format!("/{name}")}});
    route["spec"]["rules"][0]["matches"] = json!(vec![pattern; count]);
    route
}

#[test]
fn namespaces_share_a_hostname_only_where_its_own_entry_lists_them() {
    let names = ["both.apps.example.com", "x.both.apps.example.com"];
    let world = with_gateway(
        ["shop", "wiki", "c"].map(|namespace| names.map(|name| route(namespace, name, name, "/"))).concat(),
    );
    assert_eq!(names.map(|name| world.holders(SHARED, name)), [vec!["shop", "wiki"], vec!["shop"]]);
    assert!(world.condition(&format!("wiki/{}", names[1]), "Public").starts_with("SlugConflict"));
    assert!(world.condition(&format!("c/{}", names[0]), "Public").starts_with("HostnameNotAllowed"));
}

#[test]
fn a_team_gets_neither_the_wildcard_nor_another_listeners_name() {
    let (admin, mut shared) = ("admin.apps.example.com", gateway("shared", WILDCARD));
    shared["spec"]["listeners"]
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "admin", "hostname": admin, "port": 80, "protocol": "HTTP"}));
    let routes =
        [route("shop", "all", WILDCARD, "/"), route("shop", "sly", admin, "/"), route("platform", "admin", admin, "/")];
    let world = World::with(&[DOMAINS], [shared].into_iter().chain(routes));
    assert_eq!([WILDCARD, admin].map(|name| world.holders(SHARED, name)), [vec![], vec!["platform"]]);
}

#[test]
fn a_holder_keeps_its_name_while_it_lacks_the_listeners_label_or_is_closed() {
    let mut shared = gateway("shared", WILDCARD);
    let selector = json!({"matchExpressions": [{"key": "edge", "operator": "Exists"}]});
    shared["spec"]["listeners"][0]["allowedRoutes"]["namespaces"] = json!({"from": "Selector", "selector": selector});
    let mut world = World::with(&[DOMAINS], [shared, below("shop", "shop"), below("wiki", "shop")]);
    for (object, slip, mend) in [
        ("Namespace /shop", json!({"labels": {"edge": null}}), json!({"labels": {"edge": "public"}})),
        ("HTTPRoute shop/shop", json!({"annotations": {"konghq.com/plugins": "a"}}), json!({"annotations": null})),
    ] {
        world.patch(object, json!({"metadata": slip}));
        world.wait(600);
        world.restart();
        assert_eq!(world.get(SHARED, &format!("{SHOP}/")), Err(503));
        world.patch(object, json!({"metadata": mend}));
        assert_eq!(world.get(SHARED, &format!("{SHOP}/")), served("web", "shop"));
    }
}

#[test]
fn a_name_below_a_wildcard_has_a_record_while_a_rival_asks_for_it() {
    let mut world = with_gateway((0..20).map(|number| below("shop", &format!("a{number}"))));
    world.apply([below("wiki", "a0")]);
    assert_eq!(world.recorded(SHARED), ["*", "a0"]);
    world.delete("HTTPRoute wiki/a0");
    assert_eq!(world.recorded(SHARED), ["*"]);
    world.apply((0..20).map(|number| below("wiki", &format!("a{number}"))));
    assert_eq!(world.recorded(SHARED).len(), 11, "a rival must not fill the zone");
}

#[test]
fn a_login_is_in_force_whatever_becomes_of_another_teams() {
    let mut world = with_gateway([with_login(below("shop", "a"), "a@example.com")]);
    world.is_cloudflare_down = true;
    world.apply([with_login(below("wiki", "b"), "b@example.com"), with_login(below("shop", "c"), "c@example.com")]);
    let hash = crate::routing::model::AccessAnnotation::read("emails: [b@example.com]").login.unwrap().id();
    let access =
        json!({"policyHash": "", "audiences": {"b.apps.example.com": "b"}, "logins": {"b.apps.example.com": hash}});
    world.patch(&format!("Tunnel {SHARED}"), json!({"status": {"access": access}}));
    world.restart();
    let hosts = world.table(SHARED).hosts;
    let is_open = |name: &str| hosts[&format!("{name}.apps.example.com").parse().unwrap()].audience.is_some();
    assert_eq!(["a", "b", "c"].map(is_open), [true, true, false]);
}

#[test]
fn a_full_table_refuses_the_newcomer_and_keeps_room_for_other_teams() {
    let mut world = with_gateway((0..10).map(|number| with_patterns("wiki", &number.to_string(), 100)));
    world.apply((0..11).map(|number| with_patterns("shop", &format!("{number:02}"), 100)));
    let accepted = |world: &World, route: &str| world.condition(route, "Accepted").starts_with("Accepted");
    assert!((0..10).all(|number| accepted(&world, &format!("wiki/{number}"))));
    assert!(accepted(&world, "shop/09") && world.condition("shop/10", "Accepted").starts_with("TableFull"));

    // An edit that does not fit leaves its route as it was.
    world.apply([with_patterns("wiki", "0", 128)]);
    assert!(!accepted(&world, "wiki/0") && world.get(SHARED, "wiki.apps.example.com/0").is_ok());

    let mut alone = with_gateway((0..20).map(|number| with_patterns("shop", &format!("{number:02}"), 100)));
    alone.apply([with_patterns("wiki", "late", 100)]);
    assert!(!accepted(&alone, "shop/19") && accepted(&alone, "wiki/late"));
}

#[test]
fn a_login_that_grows_or_a_crowd_of_names_takes_no_other_namespaces_record() {
    let crowd = |guests: usize| {
        let guests = (0..guests).map(|number| format!("guest-{number}@example.com")).collect::<Vec<_>>().join(",");
        (0..1100).map(move |number| with_login(below("shop", &format!("a{number}")), &guests))
    };
    let mut world = with_gateway(crowd(1).chain([with_login(below("wiki", "z"), "b@example.com")]));
    world.apply(crowd(30));
    assert!(world.recorded(SHARED).contains(&"z") && world.recorded(SHARED).len() < 1000);
}

#[test]
fn a_login_waits_for_the_names_around_it_to_get_records() {
    let mut world = with_gateway([below("shop", "x.wiki")]);
    world.is_cloudflare_down = true;
    world.apply([with_login(below("wiki", "wiki"), "b@example.com")]);
    assert_eq!(world.recorded(SHARED), ["*", "x.wiki"]);
    world.is_cloudflare_down = false;
    world.wait(1);
    assert_eq!(world.recorded(SHARED), ["*", "wiki", "x.wiki"]);
    assert!(world.condition("wiki/wiki", "Public").starts_with("Public"));
}

#[test]
fn other_peoples_objects_cost_no_translation() {
    let mut world = with_gateway([below("shop", "shop")]);
    let (plans, mut foreign) = (world.plans, below("wiki", "foreign"));
    foreign["spec"]["parentRefs"][0]["name"] = json!("envoy");
    world.apply([foreign, json!({"kind": "Secret", "metadata": {"namespace": "shop", "name": "other"}})]);
    world.patch("Namespace /wiki", json!({"metadata": {"labels": {"team": "b"}}}));
    world.patch("Service wiki/web", json!({"spec": {"ports": [{"port": 81}]}}));
    assert_eq!(world.plans, plans);
}

#[test]
fn a_route_that_came_before_its_gateway_is_served() {
    let mut world = World::with(&[DOMAINS], [below("shop", "shop")]);
    world.apply([gateway("shared", WILDCARD)]);
    assert_eq!(world.get(SHARED, &format!("{SHOP}/")), served("web", "shop"));
}
