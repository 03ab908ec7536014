//! A bad spec is refused at `kubectl apply`, in words that say how to fix it.

use crate::support::*;

async fn refusal(world: &World, name: &str, spec: &Value) -> String {
    let output = world.apply(&Tunnel::manifest(name, spec).to_string()).await.unwrap();
    assert!(!output.success, "accepted: {spec}");
    output.stderr
}

#[test]
fn every_kind_of_bad_spec_is_refused() {
    shared(async |world| {
        let with = |more: Value| {
            let mut spec = json!({"service": {"name": "web"}});
            spec.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            spec
        };
        let cases = [
            (Value::Null, "spec: Required value"),
            (json!({}), "say what to expose"),
            (with(json!({"local": {"port": 1}, "owner": "dev"})), "set service or local, not both"),
            (with(json!({"slug": "a", "hostname": "a.example.com"})), "set slug or hostname, not both"),
            (with(json!({"slug": "My-App"})), "a slug is 1 to 32 lower-case letters"),
            (with(json!({"slug": ""})), "a slug is 1 to 32 lower-case letters"),
            (with(json!({"slug": "app-"})), "a slug is 1 to 32 lower-case letters"),
            (with(json!({"slug": "a.b"})), "for a name with dots, use hostname"),
            (with(json!({"slug": "a".repeat(33)})), "spec.slug: Too long"),
            (with(json!({"hostname": "https://app.example.com"})), "with no scheme, port, path or final dot"),
            (with(json!({"hostname": "app"})), "such as app.example.com"),
            (with(json!({"service": {"name": "web.other"}})), "a Service in the Tunnel's own namespace"),
            (
                with(json!({"service": {"name": "web", "namespace": "other"}})),
                "unknown field \"spec.service.namespace\"",
            ),
            (with(json!({"service": {"name": "web", "port": 0}})), "a port is a number from 1 to 65535"),
            (with(json!({"service": {"name": "web", "port": 65536}})), "a port is a number from 1 to 65535"),
            (with(json!({"service": {"name": "web", "port": "80"}})), "without quotes"),
            (
                with(json!({"service": {"name": "web", "scheme": "ftp"}})),
                r#"supported values: "http", "https", "tcp", "ssh""#,
            ),
            (with(json!({"lease": {"timeoutSeconds": 2}})), "greater than or equal to 3"),
            (with(json!({"lease": {"timeoutSeconds": 2592001}})), "less than or equal to 2592000"),
            (with(json!({"origin": {"hostHeader": "a\r\nX: y"}})), "hostHeader is a host with an optional port"),
            (with(json!({"origin": {"bastionMode": true}})), "unknown field \"spec.origin.bastionMode\""),
            (with(json!({"connector": {"image": "mine"}})), "unknown field \"spec.connector.image\""),
            (with(json!({"connector": {"replicas": 0}})), "greater than or equal to 1"),
            (with(json!({"connector": {"resources": {"limits": {"memory": "1GB"}}}})), "give a quantity such as"),
            (with(json!({"className": "Not Valid"})), "className is lower-case"),
            (with(json!({"owner": ""})), "spec.owner"),
            (with(json!({"owner": "dev", "dns": "Manual"})), "remove dns"),
            (json!({"routes": [{"slug": "a"}]}), "set service or status"),
            (json!({"routes": [{"status": 404, "service": {"name": "web"}}]}), "set service or status"),
            (json!({"routes": [{"status": 101}]}), "greater than or equal to 200"),
            (
                with(json!({"access": {"emails": ["a@example.com"], "exempt": [{"path": "/"}]}})),
                "a path below the root",
            ),
            (with(json!({"access": {"emails": ["a@example.com"], "exempt": [{"path": "/a/*"}]}})), "needs no *"),
            (
                with(json!({"access": {"emails": ["a@example.com"], "exempt": [{"path": "/a/.."}]}})),
                "a path below the root",
            ),
            (json!({"local": {"port": 3000}}), "a local tunnel needs an owner"),
            (json!({"local": {"port": 0}, "owner": "dev"}), "greater than or equal to 1"),
            (json!({"local": {"port": 1}, "owner": "dev", "connector": {}}), "remove connector"),
        ];
        for (spec, expected) in cases {
            let message = refusal(&world, "bad", &spec).await;
            assert!(message.contains(expected), "{spec}: {message}");
        }
        assert!(refusal(&world, &"a".repeat(64), &with(json!({}))).await.contains("at most 63 characters"));
    });
}

