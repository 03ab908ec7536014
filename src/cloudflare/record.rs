//! A DNS record, and the writes to records that can be batched.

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
    /// Empty for a record that has not been written yet. The id is learned only from a listing.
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
    /// The other records at the same name, which are replaced together with this record.
    #[serde(skip)]
    pub others: Vec<Record>,
}

impl Record {
    pub fn to_tunnel(name: &Hostname, tunnel: &TunnelId, comment: &str) -> Self {
        Self::proxied(name, "CNAME", tunnel.cname_target(), comment)
    }

    /// A record that makes a name resolve but has no origin. `100::` is Cloudflare's own address for that purpose.
    pub fn placeholder(name: &Hostname, comment: &str) -> Self {
        Self::proxied(name, "AAAA", "100::".into(), comment)
    }

    fn proxied(name: &Hostname, kind: &str, content: String, comment: &str) -> Self {
        let (kind, comment) = (kind.into(), Some(comment.into()));
        Self::with_value(name, &ReplacedRecord { kind, content, proxied: true, ttl: AUTOMATIC_TTL, comment })
    }

    /// Rebuilds the records that the operator replaced when it took over a name. None if it replaced no record.
    pub fn restored(name: &Hostname, replaced: &[ReplacedRecord]) -> Option<Self> {
        Self::combine(replaced.iter().map(|old| Self::with_value(name, old)).collect())
    }

    fn with_value(name: &Hostname, old: &ReplacedRecord) -> Self {
        let ReplacedRecord { kind, content, proxied, ttl, comment } = old.clone();
        Self { id: String::new(), name: name.clone(), kind, content, proxied, ttl, comment, others: Vec::new() }
    }

    /// Combines the records at one name into one value. The record most likely to be someone else's comes first: a
    /// delegation, then a record with no comment. The rest go in `others`.
    pub fn combine(mut records: Vec<Self>) -> Option<Self> {
        records.sort_by_cached_key(|record| {
            (record.kind != "NS", record.comment.is_some(), record.kind.clone(), record.content.clone())
        });
        let mut records = records.into_iter();
        let first = records.next()?;
        Some(Self { others: records.collect(), ..first })
    }

    /// This record and the other records at its name.
    pub fn all(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.others)
    }

    /// What must be saved to restore this record later.
    pub fn value(&self) -> ReplacedRecord {
        let Self { kind, content, proxied, ttl, comment, .. } = self.clone();
        ReplacedRecord { kind, content, proxied, ttl: ttl.max(AUTOMATIC_TTL), comment }
    }

    /// The digest of the namespace that holds the hostname, from the record's comment.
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
    /// Deletes the record with this id.
    Delete(String),
}
