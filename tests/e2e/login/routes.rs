//! Paths that an Ingress or an HTTPRoute exempts, and paths on which the admin has an application.

use super::*;
use crate::{
    cli::support::assert_has,
    gateway::support::{TRUSTED, WILDCARD, gateway, platform, route, with_gateways, with_login},
};

#[test]
fn an_ingress_exempts_a_path_and_nothing_beside_it() {
    shared(async |world| {
        let host = format!("{}.example.com", world.namespace);
        world.app("web").await;
        let site = |access: &str| with_login(ingress("site", &host, &[("/", "web")]), access);
        world.put(site("{emails: [dev@example.com], exempt: [/hooks, /.well-known/acme-challenge]}")).await;
        world.reaches(&format!("{host}/hooks/stripe"), "web").await;
        world.reaches(&format!("{host}/.well-known/acme-challenge/abc"), "web").await;
        for (path, status) in [("/", 302), ("/hookshot", 302), ("/hooks/..;/private", 400)] {
            assert_eq!(world.visit(&host, path).await.unwrap().status, status, "{path}");
        }
        world.gets_as(DEV, &host, 200).await;

        world.put(site("emails: [dev@example.com]")).await;
        world.gets(&format!("{host}/hooks/stripe"), 302).await;
        world.gets_as(DEV, &format!("{host}/hooks/stripe"), 200).await;
    });
}

#[test]
fn a_route_exempts_only_what_its_gateway_allows() {
    with_gateways(&[TRUSTED], async |world| {
        const SHOP: &str = "shop.apps.example.com";
        let platform = platform(&world).await;
        platform.put(with_login(gateway(Some(WILDCARD)), "{emailDomains: [example.com], exempt: [/hooks]}")).await;
        world.app("web").await;
        world.put(route(&platform, "wiki", "wiki.apps.example.com", "web")).await;
        world.put(with_login(route(&platform, "shop", SHOP, "web"), "exempt: [/hooks/stripe, /admin]")).await;
        world.reaches(&format!("{SHOP}/hooks/stripe"), "web").await;
        for address in [SHOP, "shop.apps.example.com/admin", "wiki.apps.example.com/hooks/stripe"] {
            world.gets(address, 302).await;
            world.gets_as(DEV, address, 200).await;
        }
        let is_told = |route: &Value| route["status"].to_string().contains("/admin keeps its login");
        eventually("the refusal", async || world.object("httproute/shop").await.filter(is_told)).await;
    });
}

#[test]
fn an_admins_application_decides_on_its_path_and_on_no_other() {
    isolated(&["driftIntervalSec=1"], async |world| {
        const BLOG: &str = "blog.example.com";
        world.app("web").await;
        let tunnel =
            Tunnel::create(&world, "web", json!({"slug": "web", "service": {"name": "web"}, "access": only(OTHER)}))
                .await;
        world.put(with_login(ingress("blog", BLOG, &[("/", "web")]), "emails: [other@example.org]")).await;
        for host in [WEB, BLOG] {
            world.gets_as(OTHER, host, 200).await;
            let admin = format!("{host}/admin");
            foreign_app(&world, &admin).await;
            world.gets_as(DEV, &admin, 200).await;
            for (email, path, status) in
                [(OTHER, "/admin", 403), (OTHER, "/", 200), (DEV, "/", 403), (DEV, "/admin/..;/x", 400)]
            {
                assert_eq!(world.visit_as(email, host, path).await.unwrap().status, status, "{email} at {host}{path}");
            }
        }
        let status = tunnel.ready().await;
        assert_has(condition(&status, "PathHasOtherLogin")["message"].as_str().unwrap(), "web.example.com/admin");
    });
}
