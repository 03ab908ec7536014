//! A URL that serves keeps serving, through changes and faults together.

use crate::support::*;

/// Visitors at these slugs, who expect the app `web`.
pub async fn visitors(world: &World, slugs: &[&str]) -> Traffic {
    let mut traffic = Traffic::default();
    for slug in slugs {
        let hostname = format!("{slug}.example.com");
        world.reaches(&hostname, "web").await;
        traffic.expect(world.edge(Method::GET, &hostname, "/"), 200, "Hostname: web-");
    }
    traffic
}

pub fn routes(slugs: &[&str]) -> Value {
    json!({"routes": slugs.iter().map(|slug| json!({"slug": slug, "service": {"name": "web"}})).collect::<Value>()})
}

#[test]
fn a_certificate_a_service_and_a_path_change_with_no_call_to_cloudflare() {
    isolated(&["connector.drainSec=2"], async |world| {
        let (own, spare) = (Authority::new("own"), Authority::new("spare"));
        tokio::join!(world.app("web"), world.app("api"), world.https_app("tls", &own));
        world.trust(&own.pem()).await;
        let origin = json!({"serverName": "tls.internal", "caSecret": {"name": "ca"}});
        let routes = json!([
            {"slug": "web", "service": {"name": "web"}},
            {"slug": "api", "service": {"name": "api"}},
            {"slug": "tls", "service": {"name": "tls", "scheme": "https"}, "origin": origin},
        ]);
        let tunnel = Tunnel::create(&world, "shop", json!({"routes": routes})).await;
        tunnel.ready().await;
        world.reaches("tls.example.com", "tls").await;
        let mut traffic = visitors(&world, &["web"]).await;
        traffic.expect(world.edge(Method::GET, "tls.example.com", "/"), 200, "Hostname: tls-");

        world.run_kubectl(&["delete", "service/api"]).await;
        tunnel.blocked("ServiceNotFound").await;
        let outage = world.control.add_fault(Fault::cloudflare(Effect::status(503))).await.unwrap();
        world.bare_service("api").await;
        world.reaches("api.example.com", "api").await;

        world.trust(&(own.pem() + &spare.pem())).await;
        let mut routes = routes.clone();
        routes[1] = json!({"slug": "api", "path": "/v2", "service": {"name": "web"}});
        tunnel.edit(json!({"routes": routes})).await;
        world.reaches("api.example.com/v2", "web").await;
        tunnel.ready().await;
        assert_eq!(world.object("deployment/shop-tunnel").await.unwrap()["metadata"]["generation"], 1);
        assert_eq!(world.control.remove_fault(outage).await.unwrap(), 0, "no change needed Cloudflare");
        traffic.stop().await.assert_none_failed();
    });
}

#[test]
fn a_hostname_moves_and_a_tunnel_is_renamed_with_no_request_lost() {
    isolated(&["connector.drainSec=2"], async |world| {
        world.app("web").await;
        let old = Tunnel::create(&world, "old", routes(&["stays", "moves"])).await;
        old.ready().await;
        let traffic = visitors(&world, &["stays", "moves"]).await;
        let ids = async || world.cloudflare().await.records.into_iter().map(|record| record.id).collect::<Vec<_>>();
        let records = ids().await;

        let waiter = Tunnel::create(&world, "waiter", routes(&["moves"])).await;
        waiter.blocked("SlugConflict").await;
        old.edit(routes(&["stays"])).await;
        waiter.ready().await;

        let new = Tunnel::create(&world, "new", routes(&["stays"])).await;
        old.remove().await;
        new.ready().await;
        traffic.stop().await.assert_none_failed();
        assert_eq!(ids().await, records, "records are changed in place");
    });
}

