//! One install of the operator: its id, the marks made from that id, and the report that the install publishes.
//!
//! A mark is a name or a comment on a Cloudflare resource. It is the only proof that this install made the resource.

use std::{fmt, str::FromStr};

use kube::ResourceExt;
use serde::{Deserialize, Serialize};

use super::{Hostname, Slug, Tunnel, Uid, digest, label, names::is_label};

const WILDCARD_MARK: &str = "wildcard";
const HOLDER_SEPARATOR: &str = " for ";
/// The length of a UUID with hyphens.
const UID_LENGTH: usize = 36;

/// Tells this install's Cloudflare resources from everyone else's.
///
/// The marks are stored in users' accounts: their format must never change.
#[derive(Clone, Debug, PartialEq)]
pub struct InstallId(String);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not an install id: use 1 to 40 letters, digits and inner hyphens")]
pub struct InvalidInstallId(String);

impl InstallId {
    const SLUG_ATTEMPTS: u8 = 10;

    pub fn derive(class: &str, cluster_uid: &str) -> Self {
        Self(digest(&[class, cluster_uid]))
    }

    pub fn tunnel_prefix(&self) -> String {
        format!("k8s-{self}-")
    }

    /// The name of the Cloudflare tunnel made for the Tunnel with this UID.
    pub fn tunnel_name(&self, uid: &Uid) -> String {
        format!("{}{uid}", self.tunnel_prefix())
    }

    /// The UID of the Tunnel that a Cloudflare tunnel was made for, if this install made that tunnel.
    pub fn uid_in(&self, tunnel_name: &str) -> Option<Uid> {
        // The prefix alone would let install `a` take the tunnels of install `a-b`.
        let rest = tunnel_name.strip_prefix(&self.tunnel_prefix())?;
        (rest.len() == UID_LENGTH && uuid::Uuid::try_parse(rest).is_ok()).then(|| Uid::from(rest))
    }

    pub fn comment_prefix(&self) -> String {
        format!("tunnel-operator:{self}:")
    }

    /// The comment on a Tunnel's DNS records. It has no UID, so it still matches after a restore from backup.
    pub fn record_comment(&self, tunnel: &Tunnel) -> String {
        self.comment_for(tunnel.namespace_name(), &tunnel.name_any())
    }

    pub fn comment_for(&self, namespace: &str, name: &str) -> String {
        format!("{}{}", self.comment_prefix(), digest(&[namespace, name]))
    }

    /// The comment on a Gateway's record, if several namespaces ask for the hostname. It names the one that holds it.
    pub fn comment_with_holder(mark: &str, namespace: &str) -> String {
        [mark, HOLDER_SEPARATOR, &digest(&[namespace])].concat()
    }

    /// Splits a comment into its mark and the digest of the holder's namespace, if it names one.
    pub fn split_comment(comment: &str) -> (&str, Option<&str>) {
        match comment.split_once(HOLDER_SEPARATOR) {
            Some((mark, holder)) => (mark, Some(holder)),
            None => (comment, None),
        }
    }

    /// The comment on the record of the `standingWildcard` setting, which belongs to no Tunnel.
    pub fn wildcard_comment(&self) -> String {
        format!("{}{WILDCARD_MARK}", self.comment_prefix())
    }

    pub fn is_any_wildcard_comment(text: &str) -> bool {
        Self::is_any_comment(text) && text.ends_with(WILDCARD_MARK)
    }

    /// Whether any install of the operator wrote this text on a DNS record or an Access application.
    pub fn is_any_comment(text: &str) -> bool {
        text.starts_with("tunnel-operator:")
    }

    /// The install that made a Cloudflare tunnel, and the Tunnel that it was made for.
    pub fn read_tunnel_name(name: &str) -> Option<(Self, Uid)> {
        let rest = name.strip_prefix("k8s-")?;
        let id_length = rest.len().checked_sub("-".len() + UID_LENGTH)?;
        let install: Self = rest.get(..id_length)?.parse().ok()?;
        install.uid_in(name).map(|uid| (install, uid))
    }

    /// The candidates for a Tunnel's default hostname, best first: the one in its spec, or else generated ones.
    pub fn default_hostnames(&self, tunnel: &Tunnel, base: &Hostname) -> Vec<Hostname> {
        match (&tunnel.spec.hostname, &tunnel.spec.slug) {
            (Some(hostname), _) => vec![hostname.clone()],
            (None, Some(slug)) => vec![slug.under(base)],
            (None, None) => self.generated_slugs(tunnel).iter().map(|slug| slug.under(base)).collect(),
        }
    }

