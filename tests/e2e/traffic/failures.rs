//! One bad pod fails no visitor, and retries do not multiply an outage.

use futures::future::join_all;

use super::support::*;
use crate::support::*;

const HOST: &str = "app.example.com";

#[test]
fn a_pod_that_refuses_resets_or_hangs_fails_no_get_and_is_used_again_once_it_is_well() {
    isolated(&[FLEETS], async |world| {
        let (_ten, fleet) = (Fleet::start(&world, "ten", 10).await, Fleet::start(&world, "web", 3).await.unwrap());
        let routes = json!([{"hostname": HOST, "service": {"name": "web"}}, {"hostname": "ten.example.com", "service": {"name": "ten"}}]);
        Tunnel::create(&world, "app", json!({"routes": routes})).await;
        until_balanced(&world, "ten.example.com", 10).await;
        until_balanced(&world, HOST, 3).await;

        for condition in [Condition::Refuses, Condition::Resets, Condition::Hangs] {
            fleet.set(0, condition).await;
            if condition == Condition::Refuses {
                let posts = answerers(12, world.edge(Method::POST, HOST, "/").body("an order")).await;
                assert!(posts.keys().eq(["web-1", "web-2"]), "{posts:?}");
            }
            for visitor in join_all([(); 4].map(|()| answerers(25, get(&world, HOST, "/")))).await {
                assert!(visitor.keys().eq(["web-1", "web-2"]), "{condition:?}: {visitor:?}");
            }
            fleet.set(0, Condition::Well).await;
            until_balanced(&world, HOST, 3).await;
        }

        let before = fleet.requests();
        let order = world.edge(Method::POST, HOST, "/flaky/order/1/reset").body("an order");
        assert_eq!((answerer(order).await, fleet.requests() - before), ("502".into(), 1), "a POST is sent once");

        let (before, began) = (fleet.requests(), std::time::Instant::now());
        join_all((0..3).map(|pod| fleet.set(pod, Condition::Resets))).await;
        join_all([(); 10].map(|()| answerers(60, get(&world, HOST, "/")))).await;
        // A fifth of all requests, a hundred for each ten seconds that the load touches, and one for each kept
        // connection that had closed.
        let budget = (before + 600) / 5 + 100 * (began.elapsed().as_secs() as usize / 10 + 2) + 30;
        let sent = fleet.requests() - before;
        assert!(sent > 600 && sent <= 600 + budget && sent < 3 * 600, "{sent} with a budget of {budget}");
    });
}

#[test]
fn retries_follow_an_httproutes_rule_or_an_ingresss_annotations() {
    with_experimental_crds(async |world| {
        let (one, three) =
            (Fleet::start(&world, "one", 1).await.unwrap(), Fleet::start(&world, "three", 3).await.unwrap());
        let mut retrying = route(&world, "retrying", HOST, "one");
        retrying["spec"]["rules"][0]["retry"] = json!({"codes": [500], "attempts": 2, "backoff": "100ms"});
        retrying["spec"]["rules"][0]["timeouts"] = json!({"backendRequest": "2s"});
        let next = |name: &str, annotations| nginx(name, &format!("{name}.example.com"), ("/", "three"), annotations);
        let all = [
            gateway(None),
            retrying,
            next("off", &[("proxy-next-upstream", "off")]),
            next(
                "any",
                &[("proxy-next-upstream", "error http_503 non_idempotent"), ("proxy-next-upstream-tries", "2")],
            ),
        ];
        put_all(&world, all).await;
        world.gets(HOST, 200).await;
        until_balanced(&world, "off.example.com", 3).await;
        until_balanced(&world, "any.example.com", 3).await;
        let features =
            world.object("gatewayclass/cloudflare-tunnel").await.unwrap()["status"]["supportedFeatures"].to_string();
        assert!(
            features.contains("HTTPRouteRetryConnectionError") && features.contains("HTTPRouteRetryBackendTimeout")
        );

        for (index, (host, method, failures, status, tries)) in [
            (HOST, Method::PUT, "2/500", 200, 3),
            (HOST, Method::PUT, "3/500", 500, 3),
            (HOST, Method::PUT, "1/502", 502, 1),
            (HOST, Method::POST, "1/500", 500, 1),
            (HOST, Method::PUT, "2/reset", 200, 3),
            (HOST, Method::PUT, "1/hang", 200, 2),
            ("off.example.com", Method::PUT, "1/reset", 502, 1),
            ("any.example.com", Method::POST, "1/503", 200, 2),
            ("any.example.com", Method::POST, "2/503", 503, 2),
        ]
        .into_iter()
        .enumerate()
        {
            let before = one.requests() + three.requests();
            let visit = once(world.edge(method, host, &format!("/flaky/{index}/{failures}")).body("12345")).await;
            assert_eq!((visit.status, one.requests() + three.requests() - before), (status, tries), "case {index}");
            assert!(status != 200 || visit.body.ends_with(" 5"), "case {index}: {}", visit.body);
        }
    });
}
