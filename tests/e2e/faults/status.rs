//! Ready is not true over rules that are wrong, though no resync comes to look at them.

use super::serving::routes;
use crate::support::*;

#[test]
fn rules_outlive_the_operator_that_put_them_or_land_late() {
    isolated(&["driftIntervalSec=86400"], async |world| {
        world.app("web").await;
        let tunnel = Tunnel::create(&world, "web", routes(&["web"])).await;
        world.reaches("web.example.com", "web").await;
        let set_routes = async |slugs: &[&str]| tunnel.edit(routes(slugs)).await;
        let has_old_rules =
            async || world.cloudflare().await.tunnels[0].config.to_string().contains("other.example.com");

        for effect in [Effect::CrashAfter, Effect::Delay { ms: 13_000 }] {
            tunnel.ready().await;
            let fault = Fault::cloudflare(effect).method("PUT").body("other.example.com").times(1);
            let fault = world.control.add_fault(fault).await.unwrap();
            set_routes(&["web", "other"]).await;
            eventually("the call", async || (world.control.hits(fault).await.unwrap() == 1).then_some(())).await;
            set_routes(&["web"]).await;
            eventually("it to land", async || {
                let calls = world.calls().await;
                let versions = world.cloudflare().await.tunnels[0].config_version as usize;
                (versions == calls.iter().filter(|call| call.method == "PUT").count()).then_some(())
            })
            .await;
            tunnel.ready().await;
            assert!(!has_old_rules().await, "it is Ready over rules that were given up");
            world.reaches("web.example.com", "web").await;
        }
    });
}
