//! Invariant 11: what should be closed is closed.

use super::*;

const SHARED: &str = "platform/gateway-shared";
const SPELLINGS: [&str; 5] = ["/admin", "//admin", "/ADMIN", "/%61dmin/x", "/admin;x"];

#[track_caller]
fn assert_only_admin_is_closed(world: &World, tunnel: &str, host: &str) {
    assert_eq!(world.get(tunnel, &format!("{host}/")), served("web", "shop"));
    for path in SPELLINGS {
        assert!(world.get(tunnel, &format!("{host}{path}")).is_err(), "{path}");
    }
}

/// It runs, has a router, and confirms no table.
fn deaf_pod(tunnel: &str, world: &World) -> Value {
    let (namespace, name) = tunnel.split_once('/').unwrap();
    let annotations = json!({"tunnel-operator.dev/table-revision": world.tables[tunnel].revision.to_string()});
    let metadata = json!({"namespace": namespace, "name": "deaf", "labels": {"tunnel-operator.dev/tunnel": name}, "annotations": annotations});
    json!({"kind": "Pod", "metadata": metadata, "status": {"phase": "Running"}})
}

#[test]
fn a_restriction_that_a_pod_lacks_is_left_to_the_controller_even_by_the_next_leader() {
    let [a, b] = ["a", "b"].map(|name| ingress(name, &format!("{name}.example.com"), &["/"], "web"));
    let mut world = World::with(&[], [a.clone(), b]);
    world.apply([deaf_pod("shop/ingress", &world)]);
    world.apply([with_address_list(a), ingress("b", "b.example.com", &["/"], "api")]);
    for _ in 0..2 {
        let summary = &world.summaries["shop/ingress"];
        let unenforced: Vec<&str> = summary.table.as_ref().unwrap().unenforced.keys().map(|it| it.as_str()).collect();
        assert_eq!(unenforced, ["a.example.com"]);
        assert!(summary.hostnames.values().all(|hostname| hostname.is_pending));
        world.restart();
    }
    world.delete("Pod shop/deaf");
    assert!(world.summaries["shop/ingress"].table.as_ref().unwrap().unenforced.is_empty());
}

#[test]
fn a_new_route_is_not_public_until_the_pods_have_it() {
    let mut world = with_gateway([below("shop", "old")]);
    world.apply([deaf_pod(SHARED, &world)]);
    world.apply([below("shop", "new")]);
    world.wait(2);
    assert!(world.condition("shop/new", "Public").starts_with("Creating: waiting for the pods"));
    assert!(world.condition("shop/old", "Public").starts_with("Public"));
}

#[test]
fn a_login_outlives_its_routes_listener() {
    let mut admin = with_login(route("shop", "admin", SHOP, "/admin"), "a@example.com");
    let mut world = with_gateway([route("shop", "site", SHOP, "/"), admin.clone()]);
    admin["spec"]["parentRefs"][0]["sectionName"] = json!("renamed");
    world.apply([admin.clone()]);
    assert_eq!(world.get(SHARED, &format!("{SHOP}/admin")), Err(403));

    admin["spec"]["parentRefs"][0]["name"] = json!("mistyped");
    world.apply([admin]);
    assert_only_admin_is_closed(&world, SHARED, SHOP);
}

#[test]
fn a_path_that_another_class_restricts_is_closed_on_every_kind_of_parent() {
    let mut admin = with_address_list(ingress("admin", SHOP, &["/admin"], "web"));
    admin["spec"]["ingressClassName"] = json!("nginx");
    let sites = [
        ("shop/ingress", ingress("site", SHOP, &["/"], "web")),
        ("shop/site", tunnel(json!({"hostname": SHOP, "service": {"name": "web"}}))),
        (SHARED, route("shop", "site", SHOP, "/")),
    ];
    for (tunnel, site) in sites {
        let mut world = with_gateway([site]);
        world.apply([admin.clone()]);
        assert_only_admin_is_closed(&world, tunnel, SHOP);
        world.delete("Ingress shop/admin");
        assert_eq!(world.get(tunnel, &format!("{SHOP}/admin")), served("web", "shop"));
    }
    let world = World::with(&[], [admin, ingress("site", SHOP, &["/"], "web")]);
    assert!(world.events["Ingress shop/site"][0].contains("since Ingress admin restricts it"));
}

fn expression(name: &str, pattern: &str) -> Value {
    let mut route = route("shop", name, SHOP, pattern);
    route["spec"]["rules"][0]["matches"][0]["path"]["type"] = json!("RegularExpression");
    route
}

fn of_another_class(mut ingress: Value) -> Value {
    ingress["spec"]["ingressClassName"] = json!("nginx");
    ingress
}

