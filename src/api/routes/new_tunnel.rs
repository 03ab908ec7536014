//! The body of `POST /v1/tunnels`.

use std::collections::BTreeMap;

use serde::{Deserialize, de::IgnoredAny};
use utoipa::ToSchema;

use crate::{
    api::{
        auth::User,
        error::{Code, Error, Result},
    },
    resource::{Access, Exemption, LocalTarget, TunnelSpec},
};

/// rs-tunnel ignored every field that it did not know, and so do we, unless a word of its name begins with one of these.
const PROTECTIVE: &str = "access acl allow apikey auth basicauth block cert cidr cred deny email exempt expir firewall \
    group guard ip jwt key lease login mtls oauth oidc pass policy private protect public require restrict saml secret \
    secur signature spec sso token trust ttl verif visib whitelist";

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewTunnel {
    /// The port on your machine that cloudflared will forward to.
    #[schema(value_type = u16, minimum = 1, maximum = 65535)]
    port: f64,
    /// 1 to 32 lower-case letters, digits and inner hyphens. If absent or empty, one is generated.
    requested_slug: Option<String>,
    /// Puts a Cloudflare Access login in front.
    access: Option<Login>,
    /// Ends the tunnel after this long, such as `2h`.
    ttl: Option<String>,
    #[serde(flatten)]
    #[schema(ignore, value_type = Object)]
    others: BTreeMap<String, IgnoredAny>,
}

/// Who may pass. It needs at least one address, domain or token.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Login {
    #[serde(default)]
    emails: Vec<String>,
    #[serde(default)]
    email_domains: Vec<String>,
    /// The ids of Access service tokens.
    #[serde(default)]
    service_tokens: Vec<String>,
    #[serde(default)]
    exempt: Vec<ExemptPath>,
}

/// A path that needs no login, with all below it.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ExemptPath {
    path: String,
}

impl NewTunnel {
    pub fn into_spec(self, owner: &User, class: &str) -> Result<TunnelSpec> {
        if self.port.fract() != 0.0 || !(1.0..=65535.0).contains(&self.port) {
            return Err(Code::InvalidPort.because("a port is a whole number from 1 to 65535"));
        }
        if let Some(name) = self.others.keys().find(|name| may_protect(name)) {
            return Err(Error::invalid(
                name,
                "this field is not known, and may be meant to protect: use access or ttl",
            ));
        }
        let slug = self.requested_slug.filter(|slug| !slug.trim().is_empty()).map(|slug| slug.parse()).transpose();
        let rule = "a slug is 1 to 32 lower-case letters, digits and inner hyphens, such as my-app";
        let ttl = self.ttl.map(|ttl| ttl.parse()).transpose();
        Ok(TunnelSpec {
            slug: slug.map_err(|_| Code::InvalidSlug.because(rule))?,
            local: Some(LocalTarget { port: self.port as u16, ..LocalTarget::default() }),
            access: self.access.map(Access::from),
            ttl: ttl.map_err(|_| Error::invalid("ttl", "expected a time such as 2h or 1h30m"))?,
            owner: Some(owner.name().into()),
            class_name: class.into(),
            ..TunnelSpec::default()
        })
    }
}

impl From<Login> for Access {
    fn from(Login { emails, email_domains, service_tokens, exempt }: Login) -> Self {
        let exempt = exempt.into_iter().map(|ExemptPath { path }| Exemption { path, hostname: None }).collect();
        Self { emails, email_domains, service_tokens, exempt, shared: false }
    }
}

fn may_protect(name: &str) -> bool {
    let begins_a_word = |at: usize| {
        let before = name[..at].chars().next_back();
        before.is_none_or(|it| !it.is_alphabetic())
            || name[at..].starts_with(char::is_uppercase) && before.is_some_and(char::is_lowercase)
    };
    let is_protective =
        |at: usize, word: &str| name.get(at..at + word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word));
    let mut starts = name.char_indices().map(|(at, _)| at).filter(|&at| begins_a_word(at));
    starts.any(|at| PROTECTIVE.split_whitespace().any(|word| is_protective(at, word)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_judged_by_its_words() {
        for name in ["Access", "basic_auth", "basicAuth", "trustedIPs", "ipRanges", "SSO", "apiKey", "x-credentials"] {
            assert!(may_protect(name), "{name}");
        }
        for name in ["inspect", "release", "description", "clientVersion", "é", ""] {
            assert!(!may_protect(name), "{name}");
        }
    }
}
