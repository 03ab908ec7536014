//! Which Ingress gets each path.

use super::*;

const TUNNEL: &str = "shop/ingress";

#[test]
fn the_oldest_wins_a_clash_however_the_path_is_spelt() {
    let world = World::with(
        &[],
        [ingress("old", SHOP, &["/api", "/api"], "api"), ingress("new", SHOP, &["/api/", "/%61pi", "/new"], "web")],
    );
    assert_eq!(
        ["/api", "/new"].map(|path| world.get(TUNNEL, &format!("{SHOP}{path}"))),
        [served("api", "shop"), served("web", "shop")]
    );
    assert_eq!((world.problems("old"), world.problems("new").matches("RouteConflict").count()), ("", 2));
}

#[test]
fn a_path_or_a_host_that_cannot_be_served_costs_only_itself() {
    let long = format!("/{}", "a".repeat(512));
    for bad in ["/a b", "/a?b", "/a#b", "a", "/(a", &long] {
        let world = World::with(&[], [ingress("site", SHOP, &[bad, "/"], "web")]);
        assert!(
            world.get(TUNNEL, &format!("{SHOP}/")).is_ok() && world.problems("site").starts_with("RuleNotSupported"),
            "{bad}"
        );
    }
    for bad in ["localhost", &format!("{}.com", "a".repeat(64))] {
        let world = World::with(&[], [ingress("site", bad, &["/"], "web")]);
        assert!(world.problems("site").starts_with("RuleNotSupported") && world.tables.is_empty(), "{bad}");
    }
}

#[test]
fn a_restricted_path_does_not_fall_through_to_a_wildcard_or_a_twin() {
    let admin = annotated(ingress("admin", SHOP, &["/admin"], "web"), &format!("{NGINX}/auth-type"), "digest");
    for host in [SHOP, WILDCARD] {
        let world = World::with(&[], [ingress("site", host, &["/", "/admin/"], "web"), admin.clone()]);
        assert_eq!(
            ["/", "/admin/x"].map(|path| world.get(TUNNEL, &format!("{SHOP}{path}"))),
            [served("web", "shop"), Err(503)]
        );
    }
}

#[test]
fn a_canary_adds_no_restriction_and_lifts_none() {
    let main = ingress("main", SHOP, &["/"], "web");
    let canary = annotated(ingress("canary", SHOP, &["/"], "api"), &format!("{NGINX}/canary"), "true");
    let backends = |all: [Value; 2]| {
        let routes = World::with(&[], all).table(TUNNEL).routes;
        routes.iter().map(|it| (it.rules[0].backends.len(), it.guard.is_some())).collect::<Vec<_>>()
    };
    assert_eq!(backends([with_address_list(main.clone()), canary.clone()]), [(2, true)]);
    assert_eq!(backends([with_address_list(main.clone()), with_address_list(canary.clone())]), [(2, true)]);
    assert_eq!(backends([main.clone(), with_address_list(canary.clone())]), [(1, false)]);
    assert_eq!(backends([main, annotated(canary, &format!("{NGINX}/canary"), "ture")]), [(1, false)]);
}

#[test]
fn a_canary_whose_service_is_missing_takes_no_request_and_is_told() {
    let canary = annotated(ingress("canary", SHOP, &["/"], "missing"), &format!("{NGINX}/canary"), "true");
    let world = World::with(
        &[],
        [ingress("main", SHOP, &["/"], "web"), annotated(canary, &format!("{NGINX}/canary-weight"), "100")],
    );
    assert_eq!((world.get(TUNNEL, &format!("{SHOP}/")), world.problems("main")), (served("web", "shop"), ""));
    assert!(world.problems("canary").starts_with("ServiceNotFound"));
}

#[test]
fn a_load_balancer_that_names_no_scheme_was_internal() {
    let alb = annotated(ingress("web", SHOP, &["/"], "web"), "alb.ingress.kubernetes.io/target-type", "ip");
    assert!(World::with(&[], [alb.clone()]).problems("web").starts_with("RestrictionNotSupported"));
    let waived = annotated(alb.clone(), "tunnel-operator.dev/ignore-annotations", "alb.ingress.kubernetes.io/scheme");
    for public in [annotated(alb, "alb.ingress.kubernetes.io/scheme", "internet-facing"), waived] {
        assert_eq!(World::with(&[], [public]).get(TUNNEL, &format!("{SHOP}/")), served("web", "shop"));
    }
}

#[test]
fn a_login_outlives_the_loss_of_its_paths() {
    let guarded = with_address_list(ingress("guarded", SHOP, &["/"], "web"));
    let world = World::with(&[], [guarded, with_login(ingress("login", SHOP, &["/"], "web"), "a@example.com")]);
    assert!(world.objects["Tunnel shop/ingress"]["spec"]["router"]["hostnames"][0]["access"].is_object());
}

#[test]
fn an_alias_belongs_to_the_first_host() {
    let mut site = ingress("site", "m.example.com", &["/"], "web");
    for host in ["a.example.com", "z.example.com"] {
        let rule = ingress("site", host, &["/"], "api")["spec"]["rules"][0].clone();
        site["spec"]["rules"].as_array_mut().unwrap().push(rule);
    }
    let site = annotated(site, &format!("{NGINX}/server-alias"), "alias.example.com");
    let world = World::with(&[], [annotated(site, &format!("{NGINX}/app-root"), "/app")]);
    assert_eq!(world.get("shop/ingress", "alias.example.com/app"), served("web", "shop"));
}
