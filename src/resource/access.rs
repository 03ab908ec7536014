//! Who may pass Cloudflare Access.
//!
//! Doc comments on these types are what `kubectl explain` shows.

use std::collections::{BTreeMap, BTreeSet};

use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use super::{Hostname, digest, route::HOSTNAME_RULE};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = (
    "(has(self.emails) && size(self.emails) > 0) || (has(self.emailDomains) && size(self.emailDomains) > 0) \
     || (has(self.serviceTokens) && size(self.serviceTokens) > 0) || (has(self.groups) && size(self.groups) > 0) \
     || (has(self.identityProviderGroups) && size(self.identityProviderGroups) > 0)",
     "access would let no one in: list emails, emailDomains, groups, identityProviderGroups or serviceTokens",
))]
pub struct Access {
    /// People who may log in, such as dev@example.com.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 254)))]
    #[x_kube(validation = (
        r"self.all(email, email.matches('^[^@\\s]+@[A-Za-z0-9-]+([.][A-Za-z0-9-]+)+$'))",
        "each entry is one address, such as dev@example.com; for a whole domain, use emailDomains",
    ))]
    pub emails: Vec<String>,
    /// Domains whose addresses may all log in, such as example.com.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 254)))]
    #[x_kube(validation = (
        "self.all(domain, domain.matches('^@?[A-Za-z0-9-]+([.][A-Za-z0-9-]+)+$'))",
        "each entry is one domain, such as example.com; for a person, use emails",
    ))]
    pub email_domains: Vec<String>,
    /// Access groups whose members may log in, each by its name or its id.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 50), inner(length(min = 1, max = 256)))]
    pub groups: Vec<String>,
    /// Groups at an identity provider, each as PROVIDER/GROUP, such as Okta/Engineering.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 50), inner(length(max = 256)))]
    #[x_kube(validation = (
    "self.all(group, group.matches('^[^/]+/.+$'))",
    "each entry is a provider's name or id, a slash and a group, such as Okta/Engineering",
    ))]
    pub identity_provider_groups: Vec<String>,
    /// The ids of Access service tokens that may pass, for machines.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 50), inner(length(max = 128)))]
    #[x_kube(validation = (
        "self.all(id, id.matches('^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$'))",
        "each entry is a service token's id, a UUID; never its client id or secret",
    ))]
    pub service_tokens: Vec<String>,
    /// Gives the hostnames one Access application, so that one login serves them all and a page on
    /// one can call another.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
    /// Paths that need no login, such as a webhook's. Where the admin requires a login or gives one, only if the admin
    /// allows that.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 10))]
    pub exempt: Vec<Exemption>,
}

impl Access {
    /// The fields that say who may pass.
    pub const KEYS: [&str; 5] = ["emails", "emailDomains", "groups", "identityProviderGroups", "serviceTokens"];

    pub fn names_anyone(&self) -> bool {
        self.guests().next().is_some()
    }

    /// Who may pass, in words.
    pub fn guests(&self) -> impl Iterator<Item = String> {
        let domains = self.email_domains.iter().map(|domain| format!("anyone @{}", domain.trim_start_matches('@')));
        let groups = self.groups.iter().chain(&self.identity_provider_groups).map(|group| format!("group {group}"));
        let tokens = self.service_tokens.iter().map(|id| format!("service token {id}"));
        self.emails.iter().cloned().chain(domains).chain(groups).chain(tokens)
    }

    /// Only who may pass, in one spelling and one order.
    pub fn normalized(&self) -> Self {
        let tidy = |list: &[String], spell: fn(&str) -> String| -> Vec<String> {
            list.iter().map(|entry| spell(entry.trim())).collect::<BTreeSet<String>>().into_iter().collect()
        };
        let address = |entry: &str| entry.trim_start_matches('@').to_lowercase();
        Self {
            emails: tidy(&self.emails, address),
            email_domains: tidy(&self.email_domains, address),
            groups: tidy(&self.groups, str::to_lowercase),
            // A provider may tell two groups apart by their case.
            identity_provider_groups: tidy(&self.identity_provider_groups, str::to_owned),
            service_tokens: tidy(&self.service_tokens, address),
            ..Self::default()
        }
    }

