//! The body of `POST /v1/tunnels`, and its conversion to a Tunnel's spec.

use serde::Deserialize;
use utoipa::ToSchema;

use crate::{
    api::{
        auth::User,
        error::{Code, Error, Result},
    },
    resource::{Access, Exemption, LocalTarget, TunnelSpec},
};

// Unknown fields are rejected, because a misspelt `access` would otherwise leave the tunnel open to everyone.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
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
}

/// Who may pass. It needs at least one address, domain, group or token.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Login {
    #[serde(default)]
    emails: Vec<String>,
    #[serde(default)]
    email_domains: Vec<String>,
    /// The names or ids of Access groups.
    #[serde(default)]
    groups: Vec<String>,
    /// Each as `PROVIDER/GROUP`.
    #[serde(default)]
    identity_provider_groups: Vec<String>,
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
        let slug = self.requested_slug.filter(|slug| !slug.trim().is_empty()).map(|slug| slug.parse()).transpose();
        let slug_rule = "a slug is 1 to 32 lower-case letters, digits and inner hyphens, such as my-app";
        let ttl = self.ttl.map(|ttl| ttl.parse()).transpose();
        Ok(TunnelSpec {
            slug: slug.map_err(|_| Code::InvalidSlug.because(slug_rule))?,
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
    fn from(Login { emails, email_domains, groups, identity_provider_groups, service_tokens, exempt }: Login) -> Self {
        let exempt = exempt.into_iter().map(|ExemptPath { path }| Exemption { path, hostname: None }).collect();
        Self { emails, email_domains, groups, identity_provider_groups, service_tokens, exempt, shared: false }
    }
}
