//! Invariant 10: a URL that serves keeps serving.

use super::*;

const SHARED: &str = "platform/gateway-shared";

#[test]
fn an_unrelated_annotation_is_reported_and_served() {
    for key in ["acme.io/cost-center", "app.gitlab.com/env"] {
        let mut world = with_gateway([ingress("site", "a.example.com", &["/"], "web")]);
        world.apply([
            annotated(ingress("site", "a.example.com", &["/"], "web"), key, "42"),
            annotated(below("shop", "shop"), key, "42"),
            annotated(tunnel(json!({"service": {"name": "web"}})), key, "42"),
        ]);
        for (tunnel, host) in [("shop/ingress", "a.example.com"), (SHARED, SHOP), ("shop/site", "site.example.com")] {
            assert_eq!(world.get(tunnel, &format!("{host}/")), served("web", "shop"));
        }
        assert!(
            world.events["Ingress shop/site"][0].contains(key)
                && world.condition("shop/shop", "Accepted").contains(key)
        );
        assert!(world.summaries["shop/site"].ignored_annotations.as_ref().unwrap().message.contains(key));
    }
}

#[test]
fn what_closes_keeps_its_record_and_gains_none() {
    let closed = |object: Value| annotated(object, &format!("{NGINX}/auth-type"), "digest");
    let mut world = World::with(&[], [ingress("site", "a.example.com", &["/"], "web")]);
    world.apply([
        closed(ingress("site", "a.example.com", &["/"], "web")),
        closed(ingress("new", "b.example.com", &["/"], "web")),
    ]);
    world.wait(600);
    world.restart();
    assert_eq!(
        (world.recorded("shop/ingress"), world.get("shop/ingress", "a.example.com/")),
        (vec!["a.example.com"], Err(503))
    );
}

#[test]
fn an_https_listener_takes_no_visitor_from_a_route_that_has_only_the_http_one() {
    let mut site = below("shop", "shop");
    site["spec"]["parentRefs"][0]["sectionName"] = json!("web");
    let (mut world, mut both) = (with_gateway([site]), gateway("shared", WILDCARD));
    let https = json!({"name": "secure", "hostname": WILDCARD, "port": 443, "protocol": "HTTPS"});
    both["spec"]["listeners"].as_array_mut().unwrap().push(https);
    world.apply([both]);
    assert_eq!(world.get(SHARED, &format!("{SHOP}/")), served("web", "shop"));
}

#[test]
fn a_route_that_moves_to_another_gateway_is_served_by_both_for_a_while() {
    let mut moved = below("shop", "shop");
    moved["spec"]["parentRefs"][0]["name"] = json!("other");
    let mut world = with_gateway([gateway("other", SHOP), below("shop", "shop")]);
    world.apply([moved]);
    world.wait(30);
    let answers =
        |world: &World| [SHARED, "platform/gateway-other"].map(|tunnel| world.get(tunnel, &format!("{SHOP}/")));
    assert_eq!(answers(&world), [served("web", "shop"), served("web", "shop")]);
    world.wait(10);
    assert_eq!(answers(&world), [Err(404), served("web", "shop")]);
}

#[test]
fn a_deleted_route_stops_at_once() {
    let mut world = with_gateway([below("shop", "shop")]);
    world.delete("HTTPRoute shop/shop");
    assert_eq!(world.get(SHARED, &format!("{SHOP}/")), Err(404));
}

#[test]
fn the_last_ingress_is_served_until_its_old_record_is_back() {
    let mut world = World::with(&[], [ingress("site", SHOP, &["/"], "web")]);
    world.is_cloudflare_down = true;
    let replaced = json!([{"type": "A", "content": "192.0.2.1", "proxied": true, "ttl": 1}]);
    world.patch(
        "Tunnel shop/ingress",
        json!({"status": {"hostnames": [{"name": SHOP, "held": true, "published": true, "replaced": replaced}]}}),
    );
    world.patch("Ingress shop/site", json!({"spec": {"ingressClassName": "nginx"}}));
    assert_eq!(
        (world.recorded("shop/ingress"), world.get("shop/ingress", &format!("{SHOP}/"))),
        (vec![], served("web", "shop"))
    );
    world.is_cloudflare_down = false;
    world.wait(1);
    assert!(!world.objects.contains_key("Tunnel shop/ingress"));
}