    /// Whether everyone who passes this login would surely pass `wider` too.
    pub fn is_within(&self, wider: &Self) -> bool {
        let (own, wider) = (self.normalized(), wider.normalized());
        let is_subset = |own: &[String], wider: &[String]| own.iter().all(|entry| wider.contains(entry));
        let has_domain = |email: &str| {
            email.rsplit_once('@').is_some_and(|(_, domain)| wider.email_domains.iter().any(|it| it == domain))
        };
        own.emails.iter().all(|email| wider.emails.contains(email) || has_domain(email))
            && is_subset(&own.email_domains, &wider.email_domains)
            && is_subset(&own.groups, &wider.groups)
            && is_subset(&own.identity_provider_groups, &wider.identity_provider_groups)
            && is_subset(&own.service_tokens, &wider.service_tokens)
    }

    /// Routers' tables hold it, so its form must not change.
    pub fn hash(&self) -> String {
        digest(&[&serde_json::json!(self).to_string()])
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
pub struct Exemption {
    /// This path and what is below it, such as /hooks/stripe.
    #[schemars(length(max = Exemption::MAX_PATH_BYTES))]
    #[x_kube(validation = (
        "self.matches('^(/[.]?[A-Za-z0-9_~-][A-Za-z0-9._~-]*)+/?$')",
        "give a path below the root in letters, digits and . _ ~ -, such as /webhook; it covers what is below it, so it needs no *",
    ))]
    pub path: String,
    /// One of the Tunnel's hostnames. Default: each of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = HOSTNAME_RULE)]
    pub hostname: Option<Hostname>,
}

impl Exemption {
    pub const MAX_PATH_BYTES: usize = 128;
    pub const MAX_PER_LOGIN: usize = 10;

    /// Whether a part of a path means the same to Access, to a regular expression and to every backend.
    pub fn is_plain_segment(segment: &str) -> bool {
        let name = segment.strip_prefix('.').unwrap_or(segment);
        !name.is_empty()
            && !name.starts_with('.')
            && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"._~-".contains(&it))
    }

    /// A path as someone has typed it, with one slash before it and none after. Empty for the root.
    pub fn tidy_path(text: &str) -> Result<String, &'static str> {
        match text.trim().trim_end_matches('*').trim_matches('/') {
            "" => Ok(String::new()),
            inner if inner.len() < Self::MAX_PATH_BYTES && inner.split('/').all(Self::is_plain_segment) => {
                Ok(format!("/{inner}"))
            }
            _ => Err("give a path in letters, digits and . _ ~ -, such as /api; it takes all that is below it"),
        }
    }
}

/// A path on which its hostname's own login does not decide.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, KubeSchema)]
pub struct PathLogin {
    /// This path and what is below it.
    pub path: String,
    /// The aud claim of the tokens that pass there too. Absent: the path needs no token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audience: Option<String>,
}

impl PathLogin {
    pub fn exempt(path: &str) -> Self {
        Self { path: path.into(), audience: None }
    }
}

/// The admin's rule for logins in one domain. With neither login, hostnames there may be public.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub struct DomainLogin {
    /// The login of a hostname that has none of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    // The API server allows the rules of spec.access only once.
    #[schemars(with = "Option<BTreeMap<String, Vec<String>>>")]
    pub default: Option<Access>,
    /// The same, and a hostname's own login may only narrow it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<BTreeMap<String, Vec<String>>>")]
    pub required: Option<Access>,
    /// Whether paths may be exempt from a login.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_exempt: bool,
}

impl DomainLogin {
    /// The login of a hostname that has none of its own.
    pub fn access(&self) -> Option<&Access> {
        self.required.as_ref().or(self.default.as_ref())
    }
}
