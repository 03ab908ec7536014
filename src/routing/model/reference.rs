//! A reference of the Gateway API: to a parent, a backend, a certificate or a policy's target.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Key;

pub const API_GROUP: &str = "gateway.networking.k8s.io";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Reference {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<Arc<str>>,
    #[serde(default)]
    pub name: Arc<str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub section_name: Option<Box<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
}

impl Reference {
    /// Whether the target is of this group and kind. A group or a kind that the reference omits counts as matching.
    pub fn is(&self, group: &str, kind: &str) -> bool {
        self.group.as_deref().is_none_or(|written| written == group)
            && self.kind.as_deref().is_none_or(|written| written == kind)
    }

    /// The target's namespace and name. The namespace defaults to that of `from`, the object that has the reference.
    pub fn key(&self, from: &Key) -> Key {
        Key { namespace: self.namespace.as_ref().unwrap_or(&from.namespace).clone(), name: self.name.clone() }
    }

    /// `Kind.group`, for messages. A part that is omitted or empty is left out.
    pub fn kind_name(&self) -> String {
        let parts = [&self.kind, &self.group].into_iter().flatten().filter(|part| !part.is_empty());
        parts.map(|part| &**part).collect::<Vec<&str>>().join(".")
    }
}
