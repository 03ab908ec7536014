//! What ingress-nginx's annotations do there, they do here.

use futures::future::join_all;

use super::support::*;
use crate::{cli::support::assert_has, support::*};

#[test]
fn paths_are_matched_and_rewritten_as_nginx_does() {
    shared(async |world| {
        tokio::join!(world.app("web"), world.app("api"));
        let [site, plain] = ["site", "plain"].map(|label| host(&world, label));
        let strip = [
            ("rewrite-target", "/$2"),
            ("x-forwarded-prefix", "/api"),
            ("upstream-vhost", "$service_name.$namespace.svc"),
        ];
        let all = [
            nginx("api", &site, ("/api(/|$)(.*)", "api"), &strip),
            nginx("user", &site, (r"/user/(\d+)", "api"), &[("rewrite-target", "/profile?id=$1")]),
            nginx("files", &site, ("/files(.*)", "api"), &[("rewrite-target", "/public/$1")]),
            nginx("versions", &site, ("/v[0-9]+/", "api"), &[("use-regex", "true")]),
            nginx("peek", &site, ("/(?=x)", "api"), &[("use-regex", "true")]),
            nginx("root", &site, ("/", "web"), &[("rewrite-target", "/"), ("app-root", "/start")]),
            ingress("glob", &plain, &[("/*", "web")]),
            nginx("start", &plain, ("/doc", "api"), &[("proxy-buffering", "off")]),
        ];
        put_all(&world, all).await;
        world.reaches(&format!("{plain}/anything"), "web").await;
        for (host, path, app, line) in [
            (&site, "/api", "api", "GET / "),
            (&site, "/API/a%20b/c%3Fd%2Fe?x=1", "api", "GET /a%20b/c%3Fd%2Fe?x=1 "),
            (&site, "/apis", "web", "GET /apis "),
            (&site, "/user/42/more?tab=2", "api", "GET /profile?id=42&tab=2 "),
            (&site, "/V2/x", "api", "GET /V2/x "),
            (&site, "/deep/page", "web", "GET /deep/page "),
            (&plain, "/docs", "api", "GET /docs "),
        ] {
            assert_has(&answers(get(&world, host, path), 200, &format!("Hostname: {app}-")).await.body, line);
        }
        assert!(raw(None, &site, "/files../secret").await.starts_with("HTTP/1.1 400"));
        assert_eq!(
            answers(get(&world, &site, "/"), 302, "").await.headers["location"],
            format!("https://{site}/start")
        );

        let page = once(get(&world, &site, "/api/").header("X-Real-IP", "10.0.0.1").header("X-Forwarded-Host", "evil"))
            .await
            .body;
        let vhost = format!("\nHost: api.{}.svc", world.namespace);
        for line in [&vhost, &format!("X-Forwarded-Host: {site}"), "X-Forwarded-Prefix: /api", "X-Real-Ip: 127.0.0.1"] {
            assert_has(&page, line);
        }
        until_warned(&world, "peek", "RuleNotSupported", "look-around").await;
    });
}

