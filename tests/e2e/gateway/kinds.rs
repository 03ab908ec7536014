//! GRPCRoute, ListenerSet, ExternalAuth, the annotations that routes share with Ingresses, and a kind that is not served.

use axum::response::{IntoResponse, Response};
use http::{StatusCode, request::Parts};

use super::support::*;
use crate::{
    cli::support::assert_has,
    ingress::support::{OURS, annotated, get},
    support::*,
};

/// Waits until a condition of an object's first parent has this reason, and gives its message.
async fn because(world: &World, (kind, name): (&str, &str), condition_type: &str, reason: &str) -> String {
    let message = async || {
        let object = api(world, kind).get(name).await.ok()?;
        let found = condition(&object.data["status"]["parents"][0], condition_type);
        (found["reason"] == reason).then(|| found["message"].as_str().unwrap().to_owned())
    };
    eventually(&format!("{reason} on {kind} {name}"), message).await
}

fn of_kind(mut object: Value, kind: &str) -> Value {
    object["kind"] = json!(kind);
    object
}

#[test]
fn grpc_gets_http2_and_a_listener_set_takes_no_one_elses_visitors() {
    with_gateways(&[], async |world| {
        let authority = Authority::self_signed("rpc.internal");
        tokio::join!(world.app("web"), world.https_app("rpc", &authority));
        world.trust(&authority.pem()).await;
        let validation =
            json!({"hostname": "rpc.internal", "caCertificateRefs": [{"group": "", "kind": "Secret", "name": "ca"}]});
        let spec = json!({"targetRefs": [{"group": "", "kind": "Service", "name": "rpc"}], "validation": validation});
        let mut own = gateway(None);
        own["spec"]["listeners"][0]["allowedRoutes"] = json!({});
        let mut rpc = of_kind(route(&world, "rpc", "rpc.example.com", "rpc"), "GRPCRoute");
        rpc["spec"]["rules"][0]["matches"] = json!([{"method": {"service": "shop.Orders"}}]);
        let raw =
            json!({"parentRefs": [{"name": "shared"}], "rules": [{"backendRefs": [{"name": "web", "port": 80}]}]});
        for object in [
            json!({"apiVersion": API, "kind": "BackendTLSPolicy", "metadata": {"name": "rpc"}, "spec": spec}),
            own.clone(),
            rpc,
            route(&world, "shop", "shop.example.com", "web"),
            json!({"apiVersion": API, "kind": "TCPRoute", "metadata": {"name": "raw"}, "spec": raw}),
        ] {
            world.put(object).await;
        }
        let call =
            |path: &str| world.edge(Method::POST, "rpc.example.com", path).header("Content-Type", "application/grpc");
        answers(call("/shop.Orders/List"), 200, "POST /shop.Orders/List HTTP/2.0").await;
        assert_eq!(once(call("/shop.Carts/List")).await.status, 404);
        because(&world, ("GRPCRoute", "rpc"), PUBLIC, "Public").await;
        assert_has(&json!(world.objects("deployment").await).to_string(), "--protocol=http2");
        assert_has(&because(&world, ("TCPRoute", "raw"), "Accepted", "NotAllowedByListeners").await, "is not served");

        own["spec"]["allowedListeners"] = json!({"namespaces": {"from": "All"}});
        world.put(own).await;
        assert_has(&because(&world, ("GRPCRoute", "rpc"), PUBLIC, "NeedsHttp2").await, "ask the Gateway's owner");
        let team = world.neighbour("team").await;
        team.app("wiki").await;
        let listener = |name: &str| json!({"name": name, "port": 80, "protocol": "HTTP", "hostname": format!("{name}.example.com")});
        let parent = json!({"name": "shared", "namespace": world.namespace});
        let spec = json!({"parentRef": parent, "listeners": [listener("wiki"), listener("shop")]});
        team.put(json!({"apiVersion": API, "kind": "ListenerSet", "metadata": {"name": "team"}, "spec": spec})).await;
        let mut greedy = route(&world, "wiki", "*.example.com", "wiki");
        greedy["spec"]["parentRefs"] = json!([{"kind": "ListenerSet", "name": "team"}]);
        team.put(greedy).await;
        world.reaches("wiki.example.com", "wiki").await;
        assert_has(&once(get(&world, "shop.example.com", "/")).await.body, "Hostname: web-");
        assert_has(&public_because(&team, "wiki", "SlugConflict").await, "shop.example.com is in use");
    });
}

