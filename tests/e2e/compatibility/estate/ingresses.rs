//! Ingresses, with each kind of annotation that the release serves or withholds.

use super::{Expectation, VISITOR, apply_example, get, get_logged_in};
use crate::{
    ingress::support::{NGINX, OURS, annotated, nginx, put_all, tunnel},
    support::*,
};

const SITE: &str = "site.example.com";

pub async fn create(world: &World) -> Vec<Expectation> {
    let mut expectations = through_the_router(world).await;
    expectations.extend(with_a_patched_login(&world.neighbour("intranet").await).await);
    expectations
}

async fn through_the_router(world: &World) -> Vec<Expectation> {
    apply_example(world, "ingress").await;
    world.put_secret("users", json!({"auth": "ada:{PLAIN}open sesame"})).await;
    let verified = [
        ("backend-protocol", "HTTPS"),
        ("proxy-ssl-verify", "on"),
        ("proxy-ssl-secret", "shop/ca"),
        ("proxy-ssl-name", "secure.internal"),
    ];
    let login = format!("{{emails: [{VISITOR}]}}");
    let all = [
        annotated(ingress("site", SITE, &[("/", "web")]), OURS, &[("connector", "{replicas: 2}")]),
        annotated(ingress("canary", SITE, &[("/", "api")]), NGINX, &[("canary", "true"), ("canary-by-header", "Beta")]),
        nginx("docs", SITE, ("/docs/(.*)", "api"), &[("rewrite-target", "/$1")]),
        nginx("password", SITE, ("/staff", "web"), &[("auth-type", "basic"), ("auth-secret", "users")]),
        nginx("office", SITE, ("/hr", "web"), &[("whitelist-source-range", "127.0.0.7")]),
        nginx("secure", SITE, ("/secure", "secure"), &verified),
        restricted_ingress("withheld", SITE, "/admin"),
        annotated(ingress("team", "team.example.com", &[("/", "web")]), OURS, &[("access", &login)]),
        annotated(ingress("direct", "direct.example.com", &[("/", "api")]), OURS, &[("router", "false")]),
    ];
    put_all(world, all).await;
    let at = |path: &str| get(world, &format!("{SITE}{path}"));
    vec![
        (get(world, "blog.example.com"), 200, "Hostname: web-"),
        (at("/"), 200, "Hostname: web-"),
        (at("/").header("Beta", "always"), 200, "Hostname: api-"),
        (at("/docs/start"), 200, "GET /start "),
        (at("/staff"), 401, ""),
        (at("/staff").basic_auth("ada", Some("open sesame")), 200, "Hostname: web-"),
        (at("/hr"), 403, ""),
        (visit_from(OFFICE, SITE, "/hr"), 200, "Hostname: web-"),
        (at("/secure"), 200, "Hostname: secure-"),
        (at("/admin"), 503, ""),
        (get(world, "team.example.com"), 302, ""),
        (get_logged_in(world, "team.example.com"), 200, "Hostname: web-"),
        (get(world, "direct.example.com"), 200, "Hostname: api-"),
    ]
}

async fn with_a_patched_login(world: &World) -> Vec<Expectation> {
    world.app("web").await;
    world.put(ingress("home", "intranet.example.com", &[("/", "web")])).await;
    eventually("the Ingresses' Tunnel", async || tunnel(world).get().await).await;
    tunnel(world).edit(json!({"access": {"emails": [VISITOR]}})).await;
    vec![
        (get(world, "intranet.example.com"), 302, ""),
        (get_logged_in(world, "intranet.example.com"), 200, "Hostname: web-"),
    ]
}
