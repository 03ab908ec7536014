//! A caller who has a name.

use std::sync::Arc;

use k8s_openapi::api::authentication::v1::UserInfo;

use super::Fingerprint;
use crate::{api::login::Person, wire::Scope};

#[derive(Clone)]
pub enum User {
    /// RBAC says what they may do.
    Cluster(ClusterUser),
    /// Someone who has logged in, and has no rights in Kubernetes.
    Person(Person),
}

impl User {
    /// As in a Tunnel's `spec.owner`.
    pub fn name(&self) -> &str {
        match self {
            Self::Cluster(user) => user.name(),
            Self::Person(person) => &person.identity.username,
        }
    }

    pub fn scope(&self) -> Scope {
        Scope::User(self.name().into())
    }
}

#[derive(Clone)]
pub struct ClusterUser {
    pub token: Fingerprint,
    pub info: Arc<UserInfo>,
}

impl ClusterUser {
    pub fn name(&self) -> &str {
        self.info.username.as_deref().unwrap_or_default()
    }
}
