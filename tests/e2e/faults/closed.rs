//! What the cluster says is closed is closed, however it is spelled and whatever Cloudflare's API does.

use super::serving::{routes, visitors};
use crate::support::*;

/// An HTTP client would tidy the path first.
async fn status_of(hostname: &str, path: &str) -> u16 {
    raw(None, hostname, path).await.split(' ').nth(1).unwrap().parse().unwrap()
}

#[test]
fn a_login_is_added_while_the_token_is_revoked() {
    isolated(&["connector.drainSec=1", "driftIntervalSec=2"], async |world| {
        world.app("web").await;
        let tunnel = Tunnel::create(&world, "private", routes(&["private"])).await;
        Tunnel::create(&world, "public", routes(&["public"])).await;
        world.reaches("private.example.com", "web").await;
        let traffic = visitors(&world, &["public"]).await;

        world.control.configure(|settings| settings.tokens.clear()).await.unwrap();
        tunnel.edit(json!({"access": {"emails": ["dev@example.com"]}})).await;
        assert!(tunnel.blocked("NotEnforced").await.1.contains("must stay stopped"));
        world.gets("private.example.com", 530).await;

        world.control.configure(|settings| settings.tokens.push(fixed::API_TOKEN.into())).await.unwrap();
        world.gets_as("dev@example.com", "private.example.com", 200).await;
        assert_eq!(world.visit("private.example.com", "/").await.unwrap().status, 302);
        traffic.stop().await.assert_none_failed();
    });
}

#[test]
fn a_restricted_path_does_not_fall_through_to_an_open_one() {
    shared(async |world| {
        let host = format!("{}.example.com", world.namespace);
        world.app("web").await;
        let many: Vec<String> = (0..99).map(|number| format!("/{number}")).chain(["/".into()]).collect();
        world.put(ingress("a-site", &host, &many.iter().map(|path| (path.as_str(), "web")).collect::<Vec<_>>())).await;
        world.put(restricted_ingress("admin", &host, "/admin(/|$)(.*)")).await;
        world.put(restricted_ingress("versions", &host, "/v[0-9]+/keys")).await;
        let mut alb = restricted_ingress("internal", &host, "/internal/*");
        alb["metadata"]["annotations"] = json!({"alb.ingress.kubernetes.io/auth-type": "oidc"});
        world.put(alb).await;
        world.gets(&format!("{host}/internal/x"), 503).await;

        let spellings = ["/admin/users", "//admin", "/./admin", "/%61dmin", "/ADMIN", "/admin;x", "/v2/keys"];
        for path in spellings {
            assert_eq!(status_of(&host, path).await, 503, "{path}");
        }
        assert_eq!(status_of(&host, "/1/../admin").await, 400);
        assert_eq!(status_of(&host, "/administer").await, 200);
        world.run_kubectl(&["delete", "ingress", "--all"]).await;
    });
}

#[test]
fn no_spelling_climbs_out_of_a_route() {
    shared(async |world| {
        let host = format!("{}.example.com", world.namespace);
        world.app("web").await;
        let route = json!({"hostname": host, "path": "/public", "service": {"name": "web"}});
        let tunnel = Tunnel::create(&world, "web", json!({"routes": [route]})).await;
        world.reaches(&format!("{host}/public/a..b"), "web").await;
        let climbs = ["../admin", "%2e%2e/admin", ".%2E%2fadmin", "..;/admin", "..%5cadmin", "%252e%252e/admin", ".."];
        for climb in climbs {
            assert_eq!(status_of(&host, &format!("/public/{climb}")).await, 400, "{climb}");
        }
        tunnel.remove().await;
    });
}