#[test]
fn an_open_expression_never_hides_a_restricted_path() {
    let foreign = of_another_class(with_address_list(ingress("admin", SHOP, &["/admin"], "web")));
    let unenforced = annotated(route("shop", "admin", SHOP, "/admin"), "konghq.com/plugins", "x");
    for pattern in ["/.*", "/([a-zA-Z0-9;/]*)", "/(admin|shop)?/?.*", "(/admin(/|$)(.*)|/.*)"] {
        for admin in [&foreign, &unenforced] {
            let world = with_gateway([expression("site", pattern), admin.clone()]);
            assert_only_admin_is_closed(&world, SHARED, SHOP);
        }
        if pattern.starts_with('/') {
            let world = World::with(&[], [ingress("site", SHOP, &[pattern], "web"), foreign.clone()]);
            assert_only_admin_is_closed(&world, "shop/ingress", SHOP);
        }
    }
}

#[test]
fn an_expression_for_a_part_of_a_restricted_path_stays_open() {
    let restricted = |path: &str| annotated(route("shop", "admin", SHOP, path), "konghq.com/plugins", "x");
    for (closed, pattern, path, is_open) in [
        ("/admin", "/admin/public/.*", "/admin/public/a", true),
        ("/admin", "(?i)/ADMIN/(css|js)/.+", "/admin/js/a", true),
        ("/", "/(healthz|ready)", "/ready", true),
        ("/", "/.well-known/(.*)", "/.well-known/a", true),
        ("/admin", "/admin/.*", "/admin/a", false),
        ("/api/v1", "/api/v./orders/.*", "/api/v1/orders/7", false),
        ("/", "/../.*", "/en/a", false),
        ("/admin", r"/.*\.css", "/admin/a.css", false),
        ("/admin", r"/.*\.css", "/a.css", true),
        ("/", "/.*", "/a", false),
    ] {
        let world = with_gateway([expression("site", pattern), restricted(closed)]);
        assert_eq!(world.get(SHARED, &format!("{SHOP}{path}")).is_ok(), is_open, "{pattern} at {path}");
    }

    // The open prefix lifts the restriction, and then the expression has its usual rank.
    let mut public = route("shop", "public", SHOP, "/admin/public");
    public["spec"]["rules"][0]["backendRefs"][0]["name"] = json!("api");
    let world = with_gateway([expression("site", "/.*"), public, restricted("/admin")]);
    assert_eq!(world.get(SHARED, &format!("{SHOP}/admin/public")), served("web", "shop"));
}

#[test]
fn a_tunnels_path_does_not_outrank_a_closed_one() {
    for (path, closed) in [("/api", "/api/admin"), ("/admin", "/admin")] {
        let site = tunnel(json!({"routes": [{"hostname": SHOP, "path": path, "service": {"name": "web"}}]}));
        let world =
            World::with(&[], [site, of_another_class(with_address_list(ingress("admin", SHOP, &[closed], "web")))]);
        assert_eq!(world.get("shop/site", &format!("{SHOP}{closed}")), Err(503), "{path}");
    }
}

#[test]
fn a_tunnels_exact_path_beats_a_refusing_prefix_but_not_a_withheld_one() {
    let exact = json!({"hostname": SHOP, "path": "/api", "pathType": "Exact", "service": {"name": "web"}});
    let refusing = json!({"routes": [exact, {"hostname": SHOP, "path": "/api", "status": 404}]});
    let withheld = json!({"routes": [exact], "withheld": [{"hostname": SHOP, "path": "/api"}]});
    let answers =
        [refusing, withheld].map(|spec| World::with(&[], [tunnel(spec)]).get("shop/site", &format!("{SHOP}/api")));
    assert_eq!(answers, [served("web", "shop"), Err(503)]);
}

#[test]
fn a_wildcards_restriction_holds_at_a_narrower_listener() {
    let mut admin = annotated(route("shop", "admin", "*.example.com", "/admin"), "konghq.com/plugins", "x");
    admin["spec"]["parentRefs"][0]["name"] = json!("mistyped");
    let world = World::with(&[], [gateway("shared", SHOP), route("shop", "site", "*.example.com", "/"), admin]);
    assert_only_admin_is_closed(&world, SHARED, SHOP);
}

