//! A login and connector settings, by annotation.

use super::support::*;
use crate::support::*;

const DEV: &str = "dev@example.com";

#[test]
fn they_last_as_long_as_the_annotation() {
    shared(async |world| {
        world.app("web").await;
        let [private, public] = ["private", "public"].map(|label| host(&world, label));
        let with =
            |annotations: &[(&str, &str)]| annotated(ingress("private", &private, &[("/", "web")]), OURS, annotations);
        let (login, connector) = (("access", "{emails: [dev@example.com]}"), ("connector", "{replicas: 2}"));
        let rival = annotated(ingress("public", &public, &[("/", "web")]), OURS, &[("connector", "{replicas: 3}")]);
        put_all(&world, [with(&[login, connector]), rival]).await;
        let replicas = async || Some(world.object("deployment/ingress-tunnel").await?["spec"]["replicas"].take());
        for is_first in [true, false] {
            world.gets_as(DEV, &private, 200).await;
            world.reaches(&public, "web").await;
            assert_eq!(once(get(&world, &private, "/")).await.status, 302);
            assert_eq!(replicas().await, Some(json!(2)));
            if is_first {
                world.run_kubectl(&["delete", "tunnel/ingress"]).await;
            }
        }
        until_warned(&world, "public", "AnnotationIgnored", "Ingress private came first").await;

        let mut traffic = Traffic::default();
        world.put(ingress("public", &public, &[("/", "web")])).await;
        traffic.expect(get(&world, &public, "/"), 200, "Hostname: web-");
        world.put(with(&[("access", "{email: [dev@example.com]}"), connector])).await;
        world.gets_as(DEV, &private, 403).await;
        until_warned(&world, "private", "InvalidAnnotation", "unknown field `email`").await;
        world.put(with(&[connector])).await;
        world.reaches(&private, "web").await;
        traffic.stop().await.assert_none_failed();

        world.put(with(&[])).await;
        eventually("one pod", async || (replicas().await? == 1).then_some(())).await;
    });
}

#[test]
fn what_is_restricted_closes_while_cloudflare_is_out_of_reach_and_the_rest_is_served() {
    let values = [
        "domains[0].name=pr.example.com,domains[0].namespaces={shop}",
        "ingressClass.harmlessAnnotations={example.net/*}",
    ];
    isolated(&values, async |outside| {
        let world = outside.neighbour("shop").await;
        world.enforce_restricted().await.unwrap();
        world.app("web").await;
        let site = |name: &str| ingress(name, &format!("{name}.example.com"), &[("/", "web")]);
        let public = annotated(site("public"), "example.net", &[("team", "shop")]);
        put_all(&world, [public, site("private"), ingress("previews", "*.pr.example.com", &[("/", "web")])]).await;
        for hostname in ["public.example.com", "private.example.com", "7.pr.example.com"] {
            world.reaches(hostname, "web").await;
        }
        assert_eq!(once(get(&world, "a.7.pr.example.com", "/")).await.status, 404);

        let mut traffic = Traffic::default();
        traffic.expect(get(&world, "public.example.com", "/"), 200, "Hostname: web-");
        world.control.configure(|settings| settings.tokens.clear()).await.unwrap();
        world.put(annotated(site("private"), OURS, &[("access", "{emails: [dev@example.com]}")])).await;
        world.put(restricted_ingress("admin", "public.example.com", "/admin")).await;
        world.gets("private.example.com", 403).await;
        world.gets("public.example.com/admin", 503).await;
        until_warned(&world, "private", "CloudflareUnauthorized", "").await;
        world.restart_operator().await;
        tunnel(&world).degraded("CloudflareUnauthorized").await;
        assert_eq!(once(get(&world, "private.example.com", "/")).await.status, 403);

        world.control.configure(|settings| settings.tokens.push(fixed::API_TOKEN.into())).await.unwrap();
        world.gets_as(DEV, "private.example.com", 200).await;
        traffic.stop().await.assert_none_failed();
    });
}