#[test]
fn redirects_and_cors_are_answered_by_the_router() {
    shared(async |world| {
        world.app("web").await;
        let [site, secure] = ["site", "secure"].map(|label| host(&world, label));
        let moved = [("permanent-redirect", "https://new.example.net$request_uri"), ("permanent-redirect-code", "308")];
        let origins = ("cors-allow-origin", "https://app.example.net, https://*.shop.example");
        let narrow =
            [("cors-allow-credentials", "false"), ("cors-allow-methods", "GET"), ("cors-expose-headers", "X-Total")];
        let mut with_tls = nginx("secure", &secure, ("/", "web"), &[("from-to-www-redirect", "true")]);
        with_tls["spec"]["tls"] = json!([{"hosts": [secure]}]);
        let all = [
            nginx("moved", &site, ("/moved", "none"), &moved),
            nginx("away", &site, ("/away", "none"), &[("temporal-redirect", "https://status.example.net/")]),
            nginx(
                "later",
                &site,
                ("/later", "none"),
                &[("temporal-redirect", "https://a.example.net/"), ("temporal-redirect-code", "307")],
            ),
            nginx("narrow", &site, ("/narrow", "web"), &[&[("enable-cors", "true"), origins], &narrow[..]].concat()),
            nginx("out", &site, ("/out/(.*)", "none"), &[("rewrite-target", "https://docs.example.net/$1")]),
            nginx("broken", &site, ("/broken", "web"), &[("permanent-redirect", "elsewhere")]),
            nginx("forced", &site, ("/forced", "web"), &[("force-ssl-redirect", "true")]),
            nginx("cors", &site, ("/cors", "web"), &[("enable-cors", "true"), origins, ("cors-max-age", "600")]),
            nginx("any", &site, ("/", "web"), &[("enable-cors", "true")]),
            with_tls,
        ];
        put_all(&world, all).await;
        let www = format!("www.{secure}");
        for (host, path, status, location) in [
            (&site, "/moved/x?y=1", 308, "https://new.example.net/moved/x?y=1"),
            (&site, "/away/x", 302, "https://status.example.net/"),
            (&site, "/later", 307, "https://a.example.net/"),
            (&site, "/out/a?b=1", 302, "https://docs.example.net/a?b=1"),
            (&www, "/a?b", 308, &format!("https://{secure}/a?b")),
        ] {
            assert_eq!(answers(get(&world, host, path), status, "").await.headers["location"], location);
        }
        assert_eq!(once(get(&world, &site, "/broken")).await.status, 503);
        until_warned(&world, "broken", "InvalidAnnotation", "permanent-redirect: \"elsewhere\" does not begin").await;

        let entrance = address(&world).await;
        assert_has(&raw(Some(&entrance), &site, "/forced?a").await, &format!("Location: https://{site}/forced?a"));
        assert_has(&raw(Some(&entrance), &secure, "/").await, "308");
        assert_has(&raw(Some(&entrance), &site, "/").await, "200 OK");

        let preflight = async |path: &str, origin: &str| {
            let request = world.edge(Method::OPTIONS, &site, path).header("Origin", origin);
            once(request.header("Access-Control-Request-Method", "PUT")).await.headers
        };
        let allowed = preflight("/cors", "https://a.shop.example").await;
        let said = ["allow-origin", "allow-credentials", "max-age"]
            .map(|name| allowed[format!("access-control-{name}")].clone());
        assert_eq!(said, ["https://a.shop.example", "true", "600"]);
        assert!(!preflight("/cors", "https://a.b.shop.example").await.contains_key("access-control-allow-origin"));
        let narrow = preflight("/narrow", "https://app.example.net").await;
        assert_eq!(narrow["access-control-allow-methods"], "GET");
        assert!(!narrow.contains_key("access-control-allow-credentials"));
        let page = once(get(&world, &site, "/narrow").header("Origin", "https://app.example.net")).await;
        assert_eq!(page.headers["access-control-expose-headers"], "X-Total");
        let to_anyone = preflight("/", "https://stranger.example").await;
        assert_eq!(to_anyone["access-control-allow-origin"], "*");
        assert!(!to_anyone.contains_key("access-control-allow-credentials"));
    });
}

