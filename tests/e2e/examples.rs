//! The manifests in examples/ work as they are.

use crate::support::*;

#[test]
fn the_service_preview_and_custom_hostname_examples_are_served() {
    isolated(&[], async |world| {
        for example in ["service", "preview", "custom-hostname"] {
            world.run_kubectl(&["apply", "-f", &format!("examples/{example}.yaml")]).await;
        }
        for name in ["web", "preview", "shop"] {
            let tunnel = Tunnel::named(&world, &world.namespace, name);
            tunnel.ready().await;
            world.reaches(&tunnel.hostname().await, "web").await;
        }
        let table = world.run_kubectl(&["get", "tun", "web"]).await;
        let words: Vec<&str> = table.split_whitespace().collect();
        assert_eq!(
            words[..11],
            [
                "NAME",
                "URL",
                "PHASE",
                "READY",
                "REASON",
                "OWNER",
                "AGE",
                "web",
                "https://web.example.com",
                "Active",
                "True"
            ]
        );

        world.run_kubectl(&["delete", "tunnels", "--all"]).await;
        assert!(world.cloudflare().await.is_empty());
    });
}

#[test]
fn every_example_is_accepted_without_a_warning() {
    shared(async |world| {
        let output = world.kubectl(&["apply", "--dry-run=server", "-f", "examples"]).await.unwrap();
        assert!(output.success && output.stderr.is_empty(), "{output:?}");
    });
}
