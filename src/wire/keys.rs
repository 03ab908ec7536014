//! The scope and location of the keys that let a user with any kind of kubeconfig read tunnels' history.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A set of tunnels that are read together. Each tunnel is in exactly one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
pub enum Scope {
    /// The tunnels that this Kubernetes user owns, in any namespace.
    User(String),
    /// The tunnels in this namespace that have no owner.
    Namespace(String),
}

impl Scope {
    pub fn of(owner: Option<&str>, namespace: &str) -> Self {
        match owner {
            Some(owner) => Self::User(owner.into()),
            None => Self::Namespace(namespace.into()),
        }
    }

    pub fn covers(&self, owner: Option<&str>, namespace: &str) -> bool {
        match self {
            Self::User(user) => owner == Some(user),
            Self::Namespace(name) => owner.is_none() && namespace == name,
        }
    }
}

/// This text is stored in the database, so its format must never change.
impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(user) => write!(f, "user:{user}"),
            Self::Namespace(name) => write!(f, "namespace:{name}"),
        }
    }
}

/// The Secret whose entry `key` holds the key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
pub struct KeyLocation {
    pub namespace: String,
    pub name: String,
}

impl KeyLocation {
    pub const ENTRY: &str = "key";
}
