//! Translates a cloudflared rule's `originRequest` into the `origin` of a Tunnel's route.

use serde_json::{Map, Value};

use crate::resource::{CaSecret, Origin, Ttl};

const CA_SECRET: &str = "origin-ca";

/// Fails on a bad value, and on an option whose loss would admit more visitors or serve something else.
/// Any other option with no counterpart is left out, with a warning in `notes`.
pub fn translate(options: &Map<String, Value>, notes: &mut Vec<String>) -> Result<Origin, String> {
    let mut origin = Origin::default();
    // An empty string and false are cloudflared's defaults, so they count as not set.
    for (key, value) in options.iter().filter(|(_, value)| **value != "" && **value != false) {
        let invalid = || format!("originRequest.{key} cannot be {value}");
        let name = || value.as_str().map(str::trim).filter(|text| is_host(text)).map(String::from).ok_or_else(invalid);
        // False is the default, so it is left out of the manifest.
        let flag = || boolean(value).map(|is_set| is_set.then_some(true)).ok_or_else(invalid);
        let time = || seconds(value).ok_or_else(invalid);
        match key.as_str() {
            "httpHostHeader" => origin.host_header = Some(name()?),
            // The router asks for one name, which the wildcard's certificate covers too.
            "originServerName" if let Some(domain) = value.as_str().and_then(|name| name.trim().strip_prefix("*.")) => {
                origin.server_name = Some(is_host(domain).then(|| format!("any.{domain}")).ok_or_else(invalid)?);
                notes.push(format!("originServerName {value} became any.{domain}, which the same certificate covers"));
            }
            "originServerName" => origin.server_name = Some(name()?),
            "connectTimeout" => origin.connect_timeout_seconds = Some(time()?),
            "tlsTimeout" => origin.tls_timeout_seconds = Some(time()?),
            "keepAliveTimeout" => origin.keep_alive_timeout_seconds = Some(time()?),
            "keepAliveConnections" => origin.keep_alive_connections = Some(number(value, 10_000).ok_or_else(invalid)?),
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
    if origin.no_tls_verify.is_some() {
        origin.ca_secret = None;
    }
    Ok(origin)
}

fn is_host(text: &str) -> bool {
    (1..=253).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "._:[]-".contains(c))
}

fn boolean(value: &Value) -> Option<bool> {
    value.as_bool().or_else(|| value.as_str()?.trim().to_lowercase().parse().ok())
}

fn number(value: &Value, max: u32) -> Option<u32> {
    let number = value.as_u64().or_else(|| value.as_str()?.trim().parse().ok())?;
    number.try_into().ok().filter(|number| (1..=max).contains(number))
}

/// Accepts both `1m30s`, as in a file, and `90`, as in Cloudflare's API.
fn seconds(value: &Value) -> Option<u32> {
    let with_units = || value.as_str()?.parse::<Ttl>().ok()?.duration();
    number(&with_units().map_or_else(|| value.clone(), |time| time.as_secs().into()), 3600)
}
