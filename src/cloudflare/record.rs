//! DNS records, and the requests about them that wait for a batch.

use serde::Deserialize;
use serde_json::{Value, json};

use super::TunnelId;
use crate::resource::Hostname;

#[derive(Clone, Debug, PartialEq, Deserialize)]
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
        self.proxied && self.kind == "CNAME" && tunnel.is_cname_target(&self.content)
    }

    /// Whether a proxied CNAME of the same name would be refused.
    pub fn blocks_cname(&self) -> bool {
        matches!(self.kind.as_str(), "A" | "AAAA" | "CNAME" | "NS")
    }
}

/// A proxied CNAME that leads to a tunnel.
#[derive(Clone, Debug, PartialEq)]
pub struct Cname {
    pub name: Hostname,
    pub tunnel: TunnelId,
    pub comment: String,
}

impl Cname {
    /// The record that writing this leaves. Only a listing tells its id.
    pub fn record(&self) -> Record {
        Record {
            id: String::new(),
            name: self.name.clone(),
            kind: "CNAME".into(),
            content: self.tunnel.cname_target(),
            proxied: true,
            comment: Some(self.comment.clone()),
        }
    }

    pub(super) fn body(&self) -> Value {
        let content = self.tunnel.cname_target();
        json!({"type": "CNAME", "name": self.name, "content": content, "proxied": true, "ttl": 1, "comment": self.comment})
    }
}

pub(super) enum Write {
    Create(Cname),
    Delete(String),
}
