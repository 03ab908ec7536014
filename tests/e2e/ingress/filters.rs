//! Rate limits, headers, snippets, error pages and mirrors, and what ingress-nginx does unasked.

use axum::response::{IntoResponse, Response};
use futures::{StreamExt, future::join_all, stream};
use http::{StatusCode, request::Parts};

use super::support::*;
use crate::{cli::support::assert_has, support::*};

/// An app that believes it is at the root of `app.internal`, and has no page `missing`.
fn app(request: &Parts) -> Response {
    let status = if request.uri.path().ends_with("missing") { StatusCode::NOT_FOUND } else { StatusCode::OK };
    let cookie = ("set-cookie", "id=path=/; Domain=.App.Internal; path=/cart");
    (status, [("location", "http://app.internal/next"), cookie, ("x-powered-by", "PHP")], "app").into_response()
}

#[test]
fn each_visitor_has_a_rate_and_a_number_of_connections() {
    shared(async |world| {
        world.app("web").await;
        let site = host(&world, "site");
        let all = [
            nginx("seconds", &site, ("/seconds", "web"), &[("limit-rps", "1"), ("limit-allowlist", "127.0.0.7")]),
            nginx("minutes", &site, ("/minutes", "web"), &[("limit-rpm", "1"), ("limit-burst-multiplier", "2")]),
            nginx("slow", &site, ("/slow", "web"), &[("limit-connections", "1"), ("limit-whitelist", "127.0.0.7")]),
            nginx("rest", &site, ("/", "web"), &[]),
        ];
        put_all(&world, all).await;
        world.reaches(&site, "web").await;
        let served = async |address: u8, path: &str, count: usize| {
            let visits = join_all((0..count).map(|_| once(visit_from(address, &site, path)))).await;
            assert!(visits.iter().all(|visit| [200, 429].contains(&visit.status)));
            visits.iter().filter(|visit| visit.status == 200).count()
        };
        let began = std::time::Instant::now();
        let of_forty = served(1, "/seconds", 40).await;
        assert!((6..=6 + began.elapsed().as_secs() as usize).contains(&of_forty), "{of_forty}");
        assert_eq!([served(2, "/seconds", 5).await, served(OFFICE, "/seconds", 20).await], [5, 20]);
        assert_eq!(served(1, "/minutes", 10).await, 3);

        let mut waiting: stream::FuturesUnordered<_> =
            (0..2).map(|_| once(visit_from(1, &site, "/slow?wait=60s"))).collect();
        assert_eq!(waiting.next().await.unwrap().status, 429);
        assert_eq!([served(2, "/slow", 1).await, served(OFFICE, "/slow?wait=1s", 3).await], [1, 3]);
        drop(waiting);
        answers(visit_from(1, &site, "/slow"), 200, "").await;
    });
}

