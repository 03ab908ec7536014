//! Who may pass Cloudflare Access.
//!
//! Doc comments on this type are what `kubectl explain` shows.

use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use super::{Hostname, digest, route::HOSTNAME_RULE};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = (
    "(has(self.emails) && size(self.emails) > 0) || (has(self.emailDomains) && size(self.emailDomains) > 0) \
     || (has(self.serviceTokens) && size(self.serviceTokens) > 0)",
    "access would let no one in: list emails, emailDomains or serviceTokens",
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
    /// Paths that need no login, such as a webhook's. Not where the admin requires a login or gives one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 10))]
    pub exempt: Vec<Exemption>,
}

impl Access {
    /// Routers' tables hold it, so its form must not change.
    pub fn hash(&self) -> String {
        digest(&[&serde_json::json!(self).to_string()])
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
pub struct Exemption {
    /// This path and what is below it, such as /hooks/stripe.
    #[schemars(length(max = 128))]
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
