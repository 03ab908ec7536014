//! What people do in Cloudflare's dashboard. Each call may lose a race with the operator.

use sandbox::{
    Record,
    scenario::{FOREIGN_APP, Meddling, OLD_ADDRESS},
};

use crate::support::*;

pub async fn meddle(world: &World, meddling: Meddling, host: &str) {
    let cloudflare = world.cloudflare().await;
    let (record, app) = (cloudflare.record(host), cloudflare.app(host));
    let zone = if host.ends_with(fixed::OTHER_DOMAIN) { fixed::OTHER_ZONE_ID } else { fixed::ZONE_ID };
    let at_record = record.map(path);
    let at_tunnel = record.and_then(tunnel_id).map(|id| format!("/accounts/{{account}}/cfd_tunnel/{id}"));
    let at_app = app.map(|app| format!("/accounts/{{account}}/access/apps/{}", app.id));
    let app_with = |name: Option<&str>, policies: Option<Value>| {
        app.map_or(Value::Null, |app| {
            let (name, policies) = (name.unwrap_or(&app.name), policies.unwrap_or(app.policies.iter().map(|policy| if policy.reusable { json!(policy.id) } else { json!(policy) }).collect()));
            let all: Value = app.destinations.iter().map(|uri| json!({"type": "public", "uri": uri})).collect();
            json!({"type": "self_hosted", "name": name, "domain": app.destinations[0], "destinations": all, "policies": policies})
        })
    };
    let (method, path, body) = match meddling {
        Meddling::AddForeignRecord | Meddling::AddOldRecord => {
            let content = if meddling == Meddling::AddOldRecord { OLD_ADDRESS } else { "192.0.2.1" };
            let record = json!({"type": "A", "name": host, "content": content, "ttl": 1});
            (Method::POST, Some(format!("/zones/{zone}/dns_records")), record)
        }
        Meddling::AddForeignApp => {
            let app = json!({"type": "self_hosted", "name": FOREIGN_APP, "domain": host, "policies": []});
            (Method::POST, Some("/accounts/{account}/access/apps".into()), app)
        }
        Meddling::DeleteRecord => (Method::DELETE, at_record, Value::Null),
        Meddling::UnproxyRecord => (Method::PATCH, at_record, json!({"proxied": false})),
        Meddling::RepointRecord => (Method::PATCH, at_record, json!({"content": "elsewhere.example.net"})),
        Meddling::DeleteTunnel => (Method::DELETE, at_tunnel.map(|path| path + "?cascade=true"), Value::Null),
        Meddling::RenameTunnel => {
            (Method::PATCH, at_tunnel, json!({"name": format!("renamed-{}", rand::random::<u64>())}))
        }
        Meddling::ReplaceRules => {
            let teapot = json!({"config": {"ingress": [{"service": "http_status:418"}]}});
            (Method::PUT, at_tunnel.map(|path| path + "/configurations"), teapot)
        }
        Meddling::DeleteApp => (Method::DELETE, at_app, Value::Null),
        Meddling::OpenApp => {
            let open = json!([{"name": "all", "decision": "allow", "include": [{"everyone": {}}]}]);
            (Method::PUT, at_app, app_with(None, Some(open)))
        }
        Meddling::RenameApp => (Method::PUT, at_app, app_with(Some("renamed"), None)),
    };
    if let Some(path) = path {
        let reply = world.dashboard(method.clone(), &path).json(&body).send().await.unwrap();
        let has_lost_a_race = reply.status() == 404 || method == Method::POST;
        assert!(reply.status().is_success() || has_lost_a_race, "{meddling:?}: {}", reply.text().await.unwrap());
    }
}

/// Deletes every record that leads to no tunnel, and every application that is not the operator's.
pub async fn tidy(world: &World) {
    let cloudflare = world.cloudflare().await;
    for app in cloudflare.apps.iter().filter(|app| app.name == FOREIGN_APP) {
        world.dashboard(Method::DELETE, &format!("/accounts/{{account}}/access/apps/{}", app.id)).send().await.unwrap();
    }
    for record in cloudflare.records.iter().filter(|record| tunnel_id(record).is_none()) {
        world.dashboard(Method::DELETE, &path(record)).send().await.unwrap();
    }
}

fn path(record: &Record) -> String {
    format!("/zones/{}/dns_records/{}", record.zone_id, record.id)
}

fn tunnel_id(record: &Record) -> Option<&str> {
    record.content.strip_suffix(".cfargotunnel.com")
}
