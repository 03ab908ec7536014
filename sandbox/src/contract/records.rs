//! What is assumed of zones and DNS records.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result, ensure};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::net::lookup_host;

use super::{
    Report,
    api::{Api, RECORDS, id},
};
use crate::{dns, wait};

/// What Cloudflare promises.
const PROPAGATION_LIMIT: Duration = Duration::from_secs(300);
const CLASHES: [u64; 6] = [81053, 81054, 81056, 81057, 81058, 81062];

pub async fn check(api: &Api, report: &mut Report) {
    let batch = format!("{RECORDS}/batch");
    let cname = |name: &str| {
        let target = "00000000-0000-4000-8000-000000000000.cfargotunnel.com";
        json!({"type": "CNAME", "name": name, "content": target, "proxied": true, "ttl": 1, "comment": "x".repeat(100)})
    };
    let at = async |name: &str| api.get(&format!("{RECORDS}?name={name}&per_page=5000")).await;
    let [first, second, third] = ["first", "second", "third"].map(|part| api.hostname(part));

    let is_described = async {
        let zone = &api.zone;
        let has_all = zone["status"].is_string() && zone["paused"].is_boolean() && zone["type"].is_string();
        ensure!(
            has_all && (zone["name_servers"][0].is_string() || zone["original_name_servers"][0].is_string()),
            "one is missing"
        );
        Ok(())
    };
    report.check("a zone tells its status, its type, whether it is paused, and its name servers", is_described).await;

    let made = report
        .check("a proxied CNAME takes a comment of 100 characters", api.ok(Method::POST, RECORDS, cname(&first)))
        .await;
    let Some(record) = made else { return report.skip("the rest about records", "none could be made") };
    let path = format!("{RECORDS}/{}", id(&record));

    let is_listed = async {
        ensure!(at(&first).await?[0]["comment"] == record["comment"], "it is not");
        Ok(())
    };
    report.check("a new record is listed at once, 5,000 to a page", is_listed).await;
    report.check("the zone's name servers answer for it within 5 minutes", propagates(api, &first)).await;

    let refuses_twin = async { api.send(Method::POST, RECORDS, cname(&first)).await?.ensure_refusal(&[400], &CLASHES) };
    report.check("a second CNAME of the same name is refused as a clash", refuses_twin).await;

    let is_atomic = async {
        api.send(Method::POST, &batch, json!({"posts": [cname(&second), cname(&first)]}))
            .await?
            .ensure_refusal(&[400], &CLASHES)?;
        ensure!(at(&second).await? == json!([]), "a part of it was made");
        Ok(())
    };
    report.check("a batch with one clash makes nothing", is_atomic).await;

    let patches = async {
        let change =
            json!({"type": "CNAME", "content": "elsewhere.example.net", "proxied": false, "ttl": 300, "comment": null});
        let changed = api.ok(Method::PATCH, &path, change).await?;
        ensure!(changed["id"] == record["id"] && changed["comment"].is_null() && changed["ttl"] == 300, "{changed}");
        Ok(())
    };
    report.check("PATCH changes a record in place, and null removes its comment", patches).await;

    let placeholder = |name: &str| json!({"type": "AAAA", "name": name, "content": "100::", "proxied": true, "ttl": 1});
    let keeps_type = async { api.send(Method::PATCH, &path, placeholder(&first)).await?.ensure_refusal(&[400], &[]) };
    report.check("PATCH cannot change a record's type", keeps_type).await;

    let exchanges = async {
        api.ok(Method::POST, &batch, json!({"deletes": [{"id": record["id"]}], "posts": [placeholder(&first)]}))
            .await?;
        ensure!(at(&first).await?[0]["content"] == "100::", "the new one is not listed as it was written");
        Ok(())
    };
    report.check("one batch can delete a record and make another type at its name", exchanges).await;

    let is_gone = async { api.send(Method::DELETE, &path, Value::Null).await?.ensure_refusal(&[400, 404], &[81044]) };
    report.check("deleting a record that is gone gets error 81044", is_gone).await;

    let wildcard_resolves = async {
        api.ok(Method::POST, RECORDS, placeholder(&format!("*.{second}"))).await?;
        propagates(api, &format!("any.name.{second}")).await
    };
    report.check("a proxied wildcard answers at any depth", wildcard_resolves).await;

    let is_shadowed = async {
        api.ok(Method::POST, RECORDS, json!({"type": "NS", "name": third, "content": "ns.example.net", "ttl": 300}))
            .await?;
        api.ok(Method::POST, RECORDS, cname(&format!("below.{third}"))).await?;
        ensure!(at(&third).await?[0]["type"] == "NS", "the NS record is not listed");
        Ok(())
    };
    report.check("a record below a delegation is accepted, and the delegation is listed", is_shadowed).await;
}

async fn propagates(api: &Api, name: &str) -> Result<()> {
    let server = api.zone["name_servers"][0].as_str().context("the zone has no name servers at Cloudflare")?;
    let address = lookup_host((server, 53)).await?.find(SocketAddr::is_ipv4).context("its server has no address")?;
    dns::resolves(address, name).await.context("UDP port 53 may be closed here")?;
    let resolves = async || dns::resolves(address, name).await.ok().filter(|&resolves| resolves);
    wait::until(PROPAGATION_LIMIT, "an answer", resolves).await.map(drop)
}
