//! Ready is not true over rules that are wrong, though no survey comes to look at them.

use super::serving::routes;
use crate::support::*;

#[test]
fn rules_outlive_the_operator_that_put_them_or_land_late() {
    isolated(&["driftIntervalSec=86400"], async |world| {
        world.app("web").await;
        let tunnel = Tunnel::create(&world, "web", routes(&["web"])).await;
        world.reaches("web.example.com", "web").await;
        let set_port = async |protocol: &str| {
            let patch = json!([{"op": "replace", "path": "/spec/ports/0/protocol", "value": protocol}]);
            world.run_kubectl(&["patch", "service/web", "--type=json", "-p", &patch.to_string()]).await;
        };
        let is_closed = async || world.cloudflare().await.tunnels[0].config.to_string().contains("http_status:503");

        for effect in [Effect::CrashAfter, Effect::Delay { ms: 13_000 }] {
            tunnel.ready().await;
            let fault = Fault::cloudflare(effect).method("PUT").body("http_status:503").times(1);
            let fault = world.control.add_fault(fault).await.unwrap();
            set_port("UDP").await;
            eventually("the call", async || (world.control.hits(fault).await.unwrap() == 1).then_some(())).await;
            set_port("TCP").await;
            eventually("it to land", async || {
                let calls = world.calls().await;
                let versions = world.cloudflare().await.tunnels[0].config_version as usize;
                (versions == calls.iter().filter(|call| call.method == "PUT").count()).then_some(())
            })
            .await;
            tunnel.ready().await;
            assert!(!is_closed().await, "it is Ready over a rule that answers 503");
            world.reaches("web.example.com", "web").await;
        }
    });
}