#[test]
fn the_last_ingress_may_be_made_again_for_15_seconds() {
    let mut world = World::with(&[], [ingress("site", SHOP, &["/"], "web")]);
    world.delete("Ingress shop/site");
    world.wait(14);
    assert_eq!(
        (world.recorded("shop/ingress"), world.get("shop/ingress", &format!("{SHOP}/"))),
        (vec!["shop"], Err(503))
    );
    world.wait(2);
    assert!(!world.objects.contains_key("Tunnel shop/ingress"));
}

#[test]
fn a_tunnel_keeps_a_service_and_an_authority_that_go_missing() {
    let origin = json!({"caSecret": {"name": "ca"}});
    let mut world =
        World::with(&[], [tunnel(json!({"service": {"name": "secure", "scheme": "https"}, "origin": origin}))]);
    let before = world.table("shop/site");
    world.delete("Secret shop/ca");
    world.delete("Service shop/secure");
    world.restart();
    assert_eq!((world.table("shop/site"), before.authorities.len()), (before, 1));
    assert!(world.summaries["shop/site"].hostnames.values().all(|hostname| hostname.problem.is_some()));
}

#[test]
fn a_hostname_leaves_for_the_gateway_only_once_that_is_ready_and_never_without_its_login() {
    let mut closed = gateway("shared", WILDCARD);
    closed["spec"]["listeners"][0]["allowedRoutes"] = json!({});
    let mut world = World::with(&[DOMAINS], [closed, ingress("site", SHOP, &["/"], "web")]);
    world.flags.push("--ingress-gateway=platform/shared".into());
    world.restart();
    assert!(world.recorded("shop/ingress") == ["shop"] && world.problems("site").starts_with("NotAllowedByListeners"));

    world.patch("Tunnel shop/ingress", json!({"spec": {"access": {"emails": ["a@example.com"]}}}));
    world.apply([gateway("shared", WILDCARD)]);
    assert_eq!((world.recorded("shop/ingress"), world.get(SHARED, &format!("{SHOP}/"))), (vec!["shop"], Err(404)));

    world.patch("Tunnel shop/ingress", json!({"spec": {"access": null}}));
    assert!(!world.objects.contains_key("Tunnel shop/ingress"));
    assert_eq!(world.get(SHARED, &format!("{SHOP}/")), served("web", "shop"));
}

#[test]
fn only_a_login_and_the_names_around_it_need_records() {
    let named = |name: &str| below("shop", name);
    let world = with_gateway([
        named("one"),
        named("deep.two"),
        with_login(named("x.pr"), "a@example.com"),
        named("y.pr"),
        named("pr"),
    ]);
    assert_eq!(world.recorded(SHARED), ["*", "pr", "x.pr", "y.pr"]);
}

#[test]
fn a_name_that_the_wildcard_does_not_reach_gets_a_record() {
    let mut world = with_gateway([below("shop", "y.pr"), below("shop", "one")]);
    world.shadowed.insert("y.pr.apps.example.com".parse().unwrap());
    world.wait(1);
    assert_eq!(world.recorded(SHARED), ["*", "y.pr"]);
}

#[test]
fn no_record_goes_before_the_one_that_replaces_it_serves() {
    for (old, new, left) in [(SHOP, WILDCARD, "*"), (WILDCARD, SHOP, "shop")] {
        let mut world = World::with(&[DOMAINS], [gateway("shared", old), below("shop", "shop")]);
        world.is_cloudflare_down = true;
        world.apply([gateway("shared", new)]);
        assert_eq!(world.recorded(SHARED), ["*", "shop"]);
        world.is_cloudflare_down = false;
        world.wait(1);
        assert_eq!(world.recorded(SHARED), [left]);
    }
}

#[test]
fn a_new_leader_writes_nothing_and_comes_to_what_the_last_one_remembered() {
    let spec = json!({"targetRefs": [{"kind": "Service", "name": "web"}], "validation": {"wellKnownCACertificates": "System", "hostname": "a.b"}});
    let policy = json!({"kind": "BackendTLSPolicy", "metadata": {"namespace": "shop", "name": "tls"}, "spec": spec});
    let mut world =
        with_gateway([below("shop", "one"), below("wiki", "two"), ingress("site", "a.example.com", &["/"], "web")]);
    world.apply([policy, with_login(below("wiki", "three"), "a@example.com")]);
    world.delete("Service wiki/web");
    let state =
        |world: &World| (world.objects.clone(), world.tables.values().map(|it| it.revision).collect::<Vec<u64>>());
    let before = state(&world);
    world.restart();
    assert_eq!(state(&world), before);
}