#[test]
fn a_restricted_match_that_cannot_be_used_closes_all_that_it_may_have_meant() {
    let bad_path = expression("admin", r"/admin\p{L}*.*");
    let mut bad_header = route("shop", "admin", SHOP, "/admin");
    bad_header["spec"]["rules"][0]["matches"][0]["headers"] =
        json!([{"type": "RegularExpression", "name": "x", "value": r"\p{L}"}]);
    for admin in [bad_path, bad_header] {
        let mut elsewhere = with_login(admin.clone(), "a@example.com");
        elsewhere["spec"]["parentRefs"][0]["name"] = json!("another-controllers");
        let unenforced = annotated(admin.clone(), "konghq.com/plugins", "x");
        let guarded = annotated(admin.clone(), "tunnel-operator.dev/allowlist-source-range", "10.0.0.0/8");
        for restricted in [elsewhere, unenforced, guarded] {
            let world = with_gateway([route("shop", "site", SHOP, "/"), restricted]);
            assert_only_admin_is_closed(&world, SHARED, SHOP);
        }
        let world = with_gateway([route("shop", "site", SHOP, "/"), admin]);
        assert_eq!(world.get(SHARED, &format!("{SHOP}/admin")), served("web", "shop"));
    }
}

#[test]
fn a_login_of_ours_stands_in_for_another_classes_only_at_the_same_path() {
    let theirs = |name: &str, path: &str| {
        let mut ingress = annotated(ingress(name, SHOP, &[path], "web"), &format!("{NGINX}/auth-type"), "digest");
        ingress["spec"]["ingressClassName"] = json!("nginx");
        ingress
    };
    let site = tunnel(json!({"hostname": SHOP, "service": {"name": "web"}, "access": {"emails": ["a@example.com"]}}));
    let world = World::with(&[], [theirs("all", "/"), theirs("admin", "/admin"), site]);
    assert_only_admin_is_closed(&world, "shop/site", SHOP);
}

#[test]
fn another_namespaces_restriction_closes_nothing() {
    let mut admin = with_address_list(ingress("admin", SHOP, &["/"], "web"));
    admin["spec"]["ingressClassName"] = json!("nginx");
    let world =
        with_gateway([route("wiki", "site", SHOP, "/"), with_address_list(route("shop", "all", SHOP, "/")), admin]);
    assert_eq!(world.get(SHARED, &format!("{SHOP}/")), served("web", "wiki"));
}

#[test]
fn a_login_that_was_patched_onto_the_tunnel_comes_back_with_it() {
    let (mut world, access) =
        (World::with(&[], [ingress("site", SHOP, &["/"], "web")]), json!({"emails": ["a@example.com"]}));
    world.patch("Tunnel shop/ingress", json!({"spec": {"access": access}}));
    world.delete("Tunnel shop/ingress");
    assert_eq!(world.objects["Tunnel shop/ingress"]["spec"]["access"], access);

    let restored = World::with(&[], [world.objects["Ingress shop/site"].clone()]);
    assert_eq!(restored.objects["Tunnel shop/ingress"]["spec"]["access"], access);

    world.patch("Tunnel shop/ingress", json!({"spec": {"access": null}}));
    world.delete("Tunnel shop/ingress");
    assert_eq!(world.objects["Tunnel shop/ingress"]["spec"]["access"], Value::Null);
}

#[test]
fn a_restriction_that_has_no_effect_on_its_kind_closes_its_object() {
    for key in ["tunnel-operator.io/access", "nginx.ingress.kubernetes.io/auth-url", "konghq.com/plugins"] {
        let world = with_gateway([
            route("shop", "site", SHOP, "/"),
            annotated(route("shop", "admin", SHOP, "/admin"), key, "x"),
        ]);
        assert_only_admin_is_closed(&world, SHARED, SHOP);
        let public = world.condition("shop/admin", "Public");
        assert!(
            public.starts_with("RestrictionNotSupported") && public.contains(key) && public.contains(ACCESS),
            "{public}"
        );
    }

    let world = World::with(&[], [with_login(tunnel(json!({"service": {"name": "web"}})), "a@example.com")]);
    assert_eq!(world.get("shop/site", "site.example.com/"), Err(503));
    let problem = world.summaries["shop/site"].hostnames.values().next().unwrap().problem.clone().unwrap();
    assert!(problem.message.contains("set spec.access"), "{problem}");
}

#[test]
fn a_stream_with_a_restriction_loses_its_rule() {
    let database = tunnel(json!({"service": {"name": "web", "scheme": "tcp"}}));
    let tcp = annotated(ingress("db", SHOP, &["/"], "web"), &format!("{NGINX}/backend-protocol"), "tcp");
    for (tunnel, object) in [("shop/site", database), ("shop/ingress", tcp)] {
        let stream = |world: &World| world.summaries[tunnel].hostnames.values().next().unwrap().stream.clone().unwrap();
        let mut world = World::with(&[], [object.clone()]);
        assert!(stream(&world).port == Some(80) && !stream(&world).is_forbidden);
        world.apply([with_address_list(object)]);
        assert!(stream(&world).is_forbidden, "{tunnel}");
    }
}

