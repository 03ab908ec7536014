//! What keeps visitors out is enforced, or else its paths are not served.

use super::support::*;
use crate::support::*;

/// Of `open sesame`, as `htpasswd` makes it.
const HASH: &str = "$apr1$pepper$q1evYAGW7H1ajwuBjp4yr1";

#[test]
fn address_lists_and_passwords_are_enforced_by_every_spelling_and_never_cached() {
    shared(async |world| {
        world.app("web").await;
        let site = host(&world, "site");
        let basic = [("auth-type", "basic"), ("auth-secret", "users"), ("auth-realm", "Staff \"only\"")];
        let office = ("whitelist-source-range", "192.0.2.0/24, 127.0.0.7");
        let all = [
            nginx("open", &site, ("/(.*)", "web"), &[("use-regex", "true")]),
            nginx("office", &site, ("/hr", "web"), &[office]),
            nginx("denied", &site, ("/shop", "web"), &[("denylist-source-range", "127.0.0.8/31")]),
            nginx("typo", &site, ("/typo", "web"), &[("allowlist-source-range", "127.0.0.7, office")]),
            annotated(ingress("basic", &site, &[("/admin", "web")]), NGINX, &basic),
            annotated(nginx("both", &site, ("/both", "web"), &basic), NGINX, &[office]),
            annotated(nginx("either", &site, ("/either", "web"), &basic), NGINX, &[office, ("satisfy", "any")]),
        ];
        put_all(&world, all).await;
        world.reaches(&site, "web").await;
        until_warned(&world, "basic", "SecretNotFound", "an htpasswd file under the key auth").await;
        assert_eq!(once(get(&world, &site, "/admin")).await.status, 503);
        world.put_secret("users", json!({"auth": format!("# staff\r\nada:{HASH}\r\nold:hunter2\r\n")})).await;
        let asked = answers(get(&world, &site, "/admin"), 401, "").await;
        assert_eq!(asked.headers["www-authenticate"], "Basic realm=\"Staff 'only'\"");

        let (right, wrong) = (Some("open sesame"), Some("open"));
        for (address, path, password, status) in [
            (OFFICE, "/hr/app.js", None, 200),
            (1, "/hr/app.js", None, 403),
            (1, "/shop", None, 200),
            (9, "/shop", None, 403),
            (OFFICE, "/typo", None, 503),
            (1, "/admin/app.js", right, 200),
            (1, "/admin/app.js", wrong, 401),
            (OFFICE, "/both", None, 401),
            (1, "/both", right, 403),
            (OFFICE, "/both", right, 200),
            (OFFICE, "/either", None, 200),
            (1, "/either", right, 200),
            (1, "/either", None, 401),
            (1, "/administer", None, 200),
        ] {
            let request = password
                .into_iter()
                .fold(visit_from(address, &site, path), |it, word| it.basic_auth("ada", Some(word)));
            assert_eq!(once(request).await.status, status, "{path} from {address} with {password:?}");
        }
        for path in [
            "//admin",
            "/./admin",
            "/%61dmin",
            "/ADMIN/x",
            "/admin;x",
            "/admin.json",
            "/x/../admin",
            "/admin%252Fx",
            "/HR",
        ] {
            let head = raw(None, &site, path).await;
            assert!(["400", "401", "403"].contains(&&head[9..12]), "{path}: {head}");
        }

        until_warned(&world, "typo", "InvalidAnnotation", "\"office\" is not an address").await;
        until_warned(&world, "basic", "InvalidSecret", "user 2 of Secret users").await;
        assert!(!format!("{:?}", world.events("basic").await).contains("hunter2"));
        world.put_secret("users", json!({"auth": "ada:{PLAIN}changed"})).await;
        answers(get(&world, &site, "/admin").basic_auth("ada", right), 401, "").await;
    });
}

#[test]
fn an_unknown_annotation_closes_its_paths_until_its_author_vouches_for_it() {
    shared(async |world| {
        world.app("web").await;
        let [site, hidden, mutual] = ["site", "hidden", "mutual"].map(|label| host(&world, label));
        let odd =
            annotated(ingress("odd", &site, &[("/odd", "web")]), "proxy.example.net", &[("allow-from", "10.0.0.0/8")]);
        let sso = nginx("sso", &site, ("/sso", "web"), &[("auth-type", "digest")]);
        let alb = |name: &str, host: &str, scheme: &str| {
            let annotations = [("scheme", scheme), ("ssl-policy", "TLS13"), ("target-type", "ip")];
            annotated(ingress(name, host, &[("/*", "web")]), "alb.ingress.kubernetes.io", &annotations)
        };
        let all = [
            annotated(alb("site", &site, "internet-facing"), "cert-manager.io", &[("cluster-issuer", "acme")]),
            alb("hidden", &hidden, "internal"),
            odd.clone(),
            sso.clone(),
            ingress("beside", &mutual, &[("/open", "web")]),
            nginx("mutual", &mutual, ("/api", "web"), &[("auth-tls-secret", "ca")]),
        ];
        put_all(&world, all).await;
        world.reaches(&site, "web").await;
        world.gets(&format!("{mutual}/open"), 503).await;
        for path in ["/odd", "/ODD/x", "//odd", "/sso", "/sso-admin"] {
            assert!(raw(None, &site, path).await.starts_with("HTTP/1.1 503"), "{path}");
        }
        until_warned(&world, "odd", "AnnotationUnknown", "proxy.example.net/allow-from").await;
        until_warned(&world, "hidden", "RestrictionNotSupported", "scheme").await;
        assert!(world.cloudflare().await.record(&hidden).is_none());
        assert_eq!(world.events("site").await, []);

        // A known restriction must be named in full.
        let waiver = [("ignore-annotations", "proxy.example.net/*, nginx.ingress.kubernetes.io/*")];
        put_all(&world, [annotated(sso.clone(), OURS, &waiver), annotated(odd, OURS, &waiver)]).await;
        world.reaches(&format!("{site}/odd"), "web").await;
        assert_eq!(once(get(&world, &site, "/sso")).await.status, 503);
        world.put(annotated(sso, OURS, &[("ignore-annotations", "nginx.ingress.kubernetes.io/auth-type")])).await;
        world.reaches(&format!("{site}/sso"), "web").await;
    });
}

#[test]
fn patterns_neither_lose_a_restriction_nor_change_places_for_one() {
    shared(async |world| {
        tokio::join!(world.app("web"), world.app("api"));
        let (site, regex, office) =
            (host(&world, "site"), ("use-regex", "true"), ("whitelist-source-range", "192.0.2.0/24"));
        let all = [
            nginx("a-web", &site, ("/(.*)", "web"), &[regex]),
            nginx("b-api", &site, ("/(api|v1)/(.*)", "api"), &[regex]),
            nginx("hr", &site, ("/hr", "web"), &[office]),
            nginx("admin", &site, ("/admin(/|$)(.*)", "web"), &[regex, office]),
            nginx("unmarked", &site, ("/keys/.+", "web"), &[office]),
        ];
        put_all(&world, all).await;
        until_warned(&world, "unmarked", "RuleNotSupported", "set use-regex").await;
        world.gets(&format!("{site}/keys/one"), 503).await;
        world.reaches(&site, "web").await;
        world.reaches(&format!("{site}/api/orders"), "api").await;
        for path in ["/hr", "/admin", "/admin.json"] {
            assert_ne!(once(get(&world, &site, path)).await.status, 200, "{path}");
        }
    });
}
