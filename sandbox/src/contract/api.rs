//! The account under test.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use reqwest::{Method, header::HeaderMap};
use serde_json::Value;

use crate::net;

const TIMEOUT: Duration = Duration::from_secs(30);
pub const TUNNELS: &str = "/accounts/{account}/cfd_tunnel";
pub const RECORDS: &str = "/zones/{zone}/dns_records";
pub const APPS: &str = "/accounts/{account}/access/apps";
pub const POLICIES: &str = "/accounts/{account}/access/policies";

#[derive(clap::Args)]
pub struct Account {
    /// One with the operator's permissions. Give it in the environment
    #[arg(long, env = "CLOUDFLARE_API_TOKEN", hide_env_values = true)]
    token: String,
    #[arg(long, env = "CLOUDFLARE_ACCOUNT_ID")]
    account_id: String,
    /// A zone of that account, or a domain in one
    #[arg(long, env = "CLOUDFLARE_BASE_DOMAIN")]
    domain: String,
    #[arg(long, env = "CLOUDFLARE_BASE_URL", default_value = "https://api.cloudflare.com/client/v4")]
    base_url: String,
}

pub struct Api {
    account: Account,
    http: reqwest::Client,
    pub zone: Value,
    /// In the name of all that this run makes.
    pub label: String,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Value,
}

impl Reply {
    pub fn result(mut self) -> Result<Value> {
        ensure!(self.body["success"] == true, "{}", self.verdict());
        Ok(self.body["result"].take())
    }

    /// An empty list of codes takes any.
    pub fn ensure_refusal(&self, statuses: &[u16], codes: &[u64]) -> Result<()> {
        let has_code = codes.is_empty() || codes.iter().any(|&code| self.body["errors"][0]["code"] == code);
        ensure!(statuses.contains(&self.status) && has_code, "{}", self.verdict());
        Ok(())
    }

    /// It leaves out the result, which may be a token.
    pub fn verdict(&self) -> String {
        format!("Cloudflare answered {} with errors {}", self.status, self.body["errors"])
    }
}

impl Api {
    pub async fn open(account: Account) -> Result<Self> {
        let http = if account.base_url.starts_with("http://") { net::client() } else { reqwest::Client::builder() };
        let label = format!("contract-{:012x}", rand::random::<u64>() >> 16);
        let mut api = Self { account, http: http.timeout(TIMEOUT).build()?, zone: Value::Null, label };
        let domain = api.domain();
        for name in std::iter::successors(Some(&*domain), |name| Some(name.split_once('.')?.1)) {
            let path = format!("/zones?name={}&account.id={{account}}", idna::domain_to_unicode(name).0);
            if let Some(zone) = api.get(&path).await.context("cannot look up the zone")?.get(0) {
                api.zone = zone.clone();
                return Ok(api);
            }
        }
        bail!("the token sees no zone for {domain} in that account")
    }

    /// One of this run's hostnames.
    pub fn hostname(&self, part: &str) -> String {
        format!("{}-{part}.{}", self.label, self.domain())
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.ok(Method::GET, path, Value::Null).await
    }

    pub async fn ok(&self, method: Method, path: &str, body: Value) -> Result<Value> {
        self.send(method, path, body).await?.result()
    }

    /// In `path`, `{account}` and `{zone}` stand for the ids.
    pub async fn send(&self, method: Method, path: &str, body: Value) -> Result<Reply> {
        let path = path.replace("{account}", self.account.account_id.trim()).replace("{zone}", id(&self.zone));
        let url = format!("{}{path}", self.account.base_url.trim_end_matches('/'));
        let request = self.http.request(method, url).bearer_auth(self.account.token.trim());
        let reply = if body.is_null() { request } else { request.json(&body) }.send().await?;
        let (status, headers) = (reply.status().as_u16(), reply.headers().clone());
        Ok(Reply { status, headers, body: reply.json().await.unwrap_or_default() })
    }

    /// Finds what to delete by listing, so that a write that went unanswered is not missed.
    pub async fn clean_up(&self) -> Result<()> {
        let (label, mut failures) = (&self.label, Vec::new());
        for (path, query) in [
            (RECORDS, format!("name.contains={label}")),
            (APPS, "per_page=1000".into()),
            (POLICIES, "per_page=1000".into()),
            (TUNNELS, format!("include_prefix={label}&is_deleted=false")),
        ] {
            let delete_all = async {
                let listing = self.send(Method::GET, &format!("{path}?{query}"), Value::Null).await?;
                // Nothing can have been made there either.
                let all = if listing.status == 403 { Value::Null } else { listing.result()? };
                let is_ours = |thing: &&Value| thing["name"].as_str().is_some_and(|name| name.contains(label));
                for thing in all.as_array().into_iter().flatten().filter(is_ours) {
                    self.ok(Method::DELETE, &format!("{path}/{}", id(thing)), Value::Null).await?;
                }
                anyhow::Ok(())
            };
            failures.extend(delete_all.await.err().map(|error| format!("{path}: {error:#}")));
        }
        ensure!(failures.is_empty(), "delete by hand what is named after {label}: {}", failures.join("; "));
        Ok(())
    }

    fn domain(&self) -> String {
        self.account.domain.trim().trim_matches('.').to_lowercase()
    }
}

pub fn id(thing: &Value) -> &str {
    thing["id"].as_str().unwrap_or_default()
}
