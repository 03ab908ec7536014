//! Cloudflare is changed behind the operator's back, or misbehaves.

use futures::future::join_all;

use super::{converges_to, exactly};
use crate::support::*;

#[test]
fn changes_in_the_dashboard_are_undone() {
    isolated(&["driftIntervalSec=1"], async |world| {
        world.control.configure(|settings| settings.rate_limit = None).await.unwrap();
        world.app("web").await;
        let tunnels = [Tunnel::create(&world, "web", json!({"slug": "web", "service": {"name": "web"}})).await];
        let ([tunnel], hostname) = (&tunnels, "web.example.com");
        tunnel.ready().await;
        let generation = async || world.object("deployment/web-tunnel").await.unwrap()["metadata"]["generation"].take();

        world.delete_record(hostname).await;
        converges_to(&world, &tunnels).await;
        let edits = [
            json!({"content": "elsewhere.example.net"}),
            json!({"proxied": false}),
            json!({"name": "renamed.example.com"}),
        ];
        for edit in edits {
            world.edit_record(hostname, edit).await;
            converges_to(&world, &tunnels).await;
        }
        let path = format!("/accounts/{{account}}/cfd_tunnel/{}", tunnel.tunnel_id().await);
        let rules = json!({"config": {"ingress": [{"service": "http_status:418"}]}});
        world.click(Method::PUT, &format!("{path}/configurations"), rules).await;
        converges_to(&world, &tunnels).await;
        assert_eq!(generation().await, 1, "a repair restarted the connector");

        world.click(Method::DELETE, &format!("{path}?cascade=true"), Value::Null).await;
        converges_to(&world, &tunnels).await;
        world.reaches(hostname, "web").await;
        assert_eq!(generation().await, 2);

        // Without its comment, the record is the admin's.
        world.edit_record(hostname, json!({"comment": "", "content": "elsewhere.example.net"})).await;
        let theirs = world.cloudflare().await.record(hostname).cloned();
        tunnel.blocked("DnsConflict").await;
        tunnel.remove().await;
        assert_eq!(world.cloudflare().await.record(hostname), theirs.as_ref());
    });
}

#[test]
fn it_converges_through_errors_and_one_bad_tunnel_slows_no_other() {
    isolated(&["driftIntervalSec=3600", "maxActiveTunnels=100"], async |world| {
        let always = Fault::cloudflare(Effect::Hang).method("PUT").body("doomed.example.com");
        let always = world.control.add_fault(always).await.unwrap();
        let doomed = Tunnel::create(&world, "doomed", local_spec("dev", "doomed")).await;
        let hung = async || (world.control.hits(always).await.unwrap() > 0).then_some(());
        eventually("its call to hang", hung).await;

        let mut tunnels = Vec::new();
        let effects =
            [Effect::status(500), Effect::html(502), Effect::html(200), Effect::throttled(1), Effect::LoseReply];
        for (index, effect) in effects.into_iter().enumerate() {
            let mut faults = Vec::new();
            let slug = format!("app-{index}");
            for fault in [
                Fault::cloudflare(effect.clone()).method("POST").path("/cfd_tunnel$"),
                Fault::cloudflare(effect.clone()).method("PUT").body(&slug),
                Fault::cloudflare(effect).method("POST").body(&slug),
            ] {
                faults.push(world.control.add_fault(fault.times(1)).await.unwrap());
            }
            let tunnel = Tunnel::create(&world, &slug, local_spec("dev", &slug)).await;
            tunnel.ready().await;
            for fault in faults {
                assert_eq!(world.control.remove_fault(fault).await.unwrap(), 1);
            }
            tunnels.push(tunnel);
        }

        assert!(doomed.blocked("CloudflareError").await.1.contains("timed out"));
        doomed.remove().await;
        exactly(&world, &tunnels).await.unwrap();
        assert!(
            world.cloudflare().await.tunnels.iter().all(|tunnel| tunnel.config_version == 1),
            "rules were put twice"
        );
    });
}

#[test]
fn a_listing_that_shifts_between_pages_causes_no_write() {
    isolated(&["driftIntervalSec=1", "sweep.graceSec=1", "domains[0].name=example.com"], async |world| {
        world.control.configure(|settings| (settings.rate_limit, settings.record_quota) = (None, 3500)).await.unwrap();
        world.bare_service("web").await;
        let tunnels = join_all((0..5).map(async |tunnel| {
            let route = |index| json!({"slug": format!("app-{tunnel}-{index}"), "service": {"name": "web"}});
            Tunnel::create(&world, &format!("app-{tunnel}"), json!({"routes": (0..50).map(route).collect::<Value>()}))
                .await
        }))
        .await;
        join_all(tunnels.iter().map(Tunnel::ready)).await;
        world
            .control
            .configure(|settings| (settings.max_page_size, settings.shuffle_listings) = (Some(20), true))
            .await
            .unwrap();
        let (before, calls) = (world.cloudflare().await, world.calls().await.len());
        assert_eq!(before.records.len(), 250);

        world.resyncs(2).await;
        world.restart_operator().await;
        world.resyncs(2).await;
        assert!(!world.calls().await[calls..].iter().any(sandbox::Call::is_write));
        let generations =
            world.run_kubectl(&["get", "deployments", "-o=jsonpath={.items[*].metadata.generation}"]).await;
        assert_eq!(generations, "1 1 1 1 1");

        world.delete_record("app-3-7.example.com").await;
        eventually("the repair", async || world.cloudflare().await.record("app-3-7.example.com").map(drop)).await;
        let repairs = |call: &&sandbox::Call| call.is_write() && !call.path.ends_with("/purge_cache");
        assert_eq!(world.calls().await[calls..].iter().filter(repairs).count(), 1);
    });
}
