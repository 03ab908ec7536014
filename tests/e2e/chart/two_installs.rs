//! Installing twice, and leaving.

use crate::support::{
    chart::{CHART, required_values},
    *,
};

#[test]
fn two_installs_share_a_zone_and_each_leaves_cleanly() {
    isolated(&["driftIntervalSec=1", "sweep.graceSec=1"], async |world| {
        world.create_namespace("second").await.unwrap();
        let token = format!("--from-literal=key={}\n", fixed::API_TOKEN);
        world.run_kubectl(&["create", "secret", "generic", "mine", "--namespace=second", &token]).await;
        let values = "--set=className=second,crd.install=false,driftIntervalSec=1,sweep.graceSec=1,uninstall.deleteTunnels=true,\
                      cloudflare.apiToken=,cloudflare.existingSecret=mine,cloudflare.existingSecretKey=key";
        world.run_helm(&["install", "second", CHART, "--namespace=second", &required_values(), values]).await;

        let of_second =
            |slug: &str| json!({"className": "second", "slug": slug, "owner": "dev", "local": {"port": 3000}});
        let first = Tunnel::create(&world, "first", local_spec("dev", "first")).await;
        first.ready().await;
        Tunnel::create(&world, "second", of_second("second")).await.ready().await;
        Tunnel::create(&world, "rival", of_second("first"))
            .await
            .status_where("failed", |status| status["phase"] == "Failed")
            .await;
        let both = world.cloudflare().await;
        assert_eq!((both.tunnels.len(), both.records.len()), (2, 2));
        world.resyncs(8).await;
        assert_eq!(world.cloudflare().await, both);

        world.run_helm(&["uninstall", "second", "--namespace=second"]).await;
        let left = world.cloudflare().await;
        assert_eq!((left.tunnels.len(), left.records.len()), (1, 1));
        assert!(world.object("tunnel/second").await.is_none());

        let uninstall = ["uninstall", fixed::RELEASE, "--namespace", fixed::RELEASE_NAMESPACE];
        let refused = world.helm(&uninstall).await.unwrap();
        assert!(!refused.success && refused.stderr.contains("delete-tunnels-first"), "{refused:?}");
        first.remove().await;
        world.run_helm(&uninstall).await;
        assert!(world.cloudflare().await.is_empty());
        assert!(world.object("crd/tunnels.tunnel-operator.dev").await.is_some());
    });
}