#[test]
fn headers_snippets_error_pages_and_mirrors_do_what_they_do_in_nginx() {
    isolated(&["allowSelectorlessServices=true"], async |world| {
        let (site, alias) = ("site.example.com", "alias.example.com");
        let backend = Stub::start(&world, "app", app).await;
        let pages = Stub::start(&world, "pages", |_| (StatusCode::GONE, "sorry").into_response()).await;
        let copy = Stub::start(&world, "copy", |_| ().into_response()).await;
        world.bare_service("down").await;
        let snippet = "more_set_headers \"Request-Id: $req_id\";\r\nadd_header X-Good yes; proxy_hide_header X-Powered-By;\r\n\
                       proxy_set_header X-Visitor $remote_addr; proxy_set_header X-Secret '';";
        let for_host = "add_header X-Host all always;\nlocation ~* ^/config/ { deny all; }\n\
                        location = /robots.txt { return 200 'Disallow: /'; }";
        let moved = [
            ("proxy-redirect-from", "http://app.internal/"),
            ("proxy-redirect-to", "https://$host/moved/"),
            ("proxy-cookie-domain", "app.internal site.example.com"),
            ("proxy-cookie-path", "/ /moved/"),
        ];
        let errors = [("default-backend", "pages"), ("custom-http-errors", "404,403")];
        let mirror = [("mirror-target", "http://copy/of$request_uri"), ("mirror-host", "copy.internal")];
        let all = [
            config_map("headers", json!({"X-Price": "$5"})),
            nginx("root", site, ("/", "app"), &[("server-snippet", for_host), ("server-alias", alias)]),
            nginx(
                "edited",
                site,
                ("/edited", "app"),
                &[("configuration-snippet", snippet), ("custom-headers", "headers")],
            ),
            nginx("denied", site, ("/denied", "app"), &[("configuration-snippet", "deny all;")]),
            nginx("lua", site, ("/lua", "app"), &[("configuration-snippet", "add_header A b; content_by_lua_file a;")]),
            nginx("moved", site, ("/moved", "app"), &moved),
            nginx("errors", site, ("/errors", "app"), &errors),
            annotated(
                nginx("spared", site, ("/spared", "app"), &errors),
                NGINX,
                &[("disable-proxy-intercept-errors", "true")],
            ),
            nginx("down", site, ("/down", "down"), &[("default-backend", "pages")]),
            nginx("whole", site, ("/whole", "app"), &mirror),
            annotated(nginx("z-head", site, ("/head", "app"), &mirror), NGINX, &[("mirror-request-body", "off")]),
        ];
        put_all(&world, all).await;
        answers(get(&world, site, "/down/a"), 410, "sorry").await;
        assert_eq!((pages.last().0.uri.path(), pages.header("x-code").as_str()), ("/down/a", "503"));
        let is_mirrored =
            async || (once(get(&world, site, "/head")).await.status == 200 && copy.count() > 0).then_some(());
        eventually("the last Ingress", is_mirrored).await;
        answers(get(&world, alias, "/"), 200, "app").await;
        for name in [site, alias] {
            for (path, status) in [("/CONFIG/a", 403), ("/denied/a", 403), ("/lua", 503), ("/spared/missing", 404)] {
                assert_eq!(once(get(&world, name, path)).await.status, status, "{name}{path}");
            }
        }
        assert_eq!(once(get(&world, site, "/robots.txt")).await.body, "Disallow: /");
        until_warned(&world, "lua", "RestrictionNotSupported", "\"content_by_lua_file a\" is not served").await;

        let headers = once(get(&world, site, "/edited").header("X-Secret", "1")).await.headers;
        assert_eq!(["x-good", "x-price", "x-host"].map(|name| headers[name].clone()), ["yes", "$5", "all"]);
        assert_eq!((headers["request-id"].len(), headers.get("x-powered-by")), (32, None));
        assert_eq!(headers["request-id"], backend.header("x-request-id"));
        assert_eq!(["x-visitor", "x-secret"].map(|name| backend.header(name)), ["127.0.0.1", ""]);
        let headers = once(get(&world, site, "/edited/missing")).await.headers;
        assert_eq!((headers.contains_key("x-good"), headers.contains_key("x-host")), (false, true));
        world.put(config_map("headers", json!({"X-Price": "$6"}))).await;
        let price = async || (once(get(&world, site, "/edited")).await.headers["x-price"] == "$6").then_some(());
        eventually("the new header", price).await;

        let headers = once(get(&world, site, "/moved")).await.headers;
        assert_eq!(headers["location"], "https://site.example.com/moved/next");
        assert_eq!(headers["set-cookie"], "id=path=/; Domain=site.example.com; path=/moved/cart");

        let page = once(get(&world, site, "/errors/missing?a").header("Accept", "text/html")).await;
        assert_eq!((page.status, page.body.as_str()), (410, "sorry"));
        assert_eq!(
            ["x-code", "x-format", "x-original-uri", "x-ingress-name", "x-service-name"].map(|name| pages.header(name)),
            ["404", "text/html", "/errors/missing?a", "errors", "app"]
        );

        for (path, body) in [("/whole?a", "order"), ("/head?a", "")] {
            once(world.edge(Method::POST, site, path).body("order")).await;
            let copied = async || Some(copy.last()).filter(|(head, _)| head.uri == *format!("/of{path}"));
            let (head, copied) = eventually("the copy", copied).await;
            assert_eq!((head.headers["host"].to_str().unwrap(), &copied[..]), ("copy.internal", body.as_bytes()));
            assert_eq!(backend.last().1, b"order");
        }
    });
}

#[test]
fn an_app_gets_from_the_router_what_it_got_from_nginx() {
    shared(async |world| {
        tokio::join!(
            world.app("web"),
            world.bare_service("next"),
            world.put_secret("users", json!({"ada": "{PLAIN}a"}))
        );
        let [site, strict] = ["site", "strict"].map(|label| host(&world, label));
        let mut with_tls = nginx("site", &site, ("/", "web"), &[("x-forwarded-prefix", "/unused")]);
        with_tls["spec"]["tls"] = json!([{}]);
        let all = [
            with_tls,
            nginx("canary", &site, ("/", "next"), &[("canary", "true"), ("canary-weight", "100")]),
            nginx(
                "stream",
                &site,
                ("/stream", "web"),
                &[("proxy-request-buffering", "off"), ("proxy-body-size", "1g")],
            ),
            nginx(
                "staff",
                &site,
                ("/staff", "web"),
                &[("auth-type", "basic"), ("auth-secret", "users"), ("auth-secret-type", "auth-map")],
            ),
            annotated(ingress("strict", &strict, &[("/", "web")]), "kubernetes.io", &[("ingress.allow-http", "false")]),
        ];
        put_all(&world, all).await;
        world.reaches(&strict, "web").await;
        world.reaches(&site, "web").await;
        let entrance = address(&world).await;
        for (host, path) in [(&site, "/staff"), (&strict, "/")] {
            assert_has(&raw(Some(&entrance), host, path).await, "308");
        }
        let page = answers(get(&world, &site, "/staff").basic_auth("ada", Some("a")), 200, "").await.body;
        assert!(!page.contains("Authorization"), "{page}");

        let imitations = ["X_Real_IP", "X_Forwarded_For", "CF_Connecting_IP", "Proxy", "X-Scheme"];
        let request = imitations.iter().fold(get(&world, &site, "/"), |it, name| it.header(*name, "forged"));
        let page = once(request.header("api_key", "kept")).await.body;
        assert!(!page.contains("forged") && !page.contains("Prefix"), "{page}");
        assert!(page.contains("kept") && page.contains("X-Request-Id: "), "{page}");

        let upload = async |path: &str| {
            let pieces = stream::iter(["or", "der"].map(Ok::<_, std::io::Error>));
            once(world.edge(Method::POST, &site, path).body(reqwest::Body::wrap_stream(pieces))).await.body
        };
        eventually("a length", async || upload("/").await.contains("Content-Length: 5").then_some(())).await;
        assert!(!upload("/stream").await.contains("Content-Length"));
        until_warned(&world, "site", "HstsNotSent", "only if the zone is set to").await;
        until_warned(&world, "stream", "BeyondCloudflaresLimit", "100 MB").await;
    });
}
