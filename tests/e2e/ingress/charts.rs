//! Ingresses of the shapes that well-known charts render, with only the class changed.

use super::support::*;
use crate::{cli::support::assert_has, support::*};

/// A Service for the pods of an app, with a name and a number for each port.
fn service(name: &str, app: &str, ports: &[(&str, u16)]) -> Value {
    let ports: Vec<Value> =
        ports.iter().map(|(name, port)| json!({"name": name, "port": port, "targetPort": 80})).collect();
    json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": {"selector": {"app": app}, "ports": ports}})
}

/// Each path has its type, its Service and its port. All have TLS, and Helm's annotations.
fn released(name: &str, host: &str, paths: &[(&str, &str, &str, Value)]) -> Value {
    let path = |(path, kind, service, port): &(&str, &str, &str, Value)| {
        let port = if port.is_string() { json!({"name": port}) } else { json!({"number": port}) };
        json!({"path": path, "pathType": kind, "backend": {"service": {"name": service, "port": port}}})
    };
    let mut ingress =
        annotated(ingress(name, host, &[]), "meta.helm.sh", &[("release-name", name), ("release-namespace", "apps")]);
    ingress["spec"]["rules"][0]["http"]["paths"] = paths.iter().map(path).collect();
    ingress["spec"]["tls"] = json!([{"hosts": [host], "secretName": format!("{name}-tls")}]);
    ingress
}

async fn complaints(world: &World, name: &str) -> Vec<String> {
    until_warned(world, name, "TlsSecretIgnored", "").await;
    world.events(name).await.into_iter().map(|(reason, _)| reason).filter(|it| it != "TlsSecretIgnored").collect()
}

#[test]
fn argo_cd_is_reached_by_https_with_its_defaults_and_by_grpc() {
    shared(async |world| {
        world.https_app("server", &Authority::new("self-signed")).await;
        let [ui, grpc, through] = ["argocd", "grpc", "through"].map(|label| host(&world, label));
        let paths = [("/", "Prefix", "argocd-server", json!(443))];
        let passthrough = [("force-ssl-redirect", "true"), ("ssl-passthrough", "true")];
        let all = [
            service("argocd-server", "server", &[("http", 80), ("https", 443)]),
            released("argocd", &ui, &paths),
            annotated(released("grpc", &grpc, &paths), NGINX, &[("backend-protocol", "GRPCS")]),
            annotated(released("through", &through, &paths), NGINX, &passthrough),
        ];
        put_all(&world, all).await;
        assert_has(&world.reaches(&format!("{ui}/applications"), "server").await, "HTTP/1.1");
        assert_has(&world.reaches(&grpc, "server").await, "HTTP/2.0");
        world.reaches(&through, "server").await;
        assert_eq!(complaints(&world, "argocd").await, ["ProtocolGuessed"]);
        assert_eq!(complaints(&world, "through").await, [""; 0]);
    });
}

#[test]
fn grafana_harbor_keycloak_and_nextcloud_are_served() {
    shared(async |world| {
        tokio::join!(world.app("web"), world.app("api"));
        let [grafana, tools, harbor, keycloak, cloud] =
            ["grafana", "tools", "harbor", "sso", "cloud"].map(|it| host(&world, it));
        let core = ["/api/", "/service/", "/v2/", "/c/"].map(|path| (path, "Prefix", "harbor-core", json!(80)));
        let registry =
            released("harbor", &harbor, &[&core[..], &[("/", "Prefix", "harbor-portal", json!(80))]].concat());
        let unlimited = [("ssl-redirect", "true"), ("proxy-body-size", "0")];
        let sub_path = [("rewrite-target", "/$1"), ("use-regex", "true")];
        let free = "ImplementationSpecific";
        let console = released("console", &keycloak, &[("/auth/admin", "Prefix", "keycloak-http", json!("http"))]);
        let dav = "location = /.well-known/caldav { return 301 $scheme://$host/remote.php/dav; }
                   location ~ ^/(?:config|data)/ { deny all; }";
        let whole = format!("server_tokens off; rewrite ^/.well-known/nodeinfo /index.php/nodeinfo last; {dav}");
        let large = [
            ("proxy-body-size", "4G"),
            ("affinity", "cookie"),
            ("enable-cors", "true"),
            ("cors-allow-headers", "X-Forwarded-For"),
        ];
        let nextcloud =
            annotated(released("nextcloud", &cloud, &[("/", "Prefix", "nextcloud", json!(8080))]), NGINX, &large);
        let nextcloud = annotated(
            annotated(nextcloud, "kubernetes.io", &[("tls-acme", "true")]),
            NGINX,
            &[("server-snippet", &whole)],
        );
        let all = [
            service("grafana", "web", &[("service", 80)]),
            service("harbor-core", "api", &[("http-web", 80)]),
            service("harbor-portal", "web", &[("", 80)]),
            service("keycloak-http", "web", &[("http-internal", 9000), ("http", 80), ("https", 8443)]),
            service("nextcloud", "web", &[("http", 8080)]),
            released("grafana", &grafana, &[("/", "Prefix", "grafana", json!(80))]),
            annotated(released("tools", &tools, &[("/grafana/?(.*)", free, "grafana", json!(80))]), NGINX, &sub_path),
            annotated(annotated(registry, NGINX, &unlimited), "ingress.kubernetes.io", &unlimited),
            annotated(
                released("keycloak", &keycloak, &[("/auth/", free, "keycloak-http", json!("http"))]),
                NGINX,
                &[("proxy-buffer-size", "128k")],
            ),
            annotated(console, NGINX, &[("whitelist-source-range", "10.0.0.0/8")]),
            nextcloud.clone(),
        ];
        put_all(&world, all).await;
        world.reaches(&format!("{grafana}/login"), "web").await;
        answers(get(&world, &tools, "/grafana/d/abc?orgId=1"), 200, "GET /d/abc?orgId=1 ").await;

        world.reaches(&format!("{harbor}/harbor/projects"), "web").await;
        world.reaches(&format!("{harbor}/v2/"), "api").await;
        answers(get(&world, &harbor, "/api/v2.0/projects/a/repositories/b%252Fc"), 200, "repositories/b%252Fc ").await;
        let layer = world.edge(Method::PUT, &harbor, "/v2/a/blobs/uploads/1").body(vec![b'a'; 1_500_000]);
        assert_eq!(once(layer).await.status, 200);

        let page = world.reaches(&format!("{keycloak}/auth/realms/master"), "web").await;
        for line in [&format!("X-Forwarded-Host: {keycloak}"), "X-Forwarded-Proto: https", "X-Forwarded-Port: 443"] {
            assert_has(&page, line);
        }
        assert_eq!(once(get(&world, &keycloak, "/auth/admin/master/console/")).await.status, 403);
        for name in ["grafana", "tools", "keycloak"] {
            assert_eq!(complaints(&world, name).await, [""; 0], "{name}");
        }
        assert_eq!(complaints(&world, "console").await, ["AddressListIncomplete"]);

        // The snippet that its chart suggests has rewrites too, which its author must take out.
        until_warned(&world, "nextcloud", "RestrictionNotSupported", "server_tokens off").await;
        world.put(annotated(nextcloud, NGINX, &[("server-snippet", dav)])).await;
        answers(get(&world, &cloud, "/.well-known/caldav"), 301, "").await;
        assert_eq!(once(get(&world, &cloud, "/config/config.php")).await.status, 403);
        let listing = world.edge(Method::from_bytes(b"PROPFIND").unwrap(), &cloud, "/remote.php/dav/files/a/b%20c");
        answers(listing, 200, "PROPFIND /remote.php/dav/files/a/b%20c ").await;
        let has_session = async || once(get(&world, &cloud, "/")).await.headers.get("set-cookie").cloned();
        assert!(eventually("a session", has_session).await.to_str().unwrap().starts_with("INGRESSCOOKIE="));
    });
}

