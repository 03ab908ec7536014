//! One Gateway for every namespace's Ingresses.

use super::support::*;
use crate::{
    gateway::support::{TRUSTED, cloudflare_writes, platform, with_gateways},
    support::*,
};

const DEV: &str = "dev@example.com";
const COMMON: &str = "domains[1].name=common.apps.example.com,domains[1].namespaces={shop,wiki}";

#[test]
fn namespaces_move_to_it_with_no_failed_request_and_share_only_what_the_admin_allows() {
    with_gateways(&[TRUSTED, COMMON, "ingressClass.gateway="], async |world| {
        let (shop, wiki) = (world.neighbour("shop").await, world.neighbour("wiki").await);
        tokio::join!(shop.app("cart"), wiki.app("pages"));
        let login = [("access", "{emails: [dev@example.com]}")];
        let private = annotated(ingress("private", "private.apps.example.com", &[("/", "cart")]), OURS, &login);
        put_all(&shop, [ingress("shop", "shop.apps.example.com", &[("/cart", "cart")]), private]).await;
        let mut traffic = Traffic::default();
        for (request, status) in [
            (get(&world, "shop.apps.example.com", "/cart"), 200),
            (get(&world, "private.apps.example.com", "/").header(fixed::LOGIN_HEADER, DEV), 200),
            (get(&world, "private.apps.example.com", "/"), 302),
        ] {
            answers(request.try_clone().unwrap(), status, "").await;
            traffic.expect(request, status, "");
        }

        world.upgrade(&["ingressClass.gateway=platform/shared"]).await;
        until_warned(&shop, "shop", "GatewayNotFound", "platform/shared").await;
        let platform = platform(&world).await;
        let shared = Tunnel::named(&platform, "platform", "gateway-shared");
        tunnel(&shop).gone().await;
        until_address(&shop, "shop", Some(&format!("{}.cfargotunnel.com", shared.tunnel_id().await))).await;
        let names = async || Vec::from_iter(world.cloudflare().await.records.into_iter().map(|record| record.name));
        eventually("only the records that are needed", async || (names().await.len() == 2).then_some(())).await;
        assert_eq!(world.cloudflare().await.tunnels.len(), 1);

        let writes = cloudflare_writes(&world).await;
        let mut default = ingress("default", "wiki.apps.example.com", &[("/start", "pages")]);
        default["spec"]["defaultBackend"] = json!({"service": {"name": "pages", "port": {"number": 80}}});
        let canary = [("canary", "true"), ("canary-weight", "100")];
        let theirs = [
            default,
            ingress("anywhere", "", &[("/", "pages")]),
            ingress("thief", "shop.apps.example.com", &[("/cart/pay", "pages")]),
            nginx("canary", "shop.apps.example.com", ("/cart", "pages"), &canary),
            ingress("common", "common.apps.example.com", &[("/wiki", "pages")]),
        ];
        put_all(&wiki, theirs).await;
        let ours = [
            nginx("common", "common.apps.example.com", ("/shop/(.*)", "cart"), &[("rewrite-target", "/$1")]),
            restricted_ingress("admin", "common.apps.example.com", "/admin"),
            restricted_ingress("hidden", "hidden.apps.example.com", "/"),
        ];
        put_all(&shop, ours).await;
        world.reaches("wiki.apps.example.com/else", "pages").await;
        world.reaches("common.apps.example.com/wiki", "pages").await;
        answers(get(&world, "common.apps.example.com", "/shop/list"), 200, "GET /list ").await;
        world.gets("common.apps.example.com/admin", 503).await;
        until_warned(&wiki, "thief", "SlugConflict", "in use by a route in another namespace").await;
        until_warned(&wiki, "canary", "CanaryNotServed", "no other Ingress of this namespace").await;
        // The contested hostname alone gets a record and a rule.
        eventually("its record", async || (names().await.len() == 3).then_some(())).await;
        assert!(cloudflare_writes(&world).await <= writes + 2);

        world.restart_operator().await;
        wiki.put(ingress("late", "late.apps.example.com", &[("/", "pages")])).await;
        world.reaches("late.apps.example.com", "pages").await;
        world.reaches("shop.apps.example.com/cart/pay", "cart").await;
        for hostname in ["shop.apps.example.com", "hidden.apps.example.com", "nobody.apps.example.com"] {
            assert_eq!(once(get(&world, hostname, "/")).await.status, 404, "{hostname}");
        }
        traffic.stop().await.assert_none_failed();
        assert!(tunnel(&wiki).get().await.is_none());
    });
}
