//! Several hostnames, paths and kinds of origin behind one connector.

use crate::support::*;

/// The name and restart count of each of a Tunnel's pods.
async fn connectors(world: &World, tunnel: &str) -> String {
    let columns = "-o=jsonpath={range .items[*]}{.metadata.name}/{.status.containerStatuses[0].restartCount}/{.status.initContainerStatuses[0].restartCount} {end}";
    world.run_kubectl(&["get", "pods", &format!("-l=tunnel-operator.dev/tunnel={tunnel}"), columns]).await
}

/// `NAME` for each hostname that is served, and `NAME REASON` for the others.
fn hostnames(status: &Value) -> Vec<String> {
    let line = |hostname: &Value| match hostname["reason"].as_str() {
        None if hostname["published"] == true => hostname["name"].as_str().unwrap().into(),
        reason => format!("{} {}", hostname["name"].as_str().unwrap(), reason.unwrap_or("pending")),
    };
    status["hostnames"].as_array().into_iter().flatten().map(line).collect()
}

#[test]
fn the_most_specific_route_wins_and_a_change_restarts_no_pod() {
    shared(async |world| {
        tokio::join!(world.app("web"), world.app("docs"));
        world.run_kubectl(&["apply", "-f", "examples/routes.yaml"]).await;
        let tunnel = Tunnel::named(&world, &world.namespace, "shop");
        tunnel.ready().await;
        world.reaches("shop.example.com", "web").await;
        assert!(world.reaches("shop.example.com/api/orders?a=b", "api").await.contains("GET /api/orders?a=b "));
        assert!(world.reaches("shop-api.example.com", "api").await.contains("Host: api.internal"));
        let pods = connectors(&world, "shop").await;
        assert_eq!(pods.split_whitespace().count(), 1);

        let to = |path, kind, app| json!({"path": path, "pathType": kind, "service": {"name": app}});
        let routes = [
            to("/api/", "Prefix", "api"),
            to("/api/docs", "Prefix", "docs"),
            to("/api", "Exact", "docs"),
            to("/v1.0+(beta)", "Prefix", "api"),
            to("/caf%C3%A9", "Exact", "api"),
            to("/broken", "Prefix", "missing"),
        ];
        tunnel.edit(json!({"routes": routes})).await;
        world.gets("shop.example.com/broken/x", 503).await;
        for (path, app) in [
            ("/api", "docs"),
            ("/api?query", "docs"),
            ("/api/", "api"),
            ("/api/docs", "docs"),
            ("/api/docs/deep/er", "docs"),
            ("/api/docsy", "api"),
            ("/apis", "web"),
            ("/API", "web"),
            ("/x/api", "web"),
            ("/v1.0+(beta)/x", "api"),
            ("/v1x00beta", "web"),
            ("/caf%C3%A9", "api"),
            ("/caf%C3%A9/", "web"),
        ] {
            world.reaches(&format!("shop.example.com{path}"), app).await;
        }
        assert_eq!(tunnel.blocked("ServiceNotFound").await.0, "Active");
        assert!(world.cloudflare().await.record("shop-api.example.com").is_none());
        assert_eq!(connectors(&world, "shop").await, pods);
        tunnel.remove().await;
    });
}

#[test]
fn each_hostname_is_claimed_and_reported_by_itself() {
    shared(async |world| {
        let [free, held, foreign] =
            ["free", "held", "foreign"].map(|name| format!("{}-{name}.example.com", world.namespace));
        world.app("web").await;
        let record = world.foreign_record(&foreign).await;
        let holder = json!({"hostname": held, "owner": world.namespace, "local": {"port": 1}, "lease": {"timeoutSeconds": 3600}});
        let holder = Tunnel::create(&world, "holder", holder).await;
        holder.ready().await;

        let route = |hostname: &str| json!({"hostname": hostname, "service": {"name": "web"}});
        let routes = [route(&held), route(&foreign), route("app.example.net"), route(&free)];
        let tunnel = Tunnel::create(&world, "many", json!({"routes": routes})).await;
        world.reaches(&free, "web").await;
        let expected = [
            &format!("{held} SlugConflict"),
            &format!("{foreign} DnsConflict"),
            "app.example.net HostnameNotAllowed",
            &free,
        ];
        tunnel.status_where("active", |status| status["phase"] == "Active" && hostnames(status) == expected).await;
        assert_eq!(world.cloudflare().await.record(&foreign), Some(&record));

        holder.delete().await;
        world.delete_record(&foreign).await;
        world.reaches(&held, "web").await;
        tunnel.edit(json!({"routes": [route(&held), route(&foreign), route(&free), route(&free)]})).await;
        world.reaches(&foreign, "web").await;
        let expected = [held, foreign, format!("{free} RouteConflict")];
        tunnel.status_where("in conflict with itself", |status| hostnames(status) == expected).await;
        tunnel.remove().await;
    });
}

