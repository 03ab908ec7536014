//! DNS records, and the requests about them that wait for a batch.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    TunnelId,
    lenient::{dns_name, or_default},
};
use crate::resource::{Hostname, InstallId, ReplacedRecord};

const AUTOMATIC_TTL: u32 = 1;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Record {
    /// Empty for one that is yet to be written. Only a listing tells it.
    pub id: String,
    #[serde(deserialize_with = "dns_name")]
    pub name: Hostname,
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(default, deserialize_with = "or_default")]
    pub content: String,
    #[serde(default, deserialize_with = "or_default")]
    pub proxied: bool,
    #[serde(default, deserialize_with = "or_default")]
    pub ttl: u32,
    pub comment: Option<String>,
    /// The rest of those at its name, which are replaced with it.
    #[serde(skip)]
    pub others: Vec<Record>,
}

impl Record {
    pub fn to_tunnel(name: &Hostname, tunnel: &TunnelId, comment: &str) -> Self {
        Self::proxied(name, "CNAME", tunnel.cname_target(), comment)
    }

    /// One that makes a name resolve and leads nowhere. The address is Cloudflare's own choice for that.
    pub fn placeholder(name: &Hostname, comment: &str) -> Self {
        Self::proxied(name, "AAAA", "100::".into(), comment)
    }

    fn proxied(name: &Hostname, kind: &str, content: String, comment: &str) -> Self {
        let (kind, comment) = (kind.into(), Some(comment.into()));
        Self::with_value(name, &ReplacedRecord { kind, content, proxied: true, ttl: AUTOMATIC_TTL, comment })
    }

    /// The records that a hand-over replaced at a name, as one. None if it replaced none.
    pub fn restored(name: &Hostname, replaced: &[ReplacedRecord]) -> Option<Self> {
        Self::gather(replaced.iter().map(|old| Self::with_value(name, old)).collect())
    }

    fn with_value(name: &Hostname, old: &ReplacedRecord) -> Self {
        let ReplacedRecord { kind, content, proxied, ttl, comment } = old.clone();
        Self { id: String::new(), name: name.clone(), kind, content, proxied, ttl, comment, others: Vec::new() }
    }

    /// Makes one of several records at a name. The one that is most surely someone else's stands for them.
    pub fn gather(mut all: Vec<Self>) -> Option<Self> {
        all.sort_by_cached_key(|it| (it.kind != "NS", it.comment.is_some(), it.kind.clone(), it.content.clone()));
        let mut all = all.into_iter();
        all.next().map(|first| Self { others: all.collect(), ..first })
    }

    /// Itself, and the others at its name.
    pub fn all(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.others)
    }

    pub fn value(&self) -> ReplacedRecord {
        let Self { kind, content, proxied, ttl, comment, .. } = self.clone();
        ReplacedRecord { kind, content, proxied, ttl: ttl.max(AUTOMATIC_TTL), comment }
    }

    /// The digest of the namespace that its comment names.
    pub fn holder(&self) -> Option<&str> {
        InstallId::split_comment(self.comment.as_deref()?).1
    }

    pub fn tunnel(&self) -> Option<TunnelId> {
        TunnelId::from_cname_target(&self.content).filter(|_| self.kind == "CNAME")
    }

    /// Whether this record sends visitors to that tunnel.
    pub fn serves(&self, tunnel: &TunnelId) -> bool {
        self.proxied && self.kind == "CNAME" && tunnel.is_cname_target(&self.content)
    }

    /// Whether a proxied CNAME of the same name would be refused.
    pub fn blocks_cname(&self) -> bool {
        matches!(self.kind.as_str(), "A" | "AAAA" | "CNAME") || self.is_delegation()
    }

    pub fn is_delegation(&self) -> bool {
        self.kind == "NS"
    }

    pub(super) fn body(&self) -> Value {
        let Self { kind, name, content, proxied, ttl, comment, .. } = self;
        json!({"type": kind, "name": name, "content": content, "proxied": proxied, "ttl": ttl, "comment": comment})
    }
}

pub(super) enum Write {
    Create(Record),
    Delete(String),
}
