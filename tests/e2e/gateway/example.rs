//! examples/gateway, from the first apply to the last delete.

use sandbox::test::Visit;

use super::support::*;
use crate::{cli::support::assert_has, support::*};

#[test]
fn two_teams_share_one_tunnel_and_one_record() {
    follow(None);
}

pub fn follow(versions: Option<Versions>) {
    isolated_with(Setup { versions, ..setup(&[TRUSTED]) }, async |world| {
        let within = |namespace: &str| World { namespace: namespace.into(), ..world.clone() };
        let (platform, shop, wiki) = (within("platform"), within("shop"), within("wiki"));
        platform.run_kubectl(&["apply", "-f", "examples/gateway/gateway.yaml"]).await;
        shop.run_kubectl(&["apply", "-f", "examples/gateway/shop.yaml"]).await;
        let message = public_because(&shop, "shop", "Public").await;
        assert_has(&message, "serving https://shop.apps.example.com; but Cloudflare's free certificate");
        world.reaches("shop.apps.example.com", "stable").await;
        world.reaches("shop.apps.example.com", "canary").await;
        for _ in 0..10 {
            let asked = world.edge(Method::GET, "shop.apps.example.com", "/").header("x-canary", "always");
            assert_has(&Visit::of(asked).await.unwrap().body, "Hostname: canary-");
        }

        let before = cloudflare_writes(&world).await;
        wiki.run_kubectl(&["apply", "-f", "examples/gateway/wiki.yaml"]).await;
        assert_has(&world.reaches("wiki.apps.example.com/docs/start?a=1", "pages").await, "GET /start?a=1 ");
        assert_eq!(world.visit("wiki.apps.example.com", "/other").await.unwrap().status, 404);
        assert_eq!(cloudflare_writes(&world).await, before);
        let cloudflare = world.cloudflare().await;
        assert_eq!((cloudflare.tunnels.len(), cloudflare.records.len()), (1, 1));
        let status = programmed(&platform, "shared").await;
        assert_eq!(status["addresses"], json!([{"type": "Hostname", "value": cloudflare.records[0].content}]));

        let plugin = async |arguments: &[&str]| {
            world.run("kubectl-tunnel", &[&["-n", "platform"], arguments].concat(), "").await.unwrap().stdout
        };
        let logged = async || {
            plugin(&["logs", "gateway/shared"]).await.contains("wiki.apps.example.com/docs/start").then_some(())
        };
        eventually("the request in the log", logged).await;
        assert_has(&plugin(&["metrics", "shop.apps.example.com"]).await, "Latency");
        assert_has(&plugin(&["top"]).await, WILDCARD);
        let (pods, mut metrics) =
            (platform.run_kubectl(&["get", "pods", "-o=jsonpath={..podIP}"]).await, String::new());
        for pod in pods.split(' ') {
            metrics += &once(world.http.get(format!("http://{pod}:2001/metrics"))).await.body;
            assert_eq!(once(world.http.post(format!("http://{pod}:2001/recent"))).await.status, 401);
        }
        assert_has(&metrics, r#"tunnel_router_requests_total{code="2xx",namespace="wiki",route="wiki"} 1"#);

        // A new leader finds all as it should be.
        public_because(&wiki, "wiki", "Public").await;
        world.scale_operator(0).await;
        let calls = world.control.kubernetes_calls().await.unwrap().len();
        world.scale_operator(1).await;
        world.settle().await;
        world.settle().await;
        let later = world.control.kubernetes_calls().await.unwrap().split_off(calls);
        let is_about_them = |path: &str| ["gateway", "/platform/"].iter().any(|part| path.contains(part));
        assert!(later.iter().any(|call| call.path.ends_with("/httproutes")));
        assert_eq!(later.iter().find(|call| call.is_write() && is_about_them(&call.path)), None);
        assert_eq!(cloudflare_writes(&world).await, before);

        platform.run_kubectl(&["delete", "gateway", "shared"]).await;
        let left = ["get", "deployments,secrets,serviceaccounts,roles,rolebindings", "-o=name"];
        Tunnel::named(&world, "platform", "gateway-shared").gone().await;
        let is_gone = async || (!platform.run_kubectl(&left).await.contains("gateway-shared")).then_some(());
        eventually("the rest to go", is_gone).await;
        assert!(world.cloudflare().await.is_empty());
        let parents =
            async || wiki.object("httproute/wiki").await.filter(|route| route["status"]["parents"] == json!([]));
        eventually("the route to have no parent", parents).await;
    });
}
