//! docs/guides/moving-in.md, from a running hand-made tunnel and from an address.

use axum::Router;
use tokio::net::TcpListener;

use crate::{cli::support::assert_has, support::*};

const SHOP: &str = "shop.example.com";
const BLOG: &str = "blog.example.com";
const PRINTER: &str = "printer.example.com";

/// Runs cloudflared in the cluster with the example's file. Gives the tunnel's id.
async fn hand_made_tunnel(world: &World) -> String {
    let tunnel = world.click(Method::POST, "/accounts/{account}/cfd_tunnel", json!({"name": "old"})).await;
    let id = tunnel["id"].as_str().unwrap();
    let config =
        include_str!("../../examples/cloudflared/config.yml").replace("0b0e7c1e-6f5d-4c0a-9a52-3d1f0a8e2b77", id);
    let data = json!({"config.yml": config, "credentials.json": tunnel["credentials_file"].to_string()});
    let metadata = json!({"name": "cloudflared"});
    world.put(json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data})).await;
    let container = json!({
        "name": "cloudflared",
        "image": "cloudflare/cloudflared:2026.10.2",
        "args": ["tunnel", "--config", "/etc/cloudflared/config.yml", "--protocol", "http2", "run"],
        "volumeMounts": [{"name": "config", "mountPath": "/etc/cloudflared"}],
    });
    let spec = json!({"containers": [container], "volumes": [{"name": "config", "configMap": metadata}]});
    world.put(json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})).await;
    for name in [SHOP, BLOG, PRINTER] {
        world
            .add_record(
                "CNAME",
                name,
                &format!("{id}.cfargotunnel.com"),
                json!({"proxied": true, "comment": "by hand"}),
            )
            .await;
    }
    id.into()
}

/// All of a name's records, without what changes when one is made again.
async fn records_at(world: &World, name: &str) -> Vec<Value> {
    let records = world.cloudflare().await.records.into_iter().filter(|record| record.name == name);
    records.map(|it| json!([it.kind, it.content, it.proxied, it.ttl, it.comment])).collect()
}

#[test]
fn a_hand_made_tunnel_is_imported_taken_over_and_retired_with_no_failed_request() {
    isolated(&["leaderElection=false"], async |world| {
        world.app("web").await;
        world.app("api").await;
        let old = hand_made_tunnel(&world).await;
        let mut traffic = Traffic::default();
        for (hostname, path, status, text) in [
            (SHOP, "/", 200, "Hostname: web"),
            (SHOP, "/api/v1", 200, "Hostname: api"),
            (SHOP, "/internal", 403, ""),
            (BLOG, "/", 200, "Hostname: web"),
        ] {
            world.gets(&format!("{hostname}{path}"), status).await;
            traffic.expect(world.edge(Method::GET, hostname, path), status, text);
        }
        let (before, printer) = (world.cloudflare().await, records_at(&world, PRINTER).await);

        let file = world.run_kubectl(&["get", "configmap", "cloudflared", "-o=yaml"]).await;
        let imported = world.run("kubectl", &["tunnel", "import", "-"], &file).await.unwrap();
        assert_has(&imported.stderr, "printer.example.com is left out");
        assert_has(&imported.stderr, &format!("handOver: [{{pointingAt: {old}, namespaces: [{}]}}]", world.namespace));
        let apply = async || world.apply(&imported.stdout).await.unwrap().ok().unwrap();
        apply().await;
        let tunnel = Tunnel::named(&world, &world.namespace, "imported");
        assert_has(&tunnel.blocked("DnsConflict").await.1, "ask the admin to list it in handOver");

        world
            .upgrade(&[
                &format!("handOver[0].pointingAt={old}"),
                &format!("handOver[0].namespaces={{{}}}", world.namespace),
            ])
            .await;
        let status = tunnel.ready().await;
        let replaced = json!([{"type": "CNAME", "content": format!("{old}.cfargotunnel.com"), "proxied": true, "ttl": 1, "comment": "by hand"}]);
        assert_eq!(status["hostnames"][0]["replaced"], replaced);
        let (now, was) = (world.cloudflare().await.record(SHOP).unwrap().clone(), before.record(SHOP).unwrap());
        assert!(now.id == was.id && now.content.starts_with(&tunnel.tunnel_id().await));
        assert!(
            world
                .events("imported")
                .await
                .iter()
                .any(|(reason, note)| reason == "RecordTakenOver" && note.contains(&old))
        );

        // It is not theirs, even when the Tunnel that has it lets go.
        let neighbour = world.neighbour("other").await;
        neighbour.app("web").await;
        let routes = [BLOG, PRINTER].map(|hostname| json!({"hostname": hostname, "service": {"name": "web"}}));
        let rival = Tunnel::create(&neighbour, "rival", json!({"routes": routes})).await;
        rival.blocked("SlugConflict").await;
        tunnel.remove().await;
        for name in [SHOP, BLOG, PRINTER] {
            assert_eq!(records_at(&world, name).await, printer);
        }
        rival.blocked("DnsConflict").await;
        rival.remove().await;
        Tunnel::create(&world, "laptop", local_spec("dev", "printer")).await.blocked("DnsConflict").await;

        apply().await;
        tunnel.ready().await;
        let release = ["upgrade", fixed::RELEASE, "charts/tunnel-operator", "-n", fixed::RELEASE_NAMESPACE];
        world
            .helm(&[&release[..], &["--reuse-values", "--set-json=handOver=[]"]].concat())
            .await
            .unwrap()
            .ok()
            .unwrap();
        world.run_kubectl(&["rollout", "status", "-n", fixed::RELEASE_NAMESPACE, "deployment", fixed::RELEASE]).await;
        world.run_kubectl(&["delete", "pod", "cloudflared"]).await;
        world.settle().await;
        traffic.stop().await.assert_none_failed();

        tunnel.remove().await;
        assert_eq!(world.cloudflare().await.record(SHOP), None);
    });
}

