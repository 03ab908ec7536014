//! A Gateway with more routes than an account has tunnels, or a zone records.

use futures::{StreamExt, stream};

use super::support::*;
use crate::{cli::support::assert_has, support::*};

const APP: &str = "app.apps.example.com";

#[test]
#[ignore = "takes minutes"]
fn five_thousand_routes_share_one_record() {
    isolated_with_within(seconds(900), setup(&[TRUSTED]), async |world| {
        let platform = platform(&world).await;
        world.app("web").await;
        world.put(route(&platform, "web", APP, "web")).await;
        world.reaches(APP, "web").await;
        let (before, mut traffic) = (cloudflare_writes(&world).await, Traffic::default());
        traffic.expect(world.edge(Method::GET, APP, "/"), 200, "Hostname: web-");

        let hostname = |number: usize| format!("app-{number}.apps.example.com");
        let routes =
            stream::iter(0..5000).map(|number| route(&platform, &format!("app-{number}"), &hostname(number), "web"));
        routes.for_each_concurrent(8, async |route| world.put(route).await).await;
        let counted = async || {
            Some(programmed(&platform, "shared").await).filter(|it| it["listeners"][0]["attachedRoutes"] == 5001)
        };
        eventually_within(seconds(300), "all to be attached", counted).await;
        world.reaches(&hostname(4999), "web").await;
        for number in 0..5000 {
            assert_has(
                &world.visit(&hostname(number), "/").await.unwrap().body,
                &format!("Host: {}", hostname(number)),
            );
        }
        traffic.stop().await.assert_none_failed();
        assert_eq!((cloudflare_writes(&world).await, world.cloudflare().await.records.len()), (before, 1));
    });
}