    /// Whether a hostname's slug was generated, by the operator or by `kubectl tunnel up`, and not chosen by a user.
    pub fn is_generated(&self, tunnel: &Tunnel, name: &Hostname) -> bool {
        let is_first_label = |slug: &Slug| slug.as_str() == name.first_label();
        if let Some(seed) = tunnel.labels().get(label::SLUG_SEED) {
            let extra_hostnames = tunnel.spec.local.as_ref().map_or(0, |local| local.more.len());
            if (0..=extra_hostnames).any(|index| is_first_label(&Slug::from_seed(seed, index))) {
                return true;
            }
        }
        self.generated_slugs(tunnel).iter().any(is_first_label)
    }

    fn generated_slugs(&self, tunnel: &Tunnel) -> Vec<Slug> {
        let slug = |attempt: u8| {
            let parts = ["slug", &self.0, tunnel.namespace_name(), &tunnel.name_any(), &attempt.to_string()];
            Slug::from_number(digest::number(&parts))
        };
        (0..Self::SLUG_ATTEMPTS).map(slug).collect()
    }
}

impl FromStr for InstallId {
    type Err = InvalidInstallId;

    fn from_str(text: &str) -> Result<Self, InvalidInstallId> {
        // Cloudflare's filters ignore case, so two ids must differ by more than that.
        let id = text.trim().to_ascii_lowercase();
        if id.len() <= 40 && is_label(&id) { Ok(Self(id)) } else { Err(InvalidInstallId(text.into())) }
    }
}

impl fmt::Display for InstallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// What the leader publishes for `kubectl tunnel doctor`, as JSON in a ConfigMap that every user
/// may read. The chart adds `namespace`, `service` and `port` beside it, which locate the HTTP API.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct InstallReport {
    pub version: String,
    pub base_domain: Hostname,
    /// The zone that holds the base domain, once it is known.
    pub zone: Option<Hostname>,
    pub max_active_tunnels: usize,
    /// Why Cloudflare's API cannot be used. Absent while the API works.
    pub cloudflare_error: Option<String>,
    /// What a change of the settings would take down, and how to confirm it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held_back: Option<String>,
    /// Why Cloudflare serves nothing under one of the domains, and what to do about it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone_error: Option<String>,
    /// Whether the account has a login method for outsiders. Absent while Access cannot be used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub admits_guests: Option<bool>,
    /// Whether the API token may purge the cache. Absent while that is not known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub may_purge: Option<bool>,
    /// The Cloudflare resources that belong to no Tunnel and would outlast an uninstall, each with how to remove it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub leftovers: Vec<String>,
    /// The operator's flags that decide what becomes of an Ingress or a route.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub routing_flags: Vec<String>,
}

impl InstallReport {
    pub const NAMESPACE: &str = "kube-public";
    pub const KEY: &str = "report";

    pub fn config_map_name(class: &str) -> String {
        format!("tunnel-operator-{class}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UID: &str = "0b0e7c1e-6f5d-4c0a-9a52-3d1f0a8e2b77";

    #[test]
    fn stored_marks_keep_their_format() {
        let install = InstallId::derive("default", UID);
        let tunnel = Tunnel::fixture("shop", "web", serde_json::json!({}));
        assert_eq!(install.tunnel_name(&UID.into()), format!("k8s-b4d08962149ea278-{UID}"));
        assert_eq!(install.record_comment(&tunnel), "tunnel-operator:b4d08962149ea278:4f4c53c33bb6e287");
        assert_eq!(install.generated_slugs(&tunnel)[0].as_str(), "dq0lmfdv");
        assert_eq!(install.wildcard_comment(), "tunnel-operator:b4d08962149ea278:wildcard");
    }

    #[test]
    fn an_install_does_not_take_the_tunnels_of_a_longer_id() {
        let (short, long): (InstallId, InstallId) = ("a".parse().unwrap(), "a-b".parse().unwrap());
        let name = long.tunnel_name(&UID.into());
        assert_eq!(long.uid_in(&name), Some(UID.into()));
        assert_eq!(short.uid_in(&name), None);
        assert_eq!(InstallId::read_tunnel_name(&name), Some((long, UID.into())));
        assert_eq!(InstallId::read_tunnel_name("k8s-production"), None);
    }

    #[test]
    fn the_longest_comment_fits_a_free_zone() {
        let install: InstallId = "a".repeat(40).parse().unwrap();
        assert!(InstallId::comment_with_holder(&install.comment_for("shop", "web"), "team").len() <= 100);
    }
}
