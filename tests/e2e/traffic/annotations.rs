//! The finer annotations of ingress-nginx for sessions, hashes and timeouts.

use std::collections::BTreeSet;

use super::support::*;
use crate::{
    ingress::support::{NGINX, annotated},
    support::*,
};

const SITE: &str = "site.example.com";

#[test]
fn each_shows_in_a_request() {
    isolated(&[FLEETS], async |world| {
        let (pods, _next) = (Fleet::start(&world, "pods", 3).await.unwrap(), Fleet::start(&world, "next", 1).await);
        world.app("web").await;
        // It accepts connections, and never answers a TLS handshake.
        let mute = tokio::net::TcpListener::bind((fixed::NODE_IP, 0)).await.unwrap();
        expose(&world, "mute", mute.local_addr().unwrap().port()).await;
        let session = [
            ("affinity", "cookie"),
            ("affinity-mode", "persistent"),
            ("session-cookie-name", "cart"),
            ("session-cookie-path", "/"),
            ("session-cookie-domain", "example.com"),
            ("session-cookie-expires", "60"),
            ("session-cookie-secure", "true"),
            ("session-cookie-change-on-failure", "true"),
        ];
        let canary = [("canary", "true"), ("canary-weight", "50"), ("affinity-canary-behavior", "sticky")];
        let subset =
            [("upstream-hash-by", "$host"), ("upstream-hash-by-subset", "true"), ("upstream-hash-by-subset-size", "2")];
        let impatient = [("proxy-read-timeout", "2"), ("proxy-next-upstream-timeout", "1")];
        let strrl = [("backend-protocol", "https"), ("connect-timeout", "1s"), ("tls-timeout", "1s")];
        let all = [
            nginx("cart", SITE, ("/cart", "pods"), &session),
            nginx("split", SITE, ("/split", "pods"), &session),
            nginx("canary", SITE, ("/split", "next"), &canary),
            nginx("subset", SITE, ("/subset", "pods"), &subset),
            nginx("impatient", SITE, ("/flaky", "pods"), &impatient),
            nginx("deaf", SITE, ("/hang", "pods"), &[("proxy-send-timeout", "1")]),
            nginx("mute", SITE, ("/mute", "mute"), &[("backend-protocol", "HTTPS"), ("proxy-connect-timeout", "1")]),
            annotated(
                ingress("strrl", SITE, &[("/strrl", "mute")]),
                "cloudflare-tunnel-ingress-controller.strrl.dev",
                &strrl,
            ),
            annotated(ingress("mesh", SITE, &[("/mesh", "web")]), NGINX, &[("service-upstream", "true")]),
            nginx("turns", SITE, ("/", "pods"), &[("load-balance", "round_robin")]),
        ];
        put_all(&world, all).await;
        until_balanced(&world, SITE, 3).await;
        world.reaches(&format!("{SITE}/mesh"), "web").await;
        assert_eq!(answerers(12, get(&world, SITE, "/subset")).await.len(), 2);

        let begin_session = async |path: &str| {
            let visit = once(get(&world, SITE, path)).await;
            let cookie = visit.headers["set-cookie"].to_str().unwrap().to_owned();
            let (token, attributes) = cookie.split_once(';').unwrap();
            assert!(
                token.starts_with("cart=") && attributes.starts_with(" Path=/; Domain=example.com; Max-Age=60; Secure"),
                "{cookie}"
            );
            (visit.body.split(' ').next().unwrap().to_owned(), get(&world, SITE, path).header("Cookie", token))
        };
        let mut services = BTreeSet::new();
        while services.len() < 2 {
            let (pod, request) = begin_session("/split").await;
            assert_eq!(answerers(8, request).await, [(pod.clone(), 8)].into());
            services.insert(pod[..4].to_owned());
        }

        let upload = world.edge(Method::POST, SITE, "/hang").body(vec![0; 32 << 20]);
        let statuses = tokio::join!(
            once(get(&world, SITE, "/flaky/a/1/hang")),
            once(get(&world, SITE, "/mute")),
            once(get(&world, SITE, "/strrl")),
        );
        assert_eq!([statuses.0.status, statuses.1.status, statuses.2.status], [504, 502, 502]);
        // The edge may cut the upload off before the visitor has read the 504.
        assert!(upload.send().await.map_or_else(|error| !error.is_timeout(), |response| response.status() == 504));

        let (pod, request) = begin_session("/cart").await;
        pods.set(pod[5..].parse().unwrap(), Condition::Refuses).await;
        let has_moved = async || once(request.try_clone().unwrap()).await.headers.get("set-cookie").cloned();
        eventually("a cookie for another pod", has_moved).await;
    });
}
