//! The calls that rs-tunnel's server makes to Cloudflare, in its order, with none of its other work.

use anyhow::{Context, Result};
use reqwest::RequestBuilder;
use serde_json::{Value, json};

use super::{account::hostname, fetch};
use crate::{World, fixed};

/// The URLs of what was made.
pub struct Tunnel {
    tunnel: String,
    record: String,
}

pub async fn create(World { http, .. }: &World, slug: &str) -> Result<Tunnel> {
    let tunnels = format!("{}/accounts/{}/cfd_tunnel", fixed::cloudflare_url(), fixed::ACCOUNT_ID);
    let records = format!("{}/zones/{}/dns_records", fixed::cloudflare_url(), fixed::ZONE_ID);
    let hostname = hostname(slug);

    let id = make(http.post(&tunnels).json(&json!({"name": format!("rs-{slug}"), "config_src": "cloudflare"}))).await?;
    let tunnel = format!("{tunnels}/{id}");
    let ingress = json!([{"hostname": hostname, "service": "http://localhost:3000"}, {"service": "http_status:404"}]);
    call(http.put(format!("{tunnel}/configurations")).json(&json!({"config": {"ingress": ingress}}))).await?;
    let cname =
        json!({"type": "CNAME", "name": hostname, "content": format!("{id}.cfargotunnel.com"), "proxied": true});
    let record = format!("{records}/{}", make(http.post(&records).json(&cname)).await?);
    call(http.get(format!("{tunnel}/token"))).await?;
    Ok(Tunnel { tunnel, record })
}

pub async fn stop(World { http, .. }: &World, Tunnel { tunnel, record }: &Tunnel) -> Result<()> {
    call(http.delete(record)).await?;
    call(http.delete(tunnel)).await.map(drop)
}

/// Returns the new thing's id.
async fn make(request: RequestBuilder) -> Result<String> {
    call(request).await?["result"]["id"].as_str().map(String::from).context("the reply has no id")
}

async fn call(request: RequestBuilder) -> Result<Value> {
    Ok(serde_json::from_slice(&fetch(request.bearer_auth(fixed::API_TOKEN)).await?)?)
}
