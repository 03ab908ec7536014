//! Parsers for the values of `up`'s flags.

use std::{fmt, path::Path, str::FromStr};

use anyhow::{Context, Result, anyhow, bail, ensure};
use http::{
    HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE},
};

use crate::{
    cli::{
        cluster::label,
        forwarding::Name,
        target::{self, Target},
    },
    resource::{Exemption, Hostname, Lease, ServicePort, ServiceTarget, Ttl},
};

/// The value of `--host-header`: the Host header that the app receives.
#[derive(Clone, PartialEq)]
pub enum HostHeader {
    Preserve,
    Rewrite,
    Fixed(String),
}

/// A value of `--allow`: who may pass the Cloudflare Access login.
#[derive(Clone)]
pub enum AllowedVisitor {
    Person(String),
    Domain(Hostname),
}

impl AllowedVisitor {
    pub fn domain(&self) -> &str {
        match self {
            Self::Person(email) => email.rsplit('@').next().unwrap_or_default(),
            Self::Domain(domain) => domain.as_str(),
        }
    }
}

impl fmt::Display for AllowedVisitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Person(email) => f.write_str(email),
            Self::Domain(domain) => write!(f, "people @{domain}"),
        }
    }
}

impl FromStr for AllowedVisitor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const ADVICE: &str = "give an address such as dev@example.com, or a whole domain as @example.com";
        let (person, domain) = text.trim().split_once('@').ok_or(ADVICE)?;
        let domain = domain.parse::<Hostname>().ok().filter(|domain| !domain.is_wildcard()).ok_or(ADVICE)?;
        match person {
            "" | "*" => Ok(Self::Domain(domain)),
            _ if person.contains(|c: char| c.is_whitespace() || c.is_control()) => Err(ADVICE),
            _ => Ok(Self::Person(format!("{person}@{domain}"))),
        }
    }
}

/// Strips a URL's scheme and trailing slash.
fn without_scheme(text: &str) -> &str {
    text.trim().split_once("://").map_or(text.trim(), |(_, rest)| rest).trim_end_matches('/')
}

/// Parses `--url`. A name with a dot is a hostname, and any other is a slug.
pub fn name(text: &str) -> Result<Name> {
    let text = without_scheme(text).to_lowercase();
    ensure!(
        !text.contains(':'),
        "--url is the public name, such as my-app; what it leads to comes first, as in `kubectl tunnel up {text}`"
    );
    Ok(if text.contains('.') { Name::Hostname(text.parse()?) } else { Name::Slug(text.parse()?) })
}

/// Parses `--port`. If the value is another kind of target, the error says how to pass that.
pub fn port_alone(text: &str) -> Result<u16> {
    target::port(text).map_err(|error| match Target::parse(text, None, Path::new("")) {
        Ok(_) => anyhow!("{error}; for that target, use `kubectl tunnel up {}`", text.trim()),
        Err(_) => error,
    })
}

pub fn service(text: &str) -> Result<ServiceTarget> {
    let text = text.trim().to_lowercase();
    let text = ["svc/", "service/"].iter().find_map(|kind| text.strip_prefix(kind)).unwrap_or(&text);
    let name = |text| label(text).map_err(anyhow::Error::msg);
    let (service, port) = match text.split_once(':') {
        None => (text, None),
        Some((service, word)) if word.contains(char::is_alphabetic) => (service, Some(ServicePort::Name(name(word)?))),
        Some((service, number)) => (service, Some(ServicePort::Number(target::port(number)?))),
    };
    Ok(ServiceTarget { name: name(service)?, port, scheme: None })
}

pub fn host_header(text: &str) -> Result<HostHeader> {
    let text = without_scheme(text);
    let allowed = text.chars().all(|c| c.is_ascii_alphanumeric() || "._:[]-".contains(c));
    ensure!(allowed && (1..=259).contains(&text.len()), "give `rewrite`, or a host such as app.test or localhost:3000");
    Ok(match text.to_lowercase().as_str() {
        "rewrite" => HostHeader::Rewrite,
        "preserve" => HostHeader::Preserve,
        _ => HostHeader::Fixed(text.into()),
    })
}

pub fn header_name(text: &str) -> Result<HeaderName> {
    let name: HeaderName = text.trim().parse().ok().context("give the name of a header, such as X-Frame-Options")?;
    ensure!(
        ![CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE].contains(&name),
        "{name} frames the message, and cannot be changed"
    );
    Ok(name)
}

pub fn header(text: &str) -> Result<(HeaderName, HeaderValue)> {
    let Some((name, value)) = text.split_once([':', '=']) else { bail!("write it as 'X-Team: shop'") };
    Ok((header_name(name)?, value.trim().parse().ok().context("a header's value has no control characters")?))
}

/// Normalizes a path prefix to one leading slash and no trailing slash, so the root is the empty string.
pub fn path(text: &str) -> Result<String> {
    Exemption::tidy_path(text).map_err(anyhow::Error::msg)
}

pub fn exempt_path(text: &str) -> Result<String> {
    let path = path(text)?;
    ensure!(!path.is_empty(), "that would exempt everything: give a path such as /webhook");
    Ok(path)
}

pub fn lease_seconds(text: &str) -> Result<u32> {
    let from_duration = || text.parse::<Ttl>().ok()?.duration()?.as_secs().try_into().ok();
    let seconds = text.trim().parse().ok().or_else(from_duration);
    seconds
        .filter(|seconds| (Lease::MIN_SECONDS..=Lease::MAX_SECONDS).contains(seconds))
        .ok_or_else(|| anyhow!("give a time from 3s to 30d, such as 90s or 5m"))
}