/// Admits the token `good`, and sends anyone else to a page of its own.
fn judge(request: &Parts) -> Response {
    match request.headers.get("authorization").is_some_and(|token| token == "good") {
        true => [("x-user", "ada")].into_response(),
        false => (StatusCode::FOUND, [("location", "https://login.example.net/")], "sign in").into_response(),
    }
}

#[test]
fn a_route_has_external_auth_and_the_annotations_of_an_ingress() {
    let values = ["allowSelectorlessServices=true", "connector.replicas=1"];
    isolated_with(Setup { gateway_api: GatewayApi::Experimental, ..Setup::with_values(&values) }, async |world| {
        let (app, sso) =
            (Stub::start(&world, "app", |_| "app".into_response()).await, Stub::start(&world, "sso", judge).await);
        world.put_secret("users", json!({"auth": "ada:{PLAIN}a"})).await;
        let site = "site.example.com";
        let at = |name: &str, filters: Value| {
            let mut route = route(&world, name, site, "app");
            route["spec"]["rules"][0]["matches"] = json!([{"path": {"value": format!("/{name}")}}]);
            route["spec"]["rules"][0]["filters"] = filters;
            route
        };
        let http = json!({"path": "/check", "allowedHeaders": ["X-Team"]});
        let auth = json!({"protocol": "HTTP", "backendRef": {"name": "sso", "port": 80}, "http": http, "forwardBody": {"maxSize": 8}});
        let mut groups = at(
            "groups",
            json!([{"type": "URLRewrite", "urlRewrite": {"path": {"type": "ReplaceFullPath", "replaceFullPath": "/$2"}}}]),
        );
        groups["spec"]["rules"][0]["matches"][0]["path"] =
            json!({"type": "RegularExpression", "value": "/groups(/|$)(.*)"});
        let mut to_https = at("loop", json!([{"type": "RequestRedirect", "requestRedirect": {"scheme": "https"}}]));
        to_https["spec"]["rules"][0]["backendRefs"] = json!([]);
        let staff = [("auth-type", "basic"), ("auth-secret", "users"), ("allowlist-source-range", "127.0.0.7")];
        for object in [
            at("checked", json!([{"type": "ExternalAuth", "externalAuth": auth}])),
            annotated(at("staff", json!([])), OURS, &staff),
            annotated(at("limited", json!([])), OURS, &[("limit-rpm", "1"), ("limit-burst-multiplier", "0")]),
            annotated(
                at("asked", json!([])),
                OURS,
                &[("auth-url", "http://sso/"), ("auth-response-headers", "X-User")],
            ),
            groups,
            to_https,
            route(&world, "rest", site, "app"),
            gateway(None),
        ] {
            world.put(object).await;
        }
        answers(get(&world, site, "/"), 200, "app").await;

        let post = |token: &str, body: &'static str| {
            let request = world.edge(Method::POST, site, "/checked/a?b").header("Authorization", token).body(body);
            once(request.header("X-Team", "shop").header("X-User", "root").header("Cookie", "a=b"))
        };
        assert_eq!(post("good", "order").await.status, 200);
        let (check, body) = sso.last();
        assert_eq!(
            (format!("{} {}", check.method, check.uri), &body[..]),
            ("POST /check/checked/a?b".into(), &b"order"[..])
        );
        assert_eq!(["host", "x-team", "cookie"].map(|name| sso.header(name)), [site, "shop", ""]);
        assert_eq!((app.header("x-user").as_str(), &app.last().1[..]), ("ada", &b"order"[..]));
        let refused = post("bad", "order").await;
        assert_eq!((refused.status, refused.body.as_str()), (302, "sign in"));
        assert_eq!(post("good", "a long order").await.status, 413);

        for (request, status) in [
            (get(&world, site, "/asked").header("Authorization", "good"), 200),
            (get(&world, site, "/asked"), 500),
            (visit_from(OFFICE, site, "/staff").basic_auth("ada", Some("a")), 200),
            (visit_from(OFFICE, site, "/staff"), 401),
            (get(&world, site, "/STAFF").basic_auth("ada", Some("a")), 403),
            (get(&world, site, "/limited"), 200),
            (get(&world, site, "/limited"), 429),
            (get(&world, site, "/loop"), 200),
            (get(&world, site, "/groups/a/b?c"), 200),
        ] {
            let shown = format!("{request:?}");
            assert_eq!(once(request).await.status, status, "{shown}");
        }
        assert_eq!(app.last().0.uri, "/a/b?c");
    });
}
