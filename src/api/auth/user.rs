//! A caller who has a name.

use super::reviews::ClusterUser;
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
