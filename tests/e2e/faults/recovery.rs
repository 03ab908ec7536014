//! Restores, clones, orphans and the ways out.

use super::{converges_to, exactly, force_delete};
use crate::support::*;

const PROMPT: [&str; 3] = ["driftIntervalSec=1", "sweep.graceSec=2", "installId=original"];

#[test]
fn a_restored_cluster_gets_its_hostnames_back_and_a_clone_takes_nothing() {
    isolated(&PROMPT, async |world| {
        world.control.configure(|settings| settings.rate_limit = None).await.unwrap();
        world.app("web").await;
        let service = json!({"slug": "web", "service": {"name": "web"}});
        let specs =
            [("waiter", service.clone()), ("holder", service), ("generated", json!({"service": {"name": "web"}}))];
        let mut backup = Vec::new();
        for (name, spec) in specs.iter().rev() {
            let tunnel = Tunnel::create(&world, name, spec.clone()).await;
            tunnel.status_where("decided", |status| status["phase"] == "Active" || status["phase"] == "Pending").await;
            backup.push((tunnel.clone(), tunnel.status().await));
        }
        let lose_the_cluster = async || {
            world.scale_operator(0).await;
            for (name, _) in &specs {
                force_delete(&Tunnel::named(&world, &world.namespace, name)).await;
            }
        };
        let original = world.cloudflare().await;
        let summary = |snapshot: &sandbox::Snapshot| (snapshot.records.clone(), snapshot.tunnels.len());

        // A clone has another install id, and may even have the old status, ids and all.
        lose_the_cluster().await;
        let clone = Tunnel::create(&world, "holder", specs[1].1.clone()).await;
        let status = json!({"status": backup[1].1}).to_string();
        world.run_kubectl(&["patch", "tunnel/holder", "--subresource=status", "--type=merge", "-p", &status]).await;
        world.upgrade(&["installId=clone"]).await;
        clone.blocked("DnsConflict").await;
        clone.remove().await;
        world.resyncs(4).await;
        assert_eq!(summary(&world.cloudflare().await), summary(&original));

        // A restore has new UIDs and no status, and here the waiter comes back first.
        world.scale_operator(0).await;
        let waiter = Tunnel::create(&world, "waiter", specs[0].1.clone()).await;
        world.upgrade(&["installId=original", "sweep.mode=report"]).await;
        waiter.blocked("DnsConflict").await;
        let restored = [
            Tunnel::create(&world, "generated", specs[2].1.clone()).await,
            Tunnel::create(&world, "holder", specs[1].1.clone()).await,
        ];
        for (tunnel, (_, old)) in restored.iter().zip(&backup) {
            let status = tunnel.ready().await;
            assert!(status["url"] == old["url"] && status["tunnelId"] != old["tunnelId"], "{status}");
            world.reaches(&tunnel.hostname().await, "web").await;
        }
        waiter.blocked("SlugConflict").await;
        waiter.remove().await;

        eventually("a report of the old tunnels", async || {
            world.operator_log().await.contains("orphan.found").then_some(())
        })
        .await;
        world.resyncs(1).await;
        assert_eq!(world.cloudflare().await.tunnels.len(), 4, "the sweep deleted in report mode");
        world.upgrade(&["sweep.mode=delete"]).await;
        converges_to(&world, &restored).await;
    });
}

#[test]
fn a_revoked_token_shows_and_a_release_leaves_the_rest_to_the_sweep() {
    isolated(&PROMPT, async |world| {
        world.control.configure(|settings| settings.rate_limit = None).await.unwrap();
        let mut tunnels = Vec::new();
        for slug in ["staying", "stopping", "released", "repointed"] {
            tunnels.push(Tunnel::create(&world, slug, local_spec("dev", slug)).await);
            tunnels.last().unwrap().ready().await;
        }
        let [staying, stopping, released, repointed] = &tunnels[..] else { unreachable!() };
        let pods = world.operator_pods().await.unwrap();
        world.control.configure(|settings| settings.tokens = vec!["a-new-token".into()]).await.unwrap();

        let degraded = |status: &Value| condition(status, "Degraded")["reason"] == "CloudflareUnauthorized";
        assert_eq!(condition(&staying.status_where("degraded", degraded).await, "Ready")["status"], "True");
        let new = Tunnel::create(&world, "new", local_spec("dev", "new")).await;
        assert!(new.blocked("CloudflareUnauthorized").await.1.contains("API token"));
        for tunnel in [stopping, released, repointed] {
            tunnel.delete().await;
            tunnel.blocked("CloudflareUnauthorized").await;
        }
        for tunnel in [released, repointed] {
            tunnel.annotate("release", "true").await;
            tunnel.gone().await;
        }
        world.edit_record("repointed.example.com", json!({"content": "elsewhere.example.net"})).await;
        let theirs = world.cloudflare().await.record("repointed.example.com").cloned();

        // Cloudflare can be used again, but its listing of records fails: the sweep must wait.
        let partial = Fault::cloudflare(Effect::status(403)).path("/dns_records$").method("GET");
        let partial = world.control.add_fault(partial).await.unwrap();
        let secret = [
            "patch",
            "secret",
            fixed::RELEASE,
            "-n",
            fixed::RELEASE_NAMESPACE,
            "-p",
            r#"{"stringData":{"token":"a-new-token\n"}}"#,
        ];
        world.run_kubectl(&secret).await;
        let says = |status: &Value| condition(status, "Degraded")["message"].to_string().contains("list DNS records");
        staying.status_where("short of only the listing", says).await;
        world.resyncs(4).await;
        assert!(world.cloudflare().await.tunnels.len() >= 4);

        world.control.remove_fault(partial).await.unwrap();
        staying.status_where("well", |status| !degraded(status)).await;
        stopping.gone().await;
        new.ready().await;
        eventually("the sweep", async || (world.cloudflare().await.tunnels.len() == 2).then_some(())).await;
        assert_eq!(world.cloudflare().await.record("repointed.example.com"), theirs.as_ref());
        world.delete_record("repointed.example.com").await;
        exactly(&world, &[staying.clone(), new]).await.unwrap();
        assert_eq!(world.operator_pods().await.unwrap(), pods, "a new token took a restart");

        an_unseen_tunnel_is_no_orphan(&world).await;
    });
}

/// As if another leader had served a Tunnel that this one's stalled watch has not brought yet.
async fn an_unseen_tunnel_is_no_orphan(world: &World) {
    world.control.stall_watches(true).await.unwrap();
    let unseen = Tunnel::create(world, "unseen", local_spec("dev", "unseen")).await;
    let name = format!("k8s-original-{}", unseen.uid().await);
    let made = world
        .click(Method::POST, "/accounts/{account}/cfd_tunnel", json!({"name": name, "config_src": "cloudflare"}))
        .await;
    world.resyncs(5).await;
    world.control.stall_watches(false).await.unwrap();
    assert_eq!(unseen.ready().await["tunnelId"], made["id"]);
}