#[test]
fn a_security_policy_closes_what_it_targets_unless_it_is_only_about_cors() {
    let policy = |spec: Value| json!({"kind": "SecurityPolicy", "metadata": {"namespace": "shop", "name": "lock"}, "spec": spec});
    let target = json!({"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "name": "admin"});
    let mut admin = route("shop", "admin", SHOP, "/admin");
    admin["metadata"]["labels"] = json!({"tier": "staff"});
    let mut world = with_gateway([route("shop", "site", SHOP, "/"), admin]);
    for spec in [
        json!({"targetRef": target, "basicAuth": {}}),
        json!({"targetRefs": [target], "cors": {}, "jwt": {}}),
        json!({"targetSelectors": [{"kind": "HTTPRoute", "matchLabels": {"tier": "staff"}}], "oidc": {}}),
    ] {
        world.apply([policy(spec)]);
        assert_only_admin_is_closed(&world, SHARED, SHOP);
        world.apply([policy(json!({"targetRefs": [target], "cors": {}}))]);
        assert_eq!(world.get(SHARED, &format!("{SHOP}/admin")), served("web", "shop"));
    }

    let mut on_gateway = policy(json!({"targetRefs": [{"kind": "Gateway", "name": "shared"}], "jwt": {}}));
    on_gateway["metadata"]["namespace"] = json!("platform");
    world.apply([on_gateway]);
    assert_eq!((world.get(SHARED, &format!("{SHOP}/")), world.recorded(SHARED)), (Err(403), vec!["*"]));
}

#[test]
fn a_refusing_status_takes_every_spelling_of_its_path() {
    let spec = json!({"service": {"name": "web"}, "routes": [{"path": "/admin", "status": 403}]});
    assert_only_admin_is_closed(&World::with(&[], [tunnel(spec)]), "shop/site", "site.example.com");
}

#[test]
fn a_filter_that_is_not_understood_closes_every_spelling_of_its_rule() {
    let set = |name: &str| json!({"set": [{"name": name, "value": "1"}]});
    for filter in [
        json!({"type": "ExternalAuth", "externalAuth": {}}),
        json!({"type": "ExtensionRef", "extensionRef": {}}),
        json!({"type": "CORS", "cors": {"denyOrigins": []}}),
        json!({"type": "RequestHeaderModifier", "requestHeaderModifier": set("Content-Length")}),
        json!({"type": "URLRewrite", "urlRewrite": {"path": {"type": "ReplaceFullPath", "replaceFullPath": "/a b"}}}),
    ] {
        let mut admin = route("shop", "admin", SHOP, "/admin");
        admin["spec"]["rules"][0]["filters"] = json!([filter]);
        let world = with_gateway([route("shop", "site", SHOP, "/"), admin]);
        assert_only_admin_is_closed(&world, SHARED, SHOP);
        assert!(world.condition("shop/admin", "Accepted").starts_with("UnsupportedValue"), "{filter}");
    }
}

#[test]
fn nothing_of_the_operators_namespace_is_served() {
    let spec = json!({"selector": {"app": "operator"}, "ports": [{"port": 80}]});
    let service = json!({"kind": "Service", "metadata": {"namespace": "tunnel-system", "name": "web"}, "spec": spec});
    let world = with_gateway([service, below("tunnel-system", "metrics")]);
    assert_eq!(world.get(SHARED, "metrics.apps.example.com/metrics"), Err(500));
    assert!(world.condition("tunnel-system/metrics", "ResolvedRefs").starts_with("RefNotPermitted"));
}

#[test]
fn the_oldest_login_is_the_hostnames_and_a_route_with_another_is_closed() {
    let named = |name: &str| route("shop", name, SHOP, "/");
    let world =
        with_gateway([named("1"), with_login(named("2"), "a@example.com"), with_login(named("3"), "b@example.com")]);
    let table = world.table(SHARED);
    let login = &table.hosts[&SHOP.parse().unwrap()].login;
    assert!(login.is_some() && table.routes[1].login == *login && table.routes[2].login != *login);
    assert!(world.condition("shop/3", "Public").starts_with("AccessConflict"));
}

#[test]
fn a_login_does_not_pass_to_the_next_holder_of_its_hostname() {
    let audience = |namespace| {
        let mut world = with_gateway([with_login(below("shop", "app"), "a@example.com")]);
        world.is_cloudflare_down = true;
        world.apply([with_login(route(namespace, "next", "app.apps.example.com", "/"), "b@example.com")]);
        world.delete("HTTPRoute shop/app");
        world.table(SHARED).hosts[&"app.apps.example.com".parse().unwrap()].audience.is_some()
    };
    assert_eq!(["shop", "wiki"].map(audience), [true, false]);
}