#[test]
fn bad_routes_access_and_ttl_are_refused() {
    shared(async |world| {
        let web = json!({"name": "web"});
        let route = |mut route: Value| {
            route.as_object_mut().unwrap().entry("service").or_insert(web.clone());
            json!({"routes": [route]})
        };
        let with = |field: &str, value: Value| json!({"service": web, field: value});
        let cases = [
            (json!({"routes": []}), "say what to expose"),
            (json!({"routes": vec![json!({"service": web}); 101]}), "at most 100 items"),
            (json!({"routes": [{"service": web}], "origin": {}}), "each route takes an origin of its own"),
            (json!({"routes": [{"service": web}], "local": {"port": 1}, "owner": "dev"}), "remove routes"),
            (route(json!({"service": {"name": "web", "port": 0}})), "greater than or equal to 1"),
            (route(json!({"service": {"name": "web", "port": 65536}})), "less than or equal to 65535"),
            (
                route(json!({"service": {"name": "web", "port": "80"}})),
                "spec.routes[0].service.port in body should match",
            ),
            (
                route(json!({"service": {"name": "web", "port": "Http"}})),
                "spec.routes[0].service.port in body should match",
            ),
            (route(json!({"path": "api"})), "a path starts with /"),
            (route(json!({"path": "/api?v=1"})), "has no query"),
            (route(json!({"pathType": "Exact"})), "pathType needs a path"),
            (route(json!({"path": "/", "pathType": "Regex"})), r#"supported values: "Prefix", "Exact""#),
            (route(json!({"hostname": "a.*.example.com"})), "a hostname is a lower-case DNS name"),
            (route(json!({"slug": "a", "hostname": "a.example.com"})), "set slug or hostname, not both"),
            (route(json!({"path": "/db", "service": {"name": "db", "scheme": "tcp"}})), "tcp and ssh have no paths"),
            (route(json!({"origin": {"caSecret": {"name": "ca"}, "noTLSVerify": true}})), "would ignore caSecret"),
            (with("access", json!({})), "access would let no one in"),
            (with("access", json!({"emails": []})), "access would let no one in"),
            (with("access", json!({"emails": ["@example.com"]})), "for a whole domain, use emailDomains"),
            (with("access", json!({"emails": ["a@example.com, b@example.com"]})), "each entry is one address"),
            (with("access", json!({"emailDomains": ["dev@example.com"]})), "for a person, use emails"),
            (with("access", json!({"serviceTokens": ["0123abcd.access"]})), "never its client id or secret"),
            (with("ttl", json!("0s")), "ttl is a time above zero"),
            (with("ttl", json!("1.5h")), "such as 2h or 1h30m"),
            (with("ttl", json!("90")), "in whole d, h, m or s"),
        ];
        for (spec, expected) in cases {
            let message = refusal(&world, "bad", &spec).await;
            assert!(message.contains(expected), "{spec}: {message}");
        }
    });
}

#[test]
fn owner_class_and_kind_never_change() {
    shared(async |world| {
        let owned = json!({"className": "unserved", "service": {"name": "web"}, "owner": "dev"});
        Tunnel::create(&world, "owned", owned).await;
        Tunnel::create(&world, "team", json!({"className": "unserved", "service": {"name": "web"}})).await;
        let cases = [
            ("owned", json!({"owner": "other"}), "owner cannot be added, changed or removed"),
            ("owned", json!({"owner": null}), "owner cannot be added, changed or removed"),
            ("team", json!({"owner": "dev"}), "owner cannot be added, changed or removed"),
            ("team", json!({"className": null}), "className cannot change"),
            ("owned", json!({"service": null, "local": {"port": 1}}), "cannot change between local and service"),
        ];
        for (name, change, expected) in cases {
            let patch = json!({"spec": change}).to_string();
            let output = world.kubectl(&["patch", "tunnel", name, "--type=merge", "-p", &patch]).await.unwrap();
            assert!(!output.success && output.stderr.contains(expected), "{change}: {output:?}");
        }
    });
}
