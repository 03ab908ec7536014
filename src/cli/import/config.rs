//! Parses cloudflared's configuration: a config.yml, a ConfigMap that holds one, or a reply of Cloudflare's API.

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value};

use crate::{cli::document, resource::is_label};

const MAX_RULES: usize = 5000;
const RULE_KEYS: [&str; 4] = ["hostname", "path", "service", "originRequest"];

pub struct Config {
    /// The Cloudflare tunnel's id or name.
    pub tunnel: Option<String>,
    /// The namespace of the ConfigMap, if the configuration came in one.
    pub namespace: Option<String>,
    pub rules: Vec<Rule>,
    /// Warnings about settings that have no counterpart in a Tunnel.
    pub notes: Vec<String>,
}

/// One entry of cloudflared's `ingress` list.
pub struct Rule {
    /// The rule's position in the list, from 1.
    pub number: usize,
    /// Empty if the rule matches every hostname.
    pub hostname: String,
    /// A regular expression.
    pub path: String,
    pub service: String,
    /// The file's `originRequest` options, overridden by the rule's own.
    pub origin: Map<String, Value>,
}

impl Config {
    pub fn parse(text: &str) -> Result<Self> {
        let input = document::parse(text)?;
        let file = extract_config(&input)?;
        let defaults = origin_request(&file).context("bad originRequest")?;
        let entries = match &file["ingress"] {
            Value::Array(entries) if !entries.is_empty() => entries.clone(),
            // cloudflared's legacy form: one hostname and one URL, with no rules.
            Value::Null if file["url"].is_string() => {
                vec![serde_json::json!({"hostname": file["hostname"], "service": file["url"]})]
            }
            Value::Null | Value::Array(_) => bail!(
                "it has no ingress rules; those of a tunnel that is managed in the dashboard come from \
                 Cloudflare's API, at /accounts/ACCOUNT/cfd_tunnel/TUNNEL/configurations"
            ),
            _ => bail!("ingress is not a list of rules"),
        };
        ensure!(entries.len() <= MAX_RULES, "it has more than {MAX_RULES} rules");
        let mut rules = Vec::new();
        for (entry, number) in entries.iter().zip(1..) {
            rules.push(Rule::parse(entry, number, &defaults).with_context(|| format!("rule {number}"))?);
        }
        let mut notes = Vec::new();
        if file["warp-routing"]["enabled"] == true {
            notes.push("warp-routing is left out: a Tunnel serves public hostnames, and no private network".into());
        }
        let text = |value: &Value| value.as_str().map(|text| text.trim().to_lowercase());
        let namespace = text(&input["metadata"]["namespace"]).filter(|name| is_label(name));
        Ok(Self {
            tunnel: text(&file["tunnel"]).or_else(|| text(&input["result"]["tunnel_id"])),
            namespace,
            rules,
            notes,
        })
    }
}

/// Finds the configuration in a ConfigMap, or in a reply of Cloudflare's API.
fn extract_config(input: &Value) -> Result<Value> {
    ensure!(input.is_object(), "it is not a cloudflared configuration, which has keys such as tunnel and ingress");
    if input["kind"] != "ConfigMap" {
        let inner = [&input["result"]["config"], &input["config"]].into_iter().find(|inner| inner.is_object());
        return Ok(inner.unwrap_or(input).clone());
    }
    let files = input["data"].as_object().into_iter().flatten();
    let mut files = files.filter_map(|(key, text)| Some((key, text.as_str().filter(|text| text.contains("ingress"))?)));
    match (files.next(), files.next()) {
        (Some((key, text)), None) => document::parse(text).with_context(|| format!("in {key}")),
        (Some((one, _)), Some((other, _))) => bail!("both {one} and {other} have ingress rules: give one of them"),
        (None, _) => bail!("no entry of the ConfigMap has ingress rules"),
    }
}

impl Rule {
    fn parse(entry: &Value, number: usize, defaults: &Map<String, Value>) -> Result<Self> {
        let keys = entry.as_object().context("it is not a mapping with a service")?.keys();
        // cloudflared ignores an unknown key, so a rule with a misspelt `path` would match everything.
        if let Some(key) = keys.into_iter().find(|key| !RULE_KEYS.contains(&key.as_str())) {
            bail!("{key:?} is none of {}", RULE_KEYS.join(", "));
        }
        let text = |key: &str| match &entry[key] {
            Value::Null => Ok(""),
            value => value.as_str().map(str::trim).with_context(|| format!("{key} is not text")),
        };
        ensure!(!text("service")?.is_empty(), "it has no service");
        let hostname = text("hostname")?.trim_end_matches('.').to_lowercase();
        Ok(Self {
            number,
            hostname: if hostname == "*" { String::new() } else { hostname },
            path: text("path")?.into(),
            service: text("service")?.into(),
            origin: defaults.clone().into_iter().chain(origin_request(entry)?).collect(),
        })
    }
}

/// The `originRequest` options of a file or a rule, without those that are null.
fn origin_request(parent: &Value) -> Result<Map<String, Value>> {
    match &parent["originRequest"] {
        Value::Null => Ok(Map::new()),
        Value::Object(options) => Ok(options.clone().into_iter().filter(|(_, value)| !value.is_null()).collect()),
        _ => bail!("originRequest is not a mapping"),
    }
}