#[test]
fn wildcards_and_other_zones_are_served_where_the_admin_allows() {
    let domains = ["domains[0].name=example.org", "domains[1].name=pr.example.com", "domains[1].namespaces={previews}"];
    isolated(&domains, async |outsider| {
        let route = |hostname, app| json!({"hostname": hostname, "service": {"name": app}});
        let wildcards = json!({"routes": [route("*.pr.example.com", "any"), route("*.example.org", "any")]});
        outsider.bare_service("any").await;
        let refused = Tunnel::create(&outsider, "greedy", wildcards).await;
        refused.blocked("HostnameNotAllowed").await;
        let status = refused.status().await;
        assert!(status["hostnames"][0]["message"].as_str().unwrap().contains("not open to namespace"));
        assert!(status["hostnames"][1]["message"].as_str().unwrap().contains("needs a domain reserved"));
        assert!(outsider.cloudflare().await.is_empty());

        let world = outsider.neighbour("previews").await;
        tokio::join!(world.app("any"), world.app("one"));
        let routes =
            [route("*.pr.example.com", "any"), route("one.pr.example.com", "one"), route("example.org", "one")];
        let tunnel = Tunnel::create(&world, "previews", json!({"routes": routes})).await;
        assert_eq!(condition(&tunnel.ready().await, "CertificateNotCovered")["reason"], "HostnameTooDeep");
        world.reaches("one.pr.example.com", "one").await;
        world.reaches("two.pr.example.com", "any").await;
        world.reaches("very.deep.pr.example.com", "any").await;
        world.reaches("example.org", "one").await;
        world.gets("pr.example.com", 530).await;
        assert_eq!(world.cloudflare().await.record("example.org").unwrap().zone_id, fixed::OTHER_ZONE_ID);

        // Access covers one label of a wildcard, so cloudflared's own check must refuse the deeper names.
        tunnel.edit(json!({"access": {"emails": ["dev@example.com"]}})).await;
        world.gets("very.deep.pr.example.com", 403).await;
        for hostname in ["one.pr.example.com", "two.pr.example.com", "example.org"] {
            world.gets(hostname, 302).await;
            world.gets_as("dev@example.com", hostname, 200).await;
        }
        tunnel.remove().await;
        assert!(world.cloudflare().await.is_empty());
    });
}

#[test]
fn an_https_origin_is_checked_against_a_private_authority_whose_change_replaces_no_pod() {
    shared(async |world| {
        let (right, wrong) = (Authority::new("right"), Authority::new("wrong"));
        let (certificate, key) = right.issue("secure.internal");
        let trust = async |authority: String| {
            let data = json!({"ca.crt": authority, "tls.crt": certificate, "tls.key": key});
            world.put_secret("secure-tls", data).await;
        };
        trust("not a certificate".into()).await;
        world.run_kubectl(&["apply", "-f", "examples/https-origin.yaml"]).await;
        let tunnel = Tunnel::named(&world, &world.namespace, "secure");
        assert!(tunnel.blocked("CaNotFound").await.1.contains("under key ca.crt of Secret secure-tls"));

        trust(right.pem()).await;
        assert!(world.reaches("secure.example.com", "secure").await.contains("GET / HTTP/2.0"));
        let pods = connectors(&world, "secure").await;
        tunnel.edit(json!({"origin": {"http2": null}})).await;
        let page = async || world.page("secure.example.com").await.filter(|page| page.contains("GET / HTTP/1.1"));
        eventually("HTTP/1.1 at the origin", page).await;
        assert_eq!(connectors(&world, "secure").await, pods);

        trust(wrong.pem()).await;
        world.gets("secure.example.com", 502).await;
        assert_eq!(connectors(&world, "secure").await, pods);
        tunnel.remove().await;
    });
}

#[test]
fn tcp_and_ssh_carry_bytes_both_ways() {
    shared(async |world| {
        world.app("raw").await;
        let slug = |scheme| format!("{}-{scheme}", world.namespace);
        let routes =
            ["tcp", "ssh"].map(|scheme| json!({"slug": slug(scheme), "service": {"name": "raw", "scheme": scheme}}));
        let tunnel = Tunnel::create(&world, "raw", json!({"routes": routes})).await;
        assert_eq!(tunnel.ready().await["url"], format!("tcp://{}.example.com", slug("tcp")));

        for scheme in ["tcp", "ssh"] {
            let hostname = format!("{}.example.com", slug(scheme));
            let reply = eventually(scheme, async || get_over_tcp(&hostname, "Host: inner").await).await;
            assert!(reply.starts_with("HTTP/1.1 200 OK\r\n") && reply.contains("GET /raw-bytes "), "{reply}");
        }
        tunnel.remove().await;
    });
}
