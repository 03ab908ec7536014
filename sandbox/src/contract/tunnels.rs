//! What is assumed of tunnels and their rules.

use anyhow::{Context, ensure};
use base64::prelude::*;
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    Report,
    api::{Api, TUNNELS, id},
};

pub async fn check(api: &Api, report: &mut Report) {
    let new = json!({"name": api.label, "config_src": "local"});
    let made = report.check("a tunnel can be made with no secret", api.ok(Method::POST, TUNNELS, new.clone())).await;
    let Some(tunnel) = made else { return report.skip("the rest about tunnels", "none could be made") };
    let path = format!("{TUNNELS}/{}", id(&tunnel));
    let (rules, listing) = (
        format!("{path}/configurations"),
        format!("{TUNNELS}?include_prefix={}&is_deleted=false&per_page=1000", api.label),
    );
    let last = json!({"service": "http_status:404"});

    let refuses_twin = async { api.send(Method::POST, TUNNELS, new.clone()).await?.ensure_refusal(&[409], &[1013]) };
    report.check("a second tunnel of the same name gets 409 and error 1013", refuses_twin).await;

    let is_listed = async {
        let reply = api.send(Method::GET, &listing, Value::Null).await?;
        ensure!(
            reply.body["result_info"]["total_count"] == 1 && reply.body["result"][0]["id"] == tunnel["id"],
            "{}",
            reply.verdict()
        );
        Ok(reply.headers)
    };
    let headers = report.check("a new tunnel is listed at once by its prefix, with a total count", is_listed).await;

    let has_rate = async {
        let policy = headers.as_ref().and_then(|headers| headers.get("ratelimit-policy")).context("no such header")?;
        ensure!(policy.to_str()?.contains(r#""default";q="#), "{policy:?}");
        Ok(())
    };
    report.check("the rate limit's policy is named default", has_rate).await;

    let names_tunnel = async {
        let token = api.get(&format!("{path}/token")).await?;
        let claims: Value = serde_json::from_slice(&BASE64_STANDARD.decode(token.as_str().unwrap_or_default())?)?;
        ensure!(claims["t"] == tunnel["id"], "it names another");
        Ok(())
    };
    report.check("a token is JSON in base64 that names its tunnel", names_tunnel).await;

    let unknown = format!("{TUNNELS}/00000000-0000-4000-8000-000000000000/token");
    let is_not_forbidden =
        async { api.send(Method::GET, &unknown, Value::Null).await?.ensure_refusal(&[400, 404], &[]) };
    report.check("the token of no tunnel gets 400 or 404, and not the 403 of a weak API token", is_not_forbidden).await;

    let echoes_rules = async {
        let origin = json!({"connectTimeout": 10, "access": {"required": true, "teamName": "team", "audTag": ["a"]}});
        let first = json!({"hostname": api.hostname("a"), "path": "(?i)^/api(/|$)", "service": "http://a.b.svc:80", "originRequest": origin});
        api.ok(Method::PUT, &rules, json!({"config": {"ingress": [first, last]}})).await?;
        let echoed = api.get(&rules).await?["config"]["ingress"].take();
        ensure!(echoed[0] == first, "they came back as {echoed}");
        Ok(())
    };
    report.check("rules are read back as they were put", echoes_rules).await;

    let is_taken_over = async {
        let source = api.get(&path).await?["config_src"].take();
        ensure!(source == "cloudflare", "its config_src is {source}");
        Ok(())
    };
    report.check("putting rules makes a locally managed tunnel a remotely managed one", is_taken_over).await;

    let needs_catch_all = async {
        let only = json!({"config": {"ingress": [{"hostname": api.hostname("a"), "service": "http://a"}]}});
        api.send(Method::PUT, &rules, only).await?.ensure_refusal(&[400], &[1056])
    };
    report.check("rules with no catch-all get 400 and error 1056", needs_catch_all).await;

    let renames = async {
        let name = format!("{}-renamed", api.label);
        api.ok(Method::PATCH, &path, json!({"name": name})).await?;
        ensure!(api.get(&path).await?["name"] == name, "it has its old name");
        Ok(())
    };
    report.check("PATCH renames a tunnel", renames).await;

    let rotates = async {
        let old = api.get(&format!("{path}/token")).await?;
        api.ok(Method::PATCH, &path, json!({"tunnel_secret": BASE64_STANDARD.encode(rand::random::<[u8; 32]>())}))
            .await?;
        ensure!(api.get(&format!("{path}/token")).await? != old, "it has its old token");
        ensure!(api.get(&format!("{path}/connections")).await? == json!([]), "it lists a connector");
        Ok(())
    };
    report.check("a new secret gives a tunnel a new token, and its connectors can be listed", rotates).await;

    let keeps_memo = async {
        let memo = json!({"hostname": "replaced.invalid", "path": "WyJhLmV4YW1wbGUuY29tIixbXV0", "service": "http_status:404"});
        api.ok(Method::PUT, &rules, json!({"config": {"ingress": [memo, last]}})).await?;
        ensure!(api.get(&rules).await?["config"]["ingress"][0]["path"] == memo["path"], "its path was changed");
        Ok(())
    };
    report.check("a rule may name a hostname that is in no zone", keeps_memo).await;

    let stays_readable = async {
        api.ok(Method::DELETE, &format!("{path}?cascade=true"), Value::Null).await?;
        ensure!(api.get(&path).await?["deleted_at"].is_string(), "it has no deleted_at");
        ensure!(api.get(&listing).await? == json!([]), "it is still listed");
        api.send(Method::GET, &rules, Value::Null).await?.ensure_refusal(&[404], &[])
    };
    report.check("a deleted tunnel can be read, is not listed, and its rules get 404", stays_readable).await;
}
