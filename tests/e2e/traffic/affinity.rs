//! A visitor stays with one pod, by a session or by a hash.

use std::collections::BTreeSet;

use super::support::*;
use crate::support::*;

/// The pod that answers a new visitor, and the header that the visitor is given.
async fn begin_session(world: &World, host: &str, header: &str) -> (String, String) {
    let with_token = async || {
        let visit = world.visit(host, "/shop").await.ok()?;
        Some((visit.body.split(' ').next()?.into(), visit.headers.get(header)?.to_str().ok()?.into()))
    };
    eventually(&format!("a session at {host}"), with_token).await
}

#[test]
fn sessions_and_hashes_keep_a_visitor_with_one_pod_for_as_long_as_it_is_there() {
    with_experimental_crds(async |world| {
        let (_old, _new) = (Fleet::start(&world, "old", 3).await, Fleet::start(&world, "new", 1).await);
        let persistent = |name: &str, session: Value| {
            let mut route = route(&world, name, &format!("{name}.example.com"), "old");
            let backends = json!([{"name": "old", "port": 80}, {"name": "new", "port": 80}]);
            route["spec"]["rules"] = json!([{"backendRefs": backends, "sessionPersistence": session}]);
            route
        };
        let sticky = [("affinity", "cookie"), ("session-cookie-max-age", "600"), ("session-cookie-samesite", "strict")];
        let all = [
            gateway(None),
            persistent(
                "cookie",
                json!({"sessionName": "cart", "absoluteTimeout": "1h", "cookieConfig": {"lifetimeType": "Permanent"}}),
            ),
            persistent("header", json!({"sessionName": "x-cart", "type": "Header"})),
            nginx("sticky", "sticky.example.com", ("/shop", "old"), &sticky),
            nginx("hashed", "hashed.example.com", ("/", "old"), &[("upstream-hash-by", "${arg_user}-shop")]),
        ];
        put_all(&world, all).await;

        for (host, given, shown, attributes) in [
            ("cookie.example.com", "set-cookie", "cookie", "; Path=/; SameSite=Lax; Max-Age=3600; HttpOnly; Secure"),
            ("header.example.com", "x-cart", "x-cart", ""),
            (
                "sticky.example.com",
                "set-cookie",
                "cookie",
                "; Path=/shop; Max-Age=600; SameSite=Strict; HttpOnly; Secure",
            ),
        ] {
            let (pod, token) = begin_session(&world, host, given).await;
            let request = get(&world, host, "/shop").header(shown, token.strip_suffix(attributes).expect(&token));
            assert_eq!(answerers(20, request.try_clone().unwrap()).await, [(pod, 20)].into(), "{host}");
            assert!(!once(request).await.headers.contains_key(given), "{host}");
        }
        let (_, token) = begin_session(&world, "cookie.example.com", "set-cookie").await;
        let expired = format!("{}.1", token.split('.').next().unwrap());
        assert!(
            once(get(&world, "cookie.example.com", "/").header("cookie", expired))
                .await
                .headers
                .contains_key("set-cookie")
        );

        until_balanced(&world, "hashed.example.com", 3).await;
        let pods_of_users = async || {
            let mut pods = Vec::new();
            for user in 0..30 {
                pods.push(answerer(get(&world, "hashed.example.com", &format!("/?user={user}"))).await);
            }
            pods
        };
        let before = pods_of_users().await;
        assert_eq!((BTreeSet::from_iter(&before).len(), &pods_of_users().await), (3, &before));

        let (leaving, token) = begin_session(&world, "sticky.example.com", "set-cookie").await;
        let until_unreadable = async |count: f64| {
            let unreadable = async || router_metric(&world, "ingress", "unreadable_namespaces").await;
            eventually("the endpoints", async || (unreadable().await == count).then_some(())).await;
        };
        world.control.kubernetes_outage(true).await.unwrap();
        until_unreadable(1.0).await;
        assert_eq!(pods_of_users().await, before, "while the API server is out of reach");
        world.control.kubernetes_outage(false).await.unwrap();
        until_unreadable(0.0).await;

        world.run_kubectl(&["delete", "endpointslice", &leaving]).await;
        until_balanced(&world, "hashed.example.com", 2).await;
        for (old, new) in before.iter().zip(pods_of_users().await) {
            assert_eq!(*old == new, *old != leaving, "only the users of {leaving} move");
        }
        let moved =
            once(get(&world, "sticky.example.com", "/shop").header("cookie", token.split(';').next().unwrap())).await;
        assert!(moved.status == 200 && !moved.body.starts_with(&leaving) && moved.headers.contains_key("set-cookie"));
    });
}