#[test]
fn gitlab_and_the_prometheus_stack_are_served() {
    shared(async |world| {
        tokio::join!(world.app("web"), world.app("api"), world.put_secret("users", json!({"auth": "ada:{PLAIN}a"})));
        let [gitlab, kas, registry, alerts] = ["gitlab", "kas", "registry", "alerts"].map(|it| host(&world, it));
        let of_gitlab = |name: &str, host: &str, paths: &[(&str, &str, &str, Value)], annotations: &[(&str, &str)]| {
            let ingress = annotated(released(name, host, paths), "kubernetes.io", &[("ingress.provider", "nginx")]);
            annotated(ingress, NGINX, annotations)
        };
        let slow = [
            ("proxy-body-size", "512m"),
            ("proxy-read-timeout", "600"),
            ("proxy-connect-timeout", "15"),
            ("service-upstream", "true"),
        ];
        let unbuffered = [("proxy-body-size", "0"), ("proxy-request-buffering", "off"), ("proxy-buffering", "off")];
        let agent = [("/k8s-proxy/", "Prefix", "kas-proxy", json!(8154)), ("/", "Prefix", "kas", json!(8150))];
        let basic = [("auth-type", "basic"), ("auth-secret", "users"), ("auth-realm", "Authentication Required")];
        let alertmanager =
            released("alertmanager", &alerts, &[("/", "ImplementationSpecific", "alertmanager", json!(9093))]);
        let all = [
            service("webservice", "web", &[("http-webservice", 8080), ("http-workhorse", 8181)]),
            service("kas", "web", &[("tcp-kas-external-api", 8150)]),
            service("kas-proxy", "api", &[("tcp-kas-k8s-api", 8154)]),
            service("registry", "api", &[("http-registry", 5000)]),
            service("alertmanager", "api", &[("http-web", 9093), ("reloader-web", 8080)]),
            of_gitlab("gitlab", &gitlab, &[("/", "Prefix", "webservice", json!(8181))], &slow),
            of_gitlab("kas", &kas, &agent, &[("proxy-buffering", "off"), ("custom-http-errors", "")]),
            of_gitlab("registry", &registry, &[("/", "Prefix", "registry", json!(5000))], &unbuffered),
            annotated(alertmanager, NGINX, &basic),
        ];
        put_all(&world, all).await;
        world.reaches(&format!("{gitlab}/api/v4/projects/a%2Fb"), "web").await;
        world.reaches(&format!("{kas}/k8s-proxy/api"), "api").await;
        world.reaches(&format!("{registry}/v2/"), "api").await;
        answers(get(&world, &alerts, "/"), 401, "").await;
        answers(get(&world, &alerts, "/").basic_auth("ada", Some("a")), 200, "Hostname: api-").await;
        until_warned(&world, "gitlab", "BeyondCloudflaresLimit", "proxy-read-timeout").await;
        let annotations = world.object("ingress/gitlab").await.unwrap()["metadata"]["annotations"].take();
        assert_eq!(annotations[format!("{OURS}/problems")], Value::Null);
    });
}
