//! Installing, installing twice, and leaving.

use crate::support::*;

const CHART: &str = "charts/tunnel-operator";

fn required_values() -> String {
    let (token, account, url) = (fixed::API_TOKEN, fixed::ACCOUNT_ID, fixed::cloudflare_url());
    format!(
        "--set=cloudflare.apiToken={token},cloudflare.accountId={account},cloudflare.baseDomain=example.com,cloudflare.baseUrl={url}"
    )
}

#[test]
fn the_chart_lints_and_names_a_bad_value() {
    shared(async |world| {
        let required = required_values();
        world.helm(&["lint", "--strict", CHART]).await.unwrap().ok().unwrap();
        world.helm(&["lint", "--strict", CHART, &required]).await.unwrap().ok().unwrap();
        let cases = [
            ("cloudflare.apiToken=", "set cloudflare.apiToken"),
            ("cloudflare.accountId=", "set cloudflare.accountId"),
            ("cloudflare.baseDomain=", "set cloudflare.baseDomain"),
            ("cloudflare.existingSecret=mine", "not both"),
            ("leaseTimeoutSec=1", "leaseTimeoutSec"),
            ("maxActiveTunels=3", "maxActiveTunels"),
        ];
        for (value, expected) in cases {
            let output = world.helm(&["template", CHART, &required, "--set", value]).await.unwrap();
            assert!(!output.success && output.stderr.contains(expected), "{value}: {output:?}");
        }

        // The operator's own pod passes the strictest Pod Security level.
        world
            .run_kubectl(&["label", "namespace", &world.namespace, "pod-security.kubernetes.io/warn=restricted"])
            .await;
        let args = ["template", CHART, &required, "-n", &world.namespace, "--show-only=templates/deployment.yaml"];
        let deployment = world.helm(&args).await.unwrap().ok().unwrap();
        let output = world.kubectl_with_input(&["apply", "--dry-run=server", "-f", "-"], &deployment).await.unwrap();
        assert!(output.success && output.stderr.is_empty(), "{output:?}");
    });
}

#[test]
fn two_installs_share_a_zone_and_each_leaves_cleanly() {
    isolated(&["driftIntervalSec=1", "sweep.graceSec=1"], async |world| {
        world.create_namespace("second").await.unwrap();
        let token = format!("--from-literal=key={}\n", fixed::API_TOKEN);
        world.run_kubectl(&["create", "secret", "generic", "mine", "--namespace=second", &token]).await;
        let values = "--set=className=second,crd.install=false,driftIntervalSec=1,sweep.graceSec=1,uninstall.deleteTunnels=true,\
                      cloudflare.apiToken=,cloudflare.existingSecret=mine,cloudflare.existingSecretKey=key";
        world
            .helm(&["install", "second", CHART, "--namespace=second", &required_values(), values])
            .await
            .unwrap()
            .ok()
            .unwrap();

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
        world.surveys(8).await;
        assert_eq!(world.cloudflare().await, both);

        world.helm(&["uninstall", "second", "--namespace=second"]).await.unwrap().ok().unwrap();
        let left = world.cloudflare().await;
        assert_eq!((left.tunnels.len(), left.records.len()), (1, 1));
        assert!(world.object("tunnel/second").await.is_none());

        let uninstall = ["uninstall", fixed::RELEASE, "--namespace", fixed::RELEASE_NAMESPACE];
        let refused = world.helm(&uninstall).await.unwrap();
        assert!(!refused.success && refused.stderr.contains("delete-tunnels-first"), "{refused:?}");
        first.remove().await;
        world.helm(&uninstall).await.unwrap().ok().unwrap();
        assert!(world.cloudflare().await.is_empty());
        assert!(world.object("crd/tunnels.tunnel-operator.dev").await.is_some());
    });
}