#[test]
fn a_namespaces_only_ingress_is_made_again() {
    shared(async |world| {
        let host = format!("{}.example.com", world.namespace);
        world.app("web").await;
        world.put(ingress("site", &host, &[("/", "web")])).await;
        world.reaches(&host, "web").await;
        let tunnel = Tunnel::named(&world, &world.namespace, "ingress");
        tunnel.edit(json!({"access": {"emails": ["dev@example.com"]}})).await;
        let id = tunnel.ready().await["tunnelId"].take();

        world.run_kubectl(&["delete", "ingress/site"]).await;
        world.gets_as("dev@example.com", &host, 503).await;
        world.put(ingress("site", &host, &[("/", "web")])).await;
        world.gets_as("dev@example.com", &host, 200).await;
        assert_eq!(world.visit(&host, "/").await.unwrap().status, 302);
        assert_eq!(tunnel.ready().await["tunnelId"], id);
        world.run_kubectl(&["delete", "ingress/site"]).await;
        tunnel.gone().await;
    });
}

#[test]
fn changes_of_the_settings_that_would_take_urls_down_are_held_back() {
    isolated(&["installId=first", "driftIntervalSec=1", "sweep.graceSec=1", "connector.drainSec=1"], async |world| {
        world.app("web").await;
        let tunnel = Tunnel::create(&world, "web", routes(&["web"])).await;
        let doomed = Tunnel::create(&world, "doomed", routes(&["doomed"])).await;
        tokio::join!(tunnel.ready(), doomed.ready());
        let traffic = visitors(&world, &["web"]).await;

        let changes = [
            (["installId=second", "className=default"], "installId second would take down"),
            (["installId=first", "cloudflare.baseDomain=dev.example.com"], "would take web.example.com down"),
            (["cloudflare.baseDomain=example.com", "className=other"], "className other would leave"),
        ];
        for (values, words) in changes {
            world.upgrade(&values).await;
            let says = |status: &Value| condition(status, "Degraded")["message"].to_string().contains(words);
            tunnel.status_where(words, says).await;
            world.resyncs(3).await;
        }
        // The class that the release had before is still served.
        doomed.remove().await;
        assert!(world.cloudflare().await.record("doomed.example.com").is_none());
        traffic.stop().await.assert_none_failed();

        world.upgrade(&["className=default", "cloudflare.baseDomain=dev.example.com"]).await;
        let is_about_the_domain = |status: &Value| status.to_string().contains("baseDomain dev.example.com would");
        tunnel.status_where("held back", is_about_the_domain).await;
        world.upgrade(&[&tunnel.confirmation().await]).await;
        world.reaches("web.dev.example.com", "web").await;
        world.gets("web.example.com", 530).await;
    });
}

#[test]
fn a_mistyped_ingress_class_and_a_forgotten_default_login_are_held_back() {
    isolated(&["defaultAccess.emailDomains={example.com}", "connector.drainSec=1"], async |world| {
        world.app("web").await;
        world.put(ingress("site", "web.example.com", &[("/", "web")])).await;
        let stranger = || world.edge(Method::GET, "web.example.com", "/");
        let staff = || stranger().header(fixed::LOGIN_HEADER, "dev@example.com");
        answers(staff(), 200, "Hostname: web-").await;
        let tunnel = Tunnel::named(&world, &world.namespace, "ingress");
        tunnel.ready().await;
        let mut traffic = Traffic::default();
        traffic.expect(staff(), 200, "Hostname: web-");
        traffic.expect(stranger(), 302, "");

        let changes = [
            (json!({"ingressClass": {"name": "mistyped"}}), "would take down the Ingresses of class cloudflare-tunnel"),
            (
                json!({"ingressClass": {"name": "cloudflare-tunnel"}, "defaultAccess": {"emailDomains": []}}),
                "without defaultAccess",
            ),
            (json!({"className": "other", "ingressClass": {"name": ""}}), "className other would leave"),
            (json!({"className": "default"}), "without defaultAccess"),
        ];
        for (values, harm) in changes {
            let release = ["upgrade", fixed::RELEASE, "charts/tunnel-operator", "-n", fixed::RELEASE_NAMESPACE];
            world.run_helm(&[&release[..], &["--reuse-values", "--set-json", &values.to_string()]].concat()).await;
            world.until_rolled_out().await;
            tunnel.status_where("held back", |status| status.to_string().contains(harm)).await;
            world.settle().await;
        }
        traffic.stop().await.assert_none_failed();
        world.upgrade(&[&tunnel.confirmation().await]).await;
        world.reaches("web.example.com", "web").await;
    });
}
