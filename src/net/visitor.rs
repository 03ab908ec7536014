//! Who a visitor from Cloudflare is: their address, and the password that they give.

use std::net::{IpAddr, Ipv6Addr};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, header::AUTHORIZATION};
use ipnet::IpNet;

/// Access adds this header to each request that has passed a login.
pub const ACCESS_TOKEN: &str = "cf-access-jwt-assertion";
const MAX_CREDENTIAL_BYTES: usize = 512;

/// Cloudflare replaces this header, where it only adds to the visitor's X-Forwarded-For.
pub fn address(headers: &HeaderMap) -> Option<IpAddr> {
    let read = |name: &str| headers.get(name)?.to_str().ok()?.parse::<IpAddr>().ok();
    match read("cf-connecting-ip")? {
        // Pseudo IPv4 gives an address in 240.0.0.0/4 for one in IPv6. Beside any other, the second header may be
        // forged.
        IpAddr::V4(pseudo) if pseudo.octets()[0] >= 240 => read("cf-connecting-ipv6"),
        address => Some(address),
    }
}

/// In IPv6, one subscriber has every address of a /64.
pub fn subscriber(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// Why address lists may not do what their author expects.
pub fn warning_about(allowed: &[IpNet], denied: &[IpNet]) -> Option<String> {
    let is_private = |net: &&IpNet| match net.network() {
        IpAddr::V4(address) => address.is_private(),
        IpAddr::V6(address) => address.is_unique_local(),
    };
    let lacks_ipv6 = |list: &[IpNet]| !list.is_empty() && list.iter().all(|net| net.network().is_ipv4());
    if let Some(private) = allowed.iter().chain(denied).find(is_private) {
        Some(format!(
            "{private} is a private network, and visitors come through Cloudflare with their public addresses"
        ))
    } else if lacks_ipv6(allowed) {
        Some("the allowed addresses are all IPv4, so the same people are turned away when they come by IPv6".into())
    } else {
        lacks_ipv6(denied)
            .then(|| "the denied addresses are all IPv4, so the same people get in when they come by IPv6".into())
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ipv6_header_counts_only_beside_a_pseudo_address() {
        let seen = |first: &str| {
            let pairs = [("cf-connecting-ip", first), ("cf-connecting-ipv6", "2001:db8::1")];
            address(&pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).into_iter().collect())
        };
        assert_eq!(seen("250.1.2.3"), "2001:db8::1".parse().ok());
        assert_eq!(seen("192.0.2.1"), "192.0.2.1".parse().ok());
    }

    #[test]
    fn a_list_that_misses_visitors_is_doubted() {
        let nets = |texts: &[&str]| texts.iter().map(|text| network(text).unwrap()).collect::<Vec<IpNet>>();
        assert!(warning_about(&nets(&["10.0.0.0/8", "2001:db8::/32"]), &[]).unwrap().contains("private"));
        assert!(warning_about(&nets(&["192.0.2.1"]), &[]).unwrap().contains("turned away"));
        assert!(warning_about(&[], &nets(&["192.0.2.1"])).unwrap().contains("get in"));
        assert_eq!(warning_about(&nets(&["192.0.2.1", "2001:db8::/32"]), &[]), None);
    }
}
