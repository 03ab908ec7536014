//! Deserializers for fields that Cloudflare returns in more than one form.

use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::resource::Hostname;

/// Reads null as the type's default.
pub fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

/// Reads a DNS name as ASCII. Cloudflare may return an international name in Unicode.
pub fn dns_name<'de, D: Deserializer<'de>>(from: D) -> Result<Hostname, D::Error> {
    String::deserialize(from).map(|name| Hostname::verbatim(&to_ascii(&name)))
}

/// The name in lower case, and in Punycode if it is a valid international name.
pub fn to_ascii(name: &str) -> String {
    if !name.is_ascii()
        && let Ok(punycode) = idna::domain_to_ascii(name)
    {
        return punycode;
    }
    name.to_ascii_lowercase()
}

/// Collects a struct's remaining fields for sending back in a write, without nulls and the `read_only` fields.
pub fn settings_without<'de, D: Deserializer<'de>>(
    read_only: &[&str],
    from: D,
) -> Result<Map<String, Value>, D::Error> {
    let mut settings = Map::deserialize(from)?;
    settings.retain(|key, value| !value.is_null() && !read_only.contains(&key.as_str()));
    Ok(settings)
}
