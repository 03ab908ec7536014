//! The `origin` that a rule's `originRequest` stands for.

use serde_json::{Map, Value};

use crate::resource::{CaSecret, Origin, Ttl};

const CA_SECRET: &str = "origin-ca";

/// Err for an option without which the rule would let in more, or serve something else.
pub fn translate(options: &Map<String, Value>, notes: &mut Vec<String>) -> Result<Origin, String> {
    let mut origin = Origin::default();
    // cloudflared's own default is the same as none.
    for (key, value) in options.iter().filter(|(_, value)| **value != "" && **value != false) {
        let bad = || format!("originRequest.{key} cannot be {value}");
        let name = || value.as_str().map(str::trim).filter(|text| is_host(text)).map(String::from).ok_or_else(bad);
        let (flag, time) = (|| flag(value).ok_or_else(bad), || seconds(value).ok_or_else(bad));
        match key.as_str() {
            "httpHostHeader" => origin.host_header = Some(name()?),
            // The router asks for one name, which the wildcard's certificate covers too.
            "originServerName" if let Some(domain) = value.as_str().and_then(|it| it.trim().strip_prefix("*.")) => {
                origin.server_name = Some(is_host(domain).then(|| format!("any.{domain}")).ok_or_else(bad)?);
                notes.push(format!("originServerName {value} became any.{domain}, which the same certificate covers"));
            }
            "originServerName" => origin.server_name = Some(name()?),
            "connectTimeout" => origin.connect_timeout_seconds = Some(time()?),
            "tlsTimeout" => origin.tls_timeout_seconds = Some(time()?),
            "keepAliveTimeout" => origin.keep_alive_timeout_seconds = Some(time()?),
            "keepAliveConnections" => origin.keep_alive_connections = Some(number(value, 10_000).ok_or_else(bad)?),
            "noTLSVerify" => origin.no_tls_verify = flag()?,
            "http2Origin" => origin.http2 = flag()?,
            "disableChunkedEncoding" => origin.disable_chunked_encoding = flag()?,
            "caPool" => {
                origin.ca_secret = Some(CaSecret { name: CA_SECRET.into(), key: None });
                notes.push(format!("put the certificates of {value} in Secret {CA_SECRET}, under ca.crt"));
            }
            "access" if value["required"] == false || value["required"].is_null() => {}
            "access" => {
                return Err("cloudflared checks its Access tokens, which a Tunnel does only for a login of its own; \
                            remove originRequest.access, and its Access application still stands in front of it"
                    .into());
            }
            "ipRules" if value.as_array().is_some_and(Vec::is_empty) => {}
            "bastionMode" | "proxyType" | "ipRules" => return Err(format!("a Tunnel has no originRequest.{key}")),
            _ => notes.push(format!("originRequest.{key} is left out, since a Tunnel has no such option")),
        }
    }
    origin.ca_secret.take_if(|_| origin.no_tls_verify.is_some());
    Ok(origin)
}

fn is_host(text: &str) -> bool {
    (1..=253).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "._:[]-".contains(c))
}

/// Some(None) for false, which is the default.
fn flag(value: &Value) -> Option<Option<bool>> {
    let is_set = value.as_bool().or_else(|| value.as_str()?.trim().to_lowercase().parse().ok())?;
    Some(is_set.then_some(true))
}

fn number(value: &Value, most: u32) -> Option<u32> {
    let number = value.as_u64().or_else(|| value.as_str()?.trim().parse().ok())?;
    number.try_into().ok().filter(|number| (1..=most).contains(number))
}

/// A file has `1m30s`, and Cloudflare's API has `90`.
fn seconds(value: &Value) -> Option<u32> {
    let spelled = || value.as_str()?.parse::<Ttl>().ok()?.duration();
    number(&spelled().map_or_else(|| value.clone(), |time| time.as_secs().into()), 3600)
}
