//! The cloudflared Deployment: the admin's defaults, other people's counts, and rollouts that cannot start.

use crate::support::*;

#[test]
fn the_admins_defaults_apply_and_a_scaled_count_stands() {
    let values = [
        "connector.replicas=2",
        "connector.drainSec=1",
        "connector.protocol=http2",
        "connector.resources.limits.cpu=200m",
        "connector.labels.team=edge",
        "connector.annotations.note=kept",
        "connector.env[0].name=TUNNEL_LOGLEVEL",
        "connector.env[0].value=warn",
        "connector.affinity.podAntiAffinity.preferredDuringSchedulingIgnoredDuringExecution[0].weight=1",
        "connector.affinity.podAntiAffinity.preferredDuringSchedulingIgnoredDuringExecution[0].podAffinityTerm.topologyKey=rack",
    ];
    isolated(&values, async |world| {
        world.bare_service("web").await;
        world.run_kubectl(&["create", "quota", "cpu", "--hard=limits.cpu=2"]).await;
        let tunnel = Tunnel::create(&world, "web", json!({"service": {"name": "web"}})).await;
        tunnel.ready().await;
        let spec = async || world.object("deployment/web-tunnel").await.unwrap()["spec"].take();
        let made = spec().await;
        let (pod, container) = (&made["template"], &made["template"]["spec"]["containers"][0]);
        assert_eq!(
            [&made["replicas"], &pod["metadata"]["labels"]["team"], &pod["metadata"]["annotations"]["note"]],
            [&json!(2), &json!("edge"), &json!("kept")]
        );
        assert_eq!(container["env"], json!([{"name": "TUNNEL_LOGLEVEL", "value": "warn"}]));
        assert!(container["args"].to_string().contains("--protocol=http2"));
        assert!(pod["spec"]["affinity"].to_string().contains("rack"));

        // The Tunnel's own resources have no limit on CPU, so the quota refuses the new pods.
        world.run_kubectl(&["scale", "deployment/web-tunnel", "--replicas=3"]).await;
        tunnel.edit(json!({"connector": {"resources": {"requests": {"cpu": "10m"}}}})).await;
        let status = tunnel.degraded("ConnectorNotReady").await;
        assert!(condition(&status, "Degraded")["message"].as_str().unwrap().contains("limits.cpu"), "{status:#}");
        assert_eq!((&condition(&status, "Ready")["status"], &spec().await["replicas"]), (&json!("True"), &json!(3)));

        tunnel.edit(json!({"connector": {"resources": null, "replicas": 1}})).await;
        tunnel.status_where("well", |status| condition(status, "Degraded").is_null()).await;
        assert_eq!(spec().await["replicas"], 1);
    });
}
