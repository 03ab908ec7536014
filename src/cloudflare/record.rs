//! DNS records, and the requests about them that wait for a batch.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Result, TunnelId, batch::Batcher};
use crate::resource::Hostname;

#[derive(Clone, Debug, Deserialize)]
pub struct Record {
    pub id: String,
    pub name: Hostname,
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(default)]
    pub content: String,
    #[serde(default)]
    pub proxied: bool,
    pub comment: Option<String>,
}

impl Record {
    pub fn tunnel(&self) -> Option<TunnelId> {
        TunnelId::from_cname_target(&self.content).filter(|_| self.kind == "CNAME")
    }

    /// Whether this record sends visitors to that tunnel.
    pub fn serves(&self, tunnel: &TunnelId) -> bool {
        self.proxied && self.tunnel().as_ref() == Some(tunnel)
    }

    pub fn has_comment(&self, comment: &str) -> bool {
        self.comment.as_deref() == Some(comment)
    }

    /// Whether a proxied CNAME of the same name would be refused.
    pub fn blocks_cname(&self) -> bool {
        matches!(self.kind.as_str(), "A" | "AAAA" | "CNAME" | "NS")
    }
}

/// A proxied CNAME that leads to a tunnel.
#[derive(Clone, Debug)]
pub struct Cname {
    pub name: Hostname,
    pub tunnel: TunnelId,
    pub comment: String,
}

impl Cname {
    pub(super) fn body(&self) -> Value {
        let content = self.tunnel.cname_target();
        json!({"type": "CNAME", "name": self.name, "content": content, "proxied": true, "ttl": 1, "comment": self.comment})
    }
}

pub(super) enum Write {
    Create(Cname),
    Delete(String),
}

#[derive(Default)]
pub(super) struct Batches {
    pub reads: Batcher<String, Result<Vec<Record>>>,
    pub writes: Batcher<Write, Result<()>>,
}
