//! Who a visitor from Cloudflare is: their address, and the password that they give.

use std::net::IpAddr;

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, header::AUTHORIZATION};
use ipnet::IpNet;

const MAX_CREDENTIAL_BYTES: usize = 512;

/// Cloudflare replaces this header, where it only adds to the visitor's X-Forwarded-For.
pub fn address(headers: &HeaderMap) -> Option<IpAddr> {
    headers.get("cf-connecting-ip")?.to_str().ok()?.parse().ok()
}

pub fn network(text: &str) -> Result<IpNet, String> {
    let read = text.trim().parse::<IpNet>().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    read.map_err(|_| format!("{text:?} is not an address or a network, such as 203.0.113.0/24"))
}

/// An empty allow list lets anyone in. An address that is not known is on none, and may be on any deny list.
pub fn is_admitted(address: Option<IpAddr>, allowed: &[IpNet], denied: &[IpNet]) -> bool {
    let has = |list: &[IpNet]| address.map(|it| list.iter().any(|net| net.contains(&it.to_canonical())));
    (allowed.is_empty() || has(allowed) == Some(true)) && (denied.is_empty() || has(denied) == Some(false))
}

/// The user and the password of basic authentication.
pub fn credentials(headers: &HeaderMap) -> Option<(String, Vec<u8>)> {
    let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let is_basic = scheme.eq_ignore_ascii_case("basic") && encoded.len() <= MAX_CREDENTIAL_BYTES;
    let decoded = is_basic.then(|| BASE64_STANDARD.decode(encoded.trim()).ok())??;
    let (user, rest) = decoded.split_at(decoded.iter().position(|&byte| byte == b':')?);
    Some((str::from_utf8(user).ok()?.into(), rest[1..].into()))
}
