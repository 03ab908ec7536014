//! The cloudflared Deployment: the admin's defaults, other people's counts, namespaces with limits, and
//! rollouts that cannot start.

use crate::{
    ingress::support::{OURS, annotated, host},
    support::*,
};

#[test]
fn the_admins_defaults_apply_and_a_scaled_count_stands() {
    let values = [
        "connector.replicas=2",
        "connector.drainSec=1",
        "connector.protocol=http2",
        "connector.resources.limits.cpu=200m",
        "router.resources.limits.cpu=300m",
        "connector.labels.team=edge",
        "connector.annotations.note=kept",
        "connector.env[0].name=TUNNEL_LOGLEVEL",
        "connector.env[0].value=warn",
        "connector.affinity.podAntiAffinity.preferredDuringSchedulingIgnoredDuringExecution[0].weight=1",
        "connector.affinity.podAntiAffinity.preferredDuringSchedulingIgnoredDuringExecution[0].podAffinityTerm.topologyKey=rack",
    ];
    isolated(&values, async |world| {
        world.bare_service("web").await;
        world.run_kubectl(&["create", "quota", "cpu", "--hard=limits.cpu=4"]).await;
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

        world.put(ingress("site", "site.example.com", &[("/", "web")])).await;
        let of_ingress =
            eventually("the Ingress's pods", async || world.object("deployment/ingress-tunnel").await).await;
        let router = &of_ingress["spec"]["template"]["spec"]["initContainers"][0];
        assert_eq!(router["resources"], json!({"limits": {"cpu": "300m"}}));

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

#[test]
fn under_a_quota_on_cpu_limits_an_ingress_needs_no_more_settings_than_a_tunnel() {
    shared(async |world| {
        world.app("web").await;
        world.run_kubectl(&["create", "quota", "team", "--hard=limits.cpu=8,limits.memory=8Gi"]).await;
        let connector = json!({"resources": {"limits": {"cpu": "200m", "memory": "128Mi"}}});
        let [by_ingress, by_tunnel] = ["ingress", "tunnel"].map(|label| host(&world, label));
        let site = ingress("site", &by_ingress, &[("/", "web")]);
        world.put(annotated(site, OURS, &[("connector", &connector.to_string())])).await;
        let spec = json!({"hostname": by_tunnel, "service": {"name": "web"}, "connector": connector});
        Tunnel::create(&world, "web", spec).await;
        world.reaches(&by_ingress, "web").await;
        world.reaches(&by_tunnel, "web").await;
    });
}

#[test]
fn an_ingress_fits_a_limit_range_and_its_router_can_be_sized() {
    shared(async |world| {
        world.app("web").await;
        let limits =
            json!([{"type": "Container", "max": {"memory": "512Mi"}}, {"type": "Pod", "max": {"memory": "640Mi"}}]);
        let range =
            json!({"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "team"}, "spec": {"limits": limits}});
        world.put(range).await;
        let site = ingress("site", &host(&world, "site"), &[("/", "web")]);
        world.put(site.clone()).await;
        world.reaches(&host(&world, "site"), "web").await;

        world.put(annotated(site, OURS, &[("connector", "routerResources: {limits: {memory: 384Mi}}")])).await;
        let limits = ["get", "pods", "-o=jsonpath={..initContainers[*].resources.limits.memory}"];
        eventually("a larger router", async || world.run_kubectl(&limits).await.contains("384Mi").then_some(())).await;
    });
}
