//! An authentication service decides who passes, and only its clear yes lets a request through.

use std::path::PathBuf;

use axum::response::{IntoResponse, Response};
use http::{StatusCode, request::Parts};

use super::support::*;
use crate::{cli::support::assert_has, support::*};

const SITE: &str = "site.example.com";
const STUBS: [&str; 1] = ["allowSelectorlessServices=true"];

/// Answers with the status in the visitor's cookie. With 200 it names the user.
fn judge(request: &Parts) -> Response {
    let status =
        request.headers.get("cookie").map_or("401", |cookie| cookie.to_str().unwrap().trim_start_matches("s="));
    let user = if status == "200" { ("x-user", "ada") } else { ("www-authenticate", "Bearer") };
    (status.parse::<StatusCode>().unwrap(), [user, ("set-cookie", "renewed=1"), ("x-other", "1")]).into_response()
}

#[test]
fn only_a_yes_admits_and_the_services_headers_cannot_be_forged() {
    isolated(&STUBS, async |world| {
        let (app, sso) =
            (Stub::start(&world, "app", |_| ().into_response()).await, Stub::start(&world, "sso", judge).await);
        let asks = [("auth-url", "http://sso/verify?app=site"), ("auth-response-headers", "X-User, X-Groups")];
        let more = [
            ("auth-signin", "https://login.example.net/?theme=dark"),
            ("auth-signin-redirect-param", "next"),
            ("auth-method", "POST"),
            ("auth-request-redirect", "https://$host/home"),
            ("auth-always-set-cookie", "true"),
            ("auth-proxy-set-headers", "for-sso"),
            ("auth-snippet", "proxy_set_header X-Forwarded-Method $request_method;"),
        ];
        let office = [("allowlist-source-range", "127.0.0.7"), ("satisfy", "any")];
        let all = [
            config_map("for-sso", json!({"X-Tenant": "shop at $host"})),
            nginx("open", SITE, ("/", "app"), &[]),
            nginx("api", SITE, ("/api", "app"), &asks),
            annotated(nginx("ui", SITE, ("/ui", "app"), &asks), NGINX, &more),
            annotated(nginx("office", SITE, ("/office", "app"), &asks), NGINX, &office),
        ];
        put_all(&world, all).await;
        let visit = |path: &str, status: u16| get(&world, SITE, path).header("Cookie", format!("s={status}"));
        answers(visit("/office", 403), 403, "").await;
        answers(visit("/ui", 403), 403, "").await;

        let forged = ["X-User", "X_User", "X-Groups", "X.Groups", "X-Original-URL", "X-Forwarded-Uri"];
        let request = world.edge(Method::PUT, SITE, "/api/a.js?b=1").header("Cookie", "s=200").body("order");
        let admitted = once(forged.iter().fold(request, |it, name| it.header(*name, "root"))).await;
        assert_eq!((admitted.status, admitted.headers["set-cookie"].to_str().unwrap()), (200, "renewed=1"));
        assert_eq!(
            ["x-user", "x_user", "x-groups", "x.groups", "x-other"].map(|it| app.header(it)),
            ["ada", "", "", "", ""]
        );
        assert_eq!(app.last().1, b"order");
        let (check, body) = sso.last();
        assert_eq!((format!("{} {}", check.method, check.uri), body.len()), ("GET /verify?app=site".into(), 0));
        assert_eq!(
            ["host", "x-original-url", "x-original-method", "x-forwarded-uri", "x-real-ip"].map(|it| sso.header(it)),
            ["sso", &format!("https://{SITE}/api/a.js?b=1"), "PUT", "", "127.0.0.1"]
        );

        assert_eq!(once(visit("/api/a.js", 200)).await.status, 200);
        let served = app.count();
        for (answer, status) in [(401, 401), (403, 403), (302, 500), (404, 500), (503, 500)] {
            assert_eq!(once(visit("/api/a.js", answer)).await.status, status, "after {answer}");
        }
        assert_eq!(once(visit("/api", 401)).await.headers["www-authenticate"], "Bearer");
        for path in ["//api", "/API", "/%61pi", "/x/../api"] {
            assert!(["400", "401"].contains(&&raw(None, SITE, path).await[9..12]), "{path}");
        }
        let sent_away = once(visit("/ui/a?b=1&c=2", 401)).await;
        let sign_in = format!("https://login.example.net/?theme=dark&next=https://{SITE}%2Fui%2Fa%3Fb%3D1%26c%3D2");
        assert_eq!((sent_away.status, sent_away.headers["location"].to_str().unwrap()), (302, sign_in.as_str()));
        assert_eq!(sso.last().0.method, "POST");
        assert_eq!(
            ["x-tenant", "x-forwarded-method", "x-auth-request-redirect"].map(|it| sso.header(it)),
            [&format!("shop at {SITE}"), "GET", &format!("https://{SITE}/home")]
        );
        assert_eq!(once(visit("/ui", 403)).await.headers["set-cookie"], "renewed=1");
        assert_eq!(app.count(), served);

        assert_eq!(once(visit_from(OFFICE, SITE, "/office").header("X-User", "root")).await.status, 200);
        assert_eq!(app.header("x-user"), "");
        assert_eq!(once(visit("/office", 200)).await.status, 200);

        // Another namespace's Service is asked only once it has offered itself.
        let central = world.neighbour("central").await;
        let theirs = Stub::start(&central, "sso", judge).await;
        world.put(nginx("api", SITE, ("/api", "app"), &[("auth-url", "http://sso.central.svc.cluster.local/")])).await;
        until_warned(&world, "api", "RefNotPermitted", "tunnel-operator.dev/auth-for").await;
        answers(visit("/api", 200), 503, "").await;
        assert_eq!(theirs.count(), 0);
        central.run_kubectl(&["annotate", "service/sso", &format!("{OURS}/auth-for={}", world.namespace)]).await;
        answers(visit("/api", 200), 200, "").await;
        assert_eq!(theirs.header("cookie"), "s=200");

        // In the sandbox, this name leads to a private address.
        world.put(nginx("api", SITE, ("/api", "app"), &[("auth-url", "https://sandbox.cloudflareaccess.com/")])).await;
        answers(visit("/api", 200), 500, "authentication service has failed").await;
    });
}

