//! Slugs and hostnames as validated types, and how hostnames relate to domains and wildcards.

use std::{fmt, str::FromStr, sync::Arc};

use rand::RngExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::digest;

/// The first label of a hostname under the base domain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 32, "x-kubernetes-validations" = [{
    "rule": "self.matches('^[a-z0-9]([a-z0-9-]{0,30}[a-z0-9])?$')",
    "message": "a slug is 1 to 32 lower-case letters, digits and inner hyphens, such as my-app; for a name with dots, use hostname",
}]))]
pub struct Slug(String);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a slug: use 1 to 32 lower-case letters, digits and inner hyphens, such as my-app")]
pub struct InvalidSlug(String);

impl Slug {
    /// Eight letters and digits that no one can predict.
    pub fn random() -> Self {
        Self::from_number(rand::rng().random())
    }

    /// The slug at `index` in the fixed sequence that a seed generates.
    pub fn from_seed(seed: &str, index: usize) -> Self {
        Self::from_number(match index {
            0 => digest::number(&["seed", seed]),
            _ => digest::number(&["seed", seed, &index.to_string()]),
        })
    }

    /// The number's lowest eight digits in base 36, least significant first.
    pub(super) fn from_number(mut number: u128) -> Self {
        let mut next_digit = || {
            let digit = (number % 36) as u32;
            number /= 36;
            char::from_digit(digit, 36)
        };
        Self(std::iter::from_fn(&mut next_digit).take(8).collect())
    }

    pub fn under(&self, domain: &Hostname) -> Hostname {
        Hostname(format!("{self}.{domain}").into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Slug {
    type Err = InvalidSlug;

    fn from_str(text: &str) -> Result<Self, InvalidSlug> {
        let text = text.trim();
        if text.len() <= 32 && is_label(text) { Ok(Self(text.into())) } else { Err(InvalidSlug(text.into())) }
    }
}

impl fmt::Display for Slug {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A lower-case DNS name with no final dot. It may start with `*.`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 253))]
pub struct Hostname(Arc<str>);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a domain name such as example.com (write an international name in its xn-- form)")]
pub struct InvalidHostname(String);

impl Hostname {
    /// Parses a domain. A domain includes the names below it anyway, so a leading `*.` is dropped.
    pub fn parse_domain(text: &str) -> Result<Self, InvalidHostname> {
        text.trim().trim_start_matches("*.").parse()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_wildcard(&self) -> bool {
        self.0.starts_with("*.")
    }

    /// The name without its first label, if that leaves at least two.
    pub fn parent(&self) -> Option<Self> {
        let (_, rest) = self.0.split_once('.')?;
        rest.contains('.').then(|| Self(rest.into()))
    }

    /// The name itself, and then each parent.
    pub fn self_and_parents(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), Self::parent)
    }

    /// `*.example.com` for `example.com`.
    pub fn wildcard_below(&self) -> Self {
        Self(["*.", &self.0].concat().into())
    }

    /// Each wildcard that covers this name, the narrowest first.
    pub fn wildcards_above(&self) -> impl Iterator<Item = Self> {
        self.self_and_parents().skip(1).map(|parent| parent.wildcard_below())
    }

    /// The wildcard one label up: `*.example.com` for `a.example.com`.
    pub fn wildcard(&self) -> Option<Self> {
        self.parent().filter(|_| !self.is_wildcard()).map(|parent| parent.wildcard_below())
    }

    /// Whether this is `other`, or a wildcard that answers for it at any depth.
    pub fn covers(&self, other: &Self) -> bool {
        self == other || self.0.strip_prefix('*').is_some_and(|rest| other.0.ends_with(rest))
    }

    /// The narrowest of `wildcards` that covers this name, other than the name itself.
    pub fn narrowest_of<'a>(&self, wildcards: impl IntoIterator<Item = &'a Self>) -> Option<&'a Self> {
        let covering = wildcards.into_iter().filter(|wildcard| *wildcard != self && wildcard.covers(self));
        covering.max_by_key(|wildcard| wildcard.0.len())
    }

    /// Wraps a name from Cloudflare without validation. It may be a name that no Tunnel could ask for.
    pub fn verbatim(text: &str) -> Self {
        Self(text.into())
    }

    /// Whether the name includes a path. Only the address of an Access application can.
    pub fn has_path(&self) -> bool {
        self.0.contains('/')
    }

    /// Splits an Access application's address into its hostname and its path, which may be empty.
    pub fn split_path(&self) -> (Self, &str) {
        let (host, path) = self.0.split_at(self.0.find('/').unwrap_or(self.0.len()));
        (Self(host.into()), path)
    }

    pub fn first_label(&self) -> &str {
        self.0.split('.').next().unwrap_or_default()
    }

    /// How many labels this name adds to `domain`: none if it is not `domain` or below it.
    pub fn depth_below(&self, domain: &Self) -> Option<usize> {
        let prefix = self.0.strip_suffix(domain.as_str())?;
        (prefix.is_empty() || prefix.ends_with('.')).then(|| prefix.matches('.').count())
    }

    pub fn is_within(&self, domain: &Self) -> bool {
        self.depth_below(domain).is_some()
    }
}

/// Reads a name as people paste it: in any case, with a final dot, or as a bare URL.
impl FromStr for Hostname {
    type Err = InvalidHostname;

    fn from_str(text: &str) -> Result<Self, InvalidHostname> {
        let lower = text.trim().to_ascii_lowercase();
        let name = lower.trim_start_matches("https://").trim_start_matches("http://");
        let name = name.trim_end_matches('/').trim_matches('.');
        let labels = name.strip_prefix("*.").unwrap_or(name);
        if name.len() <= 253 && labels.contains('.') && labels.split('.').all(is_label) {
            Ok(Self(name.into()))
        } else {
            Err(InvalidHostname(text.into()))
        }
    }
}

impl fmt::Display for Hostname {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Whether `text` is one lower-case DNS label.
pub fn is_label(text: &str) -> bool {
    (1..=63).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        && !text.starts_with('-')
        && !text.ends_with('-')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(text: &str) -> Hostname {
        text.parse().unwrap()
    }

    #[test]
    fn a_slug_is_one_short_lower_case_label() {
        for good in ["a", "my-app", "0", &"a".repeat(32)] {
            assert_eq!(good.parse::<Slug>().unwrap().as_str(), good);
        }
        for bad in ["", "My-App", "-a", "a-", "a.b", "a_b", "é", &"a".repeat(33)] {
            assert!(bad.parse::<Slug>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_random_slug_is_valid() {
        let slug = Slug::random();
        assert_eq!(slug.as_str().len(), 8);
        assert_eq!(slug.as_str().parse::<Slug>().unwrap(), slug);
    }

    #[test]
    fn a_pasted_name_means_the_clean_one() {
        for typed in ["Example.COM", " example.com.\n", "https://example.com/", ".example.com"] {
            assert_eq!(host(typed).as_str(), "example.com");
        }
        for bad in ["localhost", "a..com", "example.com/app", "example.com:443", "a.*.com", "bücher.de"] {
            assert!(bad.parse::<Hostname>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn depth_counts_whole_labels() {
        let domain = host("example.com");
        assert_eq!(domain.depth_below(&domain), Some(0));
        assert_eq!(host("*.example.com").depth_below(&domain), Some(1));
        assert_eq!(host("a.b.example.com").depth_below(&domain), Some(2));
        assert_eq!(host("notexample.com").depth_below(&domain), None);
    }
}
