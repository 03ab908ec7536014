//! What the cluster says is closed is closed, however it is spelled and whatever Cloudflare's API does.

use super::serving::{routes, visitors};
use crate::{gateway, ingress::support::nginx, support::*};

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

#[test]
fn an_address_list_is_added_while_the_router_cannot_get_its_table() {
    isolated(&["connector.drainSec=1"], async |world| {
        world.app("web").await;
        let site = |name: &str, annotations| nginx(name, &format!("{name}.example.com"), ("/", "web"), annotations);
        for name in ["web", "refused", "deaf"] {
            world.put(site(name, &[])).await;
            world.reaches(&format!("{name}.example.com"), "web").await;
        }
        let tunnel = Tunnel::named(&world, &world.namespace, "ingress");
        tunnel.ready().await;
        let traffic = visitors(&world, &["web"]).await;
        let list = [("whitelist-source-range", "192.0.2.0/24")];

        let refusal = Fault::kubernetes(Effect::status(403)).writes_only().path("/secrets/ingress-router$");
        let refusal = world.control.add_fault(refusal).await.unwrap();
        world.put(site("refused", &list)).await;
        world.gets("refused.example.com", 503).await;
        assert!(tunnel.blocked("KubernetesError").await.1.contains("refused.example.com stays closed"));
        world.control.remove_fault(refusal).await.unwrap();
        world.gets("refused.example.com", 403).await;

        // Its next watch fails, and so does each confirmation. Only a new pod can bring the table.
        for fault in [Fault::kubernetes(Effect::status(503)).body("table.tunnel-operator.dev"), deafness(&world)] {
            world.control.add_fault(fault).await.unwrap();
        }
        world.control.kubernetes_outage(true).await.unwrap();
        world.control.kubernetes_outage(false).await.unwrap();
        world.put(site("deaf", &list)).await;
        world.gets("deaf.example.com", 403).await;
        let is_replaced =
            async || (world.object("deployment/ingress-tunnel").await?["metadata"]["generation"] != 1).then_some(());
        eventually("the pod to be replaced", is_replaced).await;
        tunnel.ready().await;
        traffic.stop().await.assert_none_failed();
    });
}

/// The operator watches the Secrets of all namespaces, and a router those of its own.
fn deafness(world: &World) -> Fault {
    Fault::kubernetes(Effect::status(503)).path(format!("/namespaces/{}/secrets$", world.namespace))
}

#[test]
fn a_security_policy_whose_kind_comes_later_closes_its_route() {
    gateway::support::with_gateways(&[], async |world| {
        world.app("web").await;
        world.put(gateway::support::gateway(None)).await;
        for name in ["web", "locked"] {
            world.put(gateway::support::route(&world, name, &format!("{name}.example.com"), "web")).await;
            world.reaches(&format!("{name}.example.com"), "web").await;
        }
        let traffic = visitors(&world, &["web"]).await;

        // A stand-in for Envoy Gateway's own CRD.
        let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
        let crd = json!({
            "apiVersion": "apiextensions.k8s.io/v1",
            "kind": "CustomResourceDefinition",
            "metadata": {"name": "securitypolicies.gateway.envoyproxy.io"},
            "spec": {
                "group": "gateway.envoyproxy.io",
                "scope": "Namespaced",
                "names": {"kind": "SecurityPolicy", "plural": "securitypolicies"},
                "versions": [{"name": "v1alpha1", "served": true, "storage": true, "schema": schema}],
            },
        });
        let target = json!({"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "name": "locked"});
        let policy = json!({
            "apiVersion": "gateway.envoyproxy.io/v1alpha1",
            "kind": "SecurityPolicy",
            "metadata": {"name": "lock", "namespace": world.namespace},
            "spec": {"targetRefs": [target], "basicAuth": {"users": {"name": "users"}}},
        });
        for object in [crd, policy] {
            let applied =
                async || world.run("kubectl", &["apply", "-f", "-"], &object.to_string()).await.ok()?.ok().ok();
            eventually("it to be applied", applied).await;
        }
        world.gets("locked.example.com", 503).await;
        let why = gateway::support::public_because(&world, "locked", "RestrictionNotSupported").await;
        assert!(why.contains("SecurityPolicy lock"), "{why}");
        assert!(world.cloudflare().await.record("locked.example.com").is_some());
        traffic.stop().await.assert_none_failed();
    });
}
