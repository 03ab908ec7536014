//! Tunnels with every field that the release documents.

use super::{Expectation, get, get_logged_in};
use crate::{api::client::text, support::*};

/// A hostname whose record the admin has handed over.
pub const HANDED_OVER: &str = "moved.example.com";
const OLD_ADDRESS: &str = "192.0.2.9";

pub async fn create(world: &World) -> Vec<Expectation> {
    let mut expectations = with_routes(world).await;
    expectations.extend(with_logins(world).await);
    expectations.extend(with_special_records(world).await);

    Tunnel::create(world, "waiting", json!({"slug": "staging", "service": web()})).await.blocked("SlugConflict").await;
    world.foreign_record("foreign.example.com").await;
    Tunnel::create(world, "failed", local_spec("someone", "foreign")).await.blocked("DnsConflict").await;
    expectations
}

/// For when the Tunnel that took the record over is gone.
pub async fn assert_old_record_is_back(world: &World) {
    let record = world.cloudflare().await.record(HANDED_OVER).unwrap().clone();
    assert_eq!(json!([record.kind, record.content, record.ttl, record.comment]), json!(["A", OLD_ADDRESS, 300, "old"]));
}

fn web() -> Value {
    json!({"name": "web"})
}

async fn with_routes(world: &World) -> Vec<Expectation> {
    let api = json!({"name": "api", "port": "http"});
    let verified = json!({"caSecret": {"name": "ca"}, "serverName": "secure.internal", "http2": true});
    let routes = json!([
        {"path": "/api", "service": api},
        {"path": "/health", "pathType": "Exact", "service": {"name": "api", "port": 80}},
        {"path": "/missing", "service": {"name": "missing"}},
        {"path": "/gone", "status": 410},
        {"hostname": "example.org", "service": api, "origin": {"hostHeader": "api.internal"}},
        {"hostname": "*.pr.example.com", "service": web()},
        {"slug": "secure", "service": {"name": "secure", "scheme": "https"}, "origin": verified},
        {"slug": "raw", "service": {"name": "web", "scheme": "tcp"}},
    ]);
    let spec = json!({
        "slug": "shop",
        "service": web(),
        "routes": routes,
        "withheld": [{"hostname": "shop.example.com", "path": "/admin"}],
        "connector": {"replicas": 2, "protocol": "http2", "resources": {"requests": {"cpu": "10m"}}},
    });
    Tunnel::create(world, "shop", spec).await;
    vec![
        (get(world, "shop.example.com"), 200, "Hostname: web-"),
        (get(world, "shop.example.com/api/orders"), 200, "Hostname: api-"),
        (get(world, "shop.example.com/health"), 200, "Hostname: api-"),
        (get(world, "shop.example.com/missing"), 503, ""),
        (get(world, "shop.example.com/gone"), 410, ""),
        (get(world, "shop.example.com/ADMIN"), 503, ""),
        (get(world, "example.org"), 200, "Host: api.internal"),
        (get(world, "any.pr.example.com"), 200, "Hostname: web-"),
        (get(world, "secure.example.com"), 200, "HTTP/2.0"),
    ]
}

async fn with_logins(world: &World) -> Vec<Expectation> {
    let token = world.click(Method::POST, "/accounts/{account}/access/service_tokens", json!({"name": "ci"})).await;
    let access = json!({
        "emailDomains": ["example.com"],
        "emails": ["guest@example.org"],
        "serviceTokens": [token["id"]],
        "shared": true,
        "exempt": [{"hostname": "staging.example.com", "path": "/hooks"}],
    });
    let routes = json!([{"slug": "staging-api", "service": {"name": "api"}}]);
    let spec = json!({"slug": "staging", "service": web(), "routes": routes, "access": access});
    Tunnel::create(world, "staging", spec).await.ready().await;
    let as_machine = get(world, "staging.example.com")
        .header("CF-Access-Client-Id", text(&token["client_id"]))
        .header("CF-Access-Client-Secret", text(&token["client_secret"]));
    vec![
        (get_logged_in(world, "staging.example.com"), 200, "Hostname: web-"),
        (get_logged_in(world, "staging-api.example.com"), 200, "Hostname: api-"),
        (as_machine, 200, "Hostname: web-"),
        (get(world, "staging.example.com"), 302, ""),
        (get(world, "staging.example.com/hooks/push"), 200, "Hostname: web-"),
    ]
}

/// A generated slug, a record that was handed over, and one that the user manages.
async fn with_special_records(world: &World) -> Vec<Expectation> {
    world.add_record("A", HANDED_OVER, OLD_ADDRESS, json!({"ttl": 300, "comment": "old"})).await;
    let routes = json!([
        {"hostname": HANDED_OVER, "service": web()},
        {"hostname": "manual.example.com", "dns": "Manual", "service": web()},
    ]);
    let tunnel = Tunnel::create(world, "records", json!({"service": web(), "routes": routes})).await;
    let status = tunnel.ready().await;
    let target = format!("{}.cfargotunnel.com", tunnel.tunnel_id().await);
    world.add_record("CNAME", "manual.example.com", &target, json!({"proxied": true})).await;
    let hostnames = status["hostnames"].as_array().unwrap();
    assert_eq!(hostnames.len(), 3);
    hostnames.iter().map(|hostname| (get(world, text(&hostname["name"])), 200, "Hostname: web-")).collect()
}