#[test]
fn addresses_are_taken_over_once_the_connector_serves_and_are_put_back() {
    let values = [
        "leaderElection=false",
        "handOver[0].hostname=shop.example.com",
        "handOver[0].namespaces={shop}",
        "handOver[1].pointingAt=127.0.0.9",
        "handOver[1].namespaces={shop}",
    ];
    isolated(&values, async |outside| {
        let world = outside.neighbour("shop").await;
        let server = TcpListener::bind("127.0.0.9:80").await.unwrap();
        tokio::spawn(axum::serve(server, Router::new().fallback("Hostname: old")).into_future());
        world.add_record("A", SHOP, "127.0.0.9", json!({"ttl": 300, "comment": "the old server"})).await;
        world.add_record("AAAA", SHOP, "2001:db8::9", Value::Null).await;
        world.add_record("MX", SHOP, "mail.example.net", Value::Null).await;
        world.add_record("A", "*.example.com", "127.0.0.9", json!({"proxied": true})).await;
        let before = records_at(&world, SHOP).await;
        let mut traffic = Traffic::default();
        for hostname in [SHOP, BLOG] {
            traffic.expect(world.edge(Method::GET, hostname, "/"), 200, "Hostname: ");
        }

        // The route that lacks its Service holds back its own hostname, and no other.
        world.app("web").await;
        let route = |hostname: &str, service: &str| json!({"hostname": hostname, "service": {"name": service}});
        let tunnel = Tunnel::create(&world, "web", json!({"routes": [route(BLOG, "web"), route(SHOP, "late")]})).await;
        world.reaches(BLOG, "web").await;
        assert_eq!(records_at(&world, SHOP).await, before);
        world.bare_service("late").await;
        assert_has(&tunnel.blocked("NoReadyPod").await.1, "Service late");
        assert_eq!(records_at(&world, SHOP).await, before);
        world.app("late").await;
        world.reaches(SHOP, "late").await;
        assert_eq!(
            records_at(&world, SHOP).await.iter().map(|it| it[0].clone()).collect::<Value>(),
            json!(["MX", "CNAME"])
        );

        tunnel.edit(json!({"routes": [route(BLOG, "web")]})).await;
        tunnel.status_where("rid of it", |status| status["hostnames"].as_array().unwrap().len() == 1).await;
        let after = records_at(&world, SHOP).await;
        assert!(after.len() == 3 && before.iter().all(|record| after.contains(record)), "{after:?}");
        traffic.stop().await.assert_none_failed();
    });
}

#[test]
fn going_back_after_a_restore_from_git_puts_the_old_record_back() {
    isolated(&["handOver[0].hostname=shop.example.com", "handOver[0].namespaces={shop}"], async |outside| {
        let world = outside.neighbour("shop").await;
        world.add_record("A", SHOP, "192.0.2.9", json!({"ttl": 300, "comment": "the old server"})).await;
        let before = records_at(&world, SHOP).await;
        world.app("web").await;
        let spec = json!({"hostname": SHOP, "service": {"name": "web"}});
        let tunnel = Tunnel::create(&world, "web", spec.clone()).await;
        tunnel.ready().await;

        world.scale_operator(0).await;
        tunnel.patch(json!({"metadata": {"finalizers": null}})).await;
        tunnel.remove().await;
        Tunnel::create(&world, "web", spec).await;
        world.scale_operator(1).await;
        tunnel.ready().await;
        tunnel.remove().await;
        assert_eq!(records_at(&world, SHOP).await, before);
    });
}

#[test]
fn a_route_can_answer_a_status_leave_dns_alone_and_is_warned_of_an_asterisk() {
    shared(async |world| {
        let [gone, manual] = ["gone", "manual"].map(|name| format!("{}-{name}.example.com", world.namespace));
        let theirs = world.foreign_record(&manual).await;
        world.app("web").await;
        let routes = json!([
            {"hostname": manual, "dns": "Manual", "service": {"name": "web"}},
            {"hostname": manual, "path": "/api/*", "status": 418},
            {"hostname": gone, "status": 410},
        ]);
        let tunnel = Tunnel::create(&world, "web", json!({"routes": routes})).await;
        let status = tunnel.ready().await;
        assert_has(condition(&status, "PathHasAsterisk")["message"].as_str().unwrap(), "write /api,");
        assert!(world.events("web").await.iter().any(|(reason, _)| reason == "LiteralAsterisk"));
        world.gets(&gone, 410).await;
        assert_eq!(world.cloudflare().await.record(&manual), Some(&theirs));

        // A login would lock out the visitors of a record that leads elsewhere.
        tunnel.edit(json!({"access": {"emails": ["dev@example.com"]}})).await;
        tunnel.blocked("DnsConflict").await;
        assert_eq!(world.cloudflare().await.app(&manual), None);

        world.delete_record(&manual).await;
        let target = format!("{}.cfargotunnel.com", tunnel.tunnel_id().await);
        world.add_record("CNAME", &manual, &target, json!({"proxied": true})).await;
        world.gets_as("dev@example.com", &manual, 200).await;
        world.gets(&manual, 302).await;
        tunnel.remove().await;
        let left = world.cloudflare().await;
        assert_eq!((left.record(&manual).map(|record| &record.content), left.record(&gone)), (Some(&target), None));
    });
}