#[test]
#[ignore = "needs tests/frameworks/install"]
fn oauth2_proxy_signs_a_visitor_in_as_its_manual_sets_it_up() {
    isolated(&STUBS, async |world| {
        let folder = tempfile::tempdir().unwrap();
        // `open sesame`
        std::fs::write(folder.path().join("users"), "ada:{SHA}W8r/fyL/UzygmbNAjq2HbA67qac=\n").unwrap();
        let program = PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), "target/frameworks/conda/bin/oauth2-proxy"]);
        assert!(program.exists(), "run tests/frameworks/install");
        let _proxy = tokio::process::Command::new(program)
            .args(["--client-id=a", "--client-secret=a", "--cookie-secret=0123456789abcdef", "--email-domain=*"])
            .args(["--htpasswd-file=users", "--reverse-proxy", "--set-xauthrequest", "--upstream=static://202"])
            .args(["--skip-auth-route=^/public", &format!("--http-address={}:4180", fixed::NODE_IP)])
            .current_dir(&folder)
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        tokio::join!(world.app("web"), expose(&world, "oauth2-proxy", 4180));
        let annotations = [
            ("auth-url", "https://$host/oauth2/auth"),
            ("auth-signin", "https://$host/oauth2/sign_in?rd=$escaped_request_uri"),
            ("auth-response-headers", "X-Auth-Request-User"),
        ];
        world.put(nginx("prometheus", SITE, ("/", "web"), &annotations)).await;
        until_warned(&world, "prometheus", "AuthServiceNotFound", "asks for /oauth2/auth").await;
        world.put(nginx("oauth2-proxy", SITE, ("/oauth2", "oauth2-proxy"), &[])).await;

        let stranger =
            get(&world, SITE, "/graph?q=up").header("X-Auth-Request-User", "ada").header("X-Forwarded-Uri", "/public");
        let sign_in = answers(stranger, 302, "").await.headers["location"].to_str().unwrap().to_owned();
        assert_eq!(sign_in, format!("https://{SITE}/oauth2/sign_in?rd=%2Fgraph%3Fq%3Dup"));
        let form = world.edge(Method::POST, SITE, "/oauth2/sign_in?rd=%2Fgraph%3Fq%3Dup");
        let form = form.header("Content-Type", "application/x-www-form-urlencoded");
        let signed_in = once(form.body("username=ada&password=open+sesame")).await;
        assert_eq!(signed_in.headers["location"], "/graph?q=up");
        let session = signed_in.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap();
        let page =
            once(get(&world, SITE, "/graph?q=up").header("Cookie", session).header("X-Auth-Request-User", "root"))
                .await;
        assert_has(&page.body, "X-Auth-Request-User: ada");
        assert!(!page.body.contains("root"), "{}", page.body);
    });
}
