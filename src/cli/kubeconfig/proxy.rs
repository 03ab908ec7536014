//! Chooses a proxy from the environment by Go's rules, which differ from curl's and reqwest's.

use std::{env, net::IpAddr};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use url::Url;

/// The error leaves the URL out, since it may have a password.
pub fn parse(text: &str) -> Result<Url> {
    let url = Url::parse(text).ok().filter(Url::has_host).context("it is not a URL")?;
    ensure!(matches!(url.scheme(), "http" | "https" | "socks5" | "socks5h"), "its scheme is not http, https or socks5");
    Ok(url)
}

pub fn from_environment(target: &Url) -> Option<Url> {
    let variable = |name: &str| {
        [name.to_uppercase(), name.into()].iter().find_map(|name| env::var(name).ok().filter(|value| !value.is_empty()))
    };
    let proxy = variable(&format!("{}_proxy", target.scheme()))?;
    let proxy = parse(&if proxy.contains("://") { proxy } else { format!("http://{proxy}") }).ok()?;
    (!is_exempt(target, &variable("no_proxy").unwrap_or_default())).then_some(proxy)
}

fn is_exempt(target: &Url, no_proxy: &str) -> bool {
    let host = target.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let address = host.parse::<IpAddr>().ok().map(|address| address.to_canonical());
    let covers = |entry: &str| {
        if let Ok(network) = entry.parse::<IpNet>() {
            return address.is_some_and(|address| network.contains(&address));
        }
        let (name, port) = match entry.rsplit_once(':') {
            Some((name, port)) if entry.parse::<IpAddr>().is_err() => (name.trim_matches(['[', ']']), port),
            _ => (entry, ""),
        };
        let is_the_host = match (address, name.strip_prefix("*.").or(name.strip_prefix('.'))) {
            (Some(address), _) => name.parse() == Ok(address),
            (None, Some(parent)) => host.ends_with(&format!(".{parent}")),
            (None, None) => !name.is_empty() && (host == name || host.ends_with(&format!(".{name}"))),
        };
        entry == "*" || (is_the_host && (port.is_empty() || port.parse().ok() == target.port_or_known_default()))
    };
    let is_local = host == "localhost" || address.is_some_and(|address| address.is_loopback());
    is_local || no_proxy.to_lowercase().split(',').map(str::trim).any(covers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_takes_names_domains_networks_and_ports() {
        for (target, no_proxy, expected) in [
            ("https://localhost:6443", "", true),
            ("https://[::1]:6443", "", true),
            ("https://api.example.com", "", false),
            ("https://api.example.com", "other.org, Example.com", true),
            ("https://api.example.com", "*.example.com", true),
            ("https://example.com", ".example.com", false),
            ("https://badexample.com", "example.com", false),
            ("https://api.example.com", "example.com:443", true),
            ("https://api.example.com:6443", "example.com:443", false),
            ("https://10.1.2.3", "10.0.0.0/8", true),
            ("https://10.1.2.3", "*", true),
            ("https://10.1.2.3", "2.3", false),
            ("https://[fd00::1]:6443", "fd00::1", true),
            ("https://[fd00::1]:6443", "[fd00::1]:6443", true),
        ] {
            assert_eq!(is_exempt(&target.parse().unwrap(), no_proxy), expected, "{target} with {no_proxy:?}");
        }
    }
}