#[test]
fn a_canary_gets_only_the_requests_that_it_asks_for() {
    shared(async |world| {
        tokio::join!(world.app("web"), world.app("next"));
        let site = host(&world, "site");
        let canary = |more: &[(&str, &str)]| {
            annotated(nginx("a-canary", &site, ("/", "next"), &[("canary", "true")]), NGINX, more)
        };
        let chosen = [("canary-weight", "0"), ("canary-by-header", "X-Canary"), ("canary-by-cookie", "beta")];
        let stray =
            nginx("stray", &host(&world, "stray"), ("/", "next"), &[("canary", "true"), ("canary-weight", "100")]);
        put_all(&world, [canary(&chosen), nginx("main", &site, ("/", "web"), &[("upstream-vhost", "inner")]), stray])
            .await;
        let with = |headers: &[(&str, &str)]| {
            headers.iter().fold(get(&world, &site, "/"), |it, (name, value)| it.header(*name, *value))
        };
        let share = async |headers: &[(&str, &str)]| {
            let visits = join_all((0..100).map(|_| once(with(headers)))).await;
            assert!(visits.iter().all(|visit| visit.body.contains("\nHost: inner")));
            visits.iter().filter(|visit| visit.body.starts_with("Hostname: next-")).count()
        };
        world.reaches(&site, "web").await;
        answers(with(&[("X-Canary", "always")]), 200, "Hostname: next-").await;
        assert_eq!([share(&[]).await, share(&[("X-Canary", "maybe"), ("Cookie", "a=b; beta=always")]).await], [0, 100]);
        assert_eq!(share(&[("X-Canary", "never"), ("Cookie", "beta=always")]).await, 0);
        once(get(&world, &site, "/app.js").header("X-Canary", "always")).await;
        assert_has(&once(get(&world, &site, "/app.js")).await.body, "Hostname: web-");

        let weighed = [("canary-weight", "500"), ("canary-weight-total", "1000"), ("canary-by-header", "X-Team")];
        world.put(annotated(canary(&weighed), NGINX, &[("canary-by-header-pattern", "^qa")])).await;
        world.reaches(&site, "next").await;
        assert!((20..=80).contains(&share(&[("X-Team", "always")]).await));
        assert_eq!(share(&[("X-Team", "qa-2")]).await, 100);

        world.put(canary(&[("canary-by-header", "X-Team"), ("canary-by-header-value", "ops")])).await;
        answers(with(&[("X-Team", "qa-2")]), 200, "Hostname: web-").await;
        assert_eq!(share(&[("X-Team", "ops")]).await, 100);

        until_warned(&world, "stray", "CanaryNotServed", "no other Ingress").await;
        assert!(world.cloudflare().await.record(&host(&world, "stray")).is_none());
        until_address(&world, "a-canary", Some(&address(&world).await)).await;
    });
}

#[test]
fn a_backend_is_spoken_to_in_its_protocol_and_within_its_limits() {
    shared(async |world| {
        let (authority, site) = (Authority::new("private"), host(&world, "site"));
        tokio::join!(world.app("web"), world.https_app("secure", &authority));
        let (https, own) = (("backend-protocol", "HTTPS"), format!("{}/ca", world.namespace));
        let checked = |name| [https, ("proxy-ssl-verify", "on"), ("proxy-ssl-secret", &own), ("proxy-ssl-name", name)];
        let all = [
            nginx("any", &site, ("/any", "secure"), &[https]),
            nginx("checked", &site, ("/checked", "secure"), &checked("secure.internal")),
            nginx("wrong", &site, ("/wrong", "secure"), &checked("other.internal")),
            nginx("theirs", &site, ("/theirs", "secure"), &[https, ("proxy-ssl-secret", "kube-system/ca")]),
            nginx("grpcs", &site, ("/grpcs", "secure"), &[("backend-protocol", "GRPCS")]),
            nginx("fcgi", &site, ("/fcgi", "web"), &[("backend-protocol", "FCGI")]),
            nginx("small", &site, ("/small", "web"), &[("proxy-body-size", "1k"), ("proxy-read-timeout", "1")]),
            nginx("rest", &site, ("/", "web"), &[("proxy-body-size", "lots")]),
        ];
        put_all(&world, all).await;
        world.reaches(&format!("{site}/any"), "secure").await;
        until_warned(&world, "checked", "SecretNotFound", "Secret ca has PEM certificates").await;
        assert_eq!(once(get(&world, &site, "/checked")).await.status, 503);
        world.trust(&authority.pem()).await;
        world.reaches(&format!("{site}/checked"), "secure").await;
        assert_has(&once(get(&world, &site, "/grpcs")).await.body, "HTTP/2.0");
        for (path, status) in [("/wrong", 502), ("/theirs", 503), ("/fcgi", 503), ("/small?wait=30s", 504)] {
            assert_eq!(once(get(&world, &site, path)).await.status, status, "{path}");
        }
        world.reaches(&site, "web").await;
        for (path, bytes, status) in [("/small", 1024, 200), ("/small", 1025, 413), ("/", 1 << 20, 200)] {
            assert_eq!(
                once(world.edge(Method::POST, &site, path).body(vec![b'a'; bytes])).await.status,
                status,
                "{bytes}"
            );
        }
        until_warned(&world, "theirs", "InvalidAnnotation", "the Secret must be in namespace").await;
        until_warned(&world, "fcgi", "InvalidAnnotation", "\"FCGI\" is not served").await;
        until_warned(&world, "rest", "InvalidAnnotation", "served without nginx.ingress.kubernetes.io/proxy-body-size")
            .await;
    });
}
