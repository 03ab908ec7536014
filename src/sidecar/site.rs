//! Ingresses as they are compiled, before it matters whose router serves them.

use std::{collections::BTreeMap, sync::Arc};

use super::Login;
use crate::{resource::Hostname, table::Route};

/// Those of one namespace.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sites {
    /// Oldest first.
    pub all: Vec<Arc<Site>>,
    /// As in a table.
    pub authorities: BTreeMap<String, Arc<str>>,
}

/// What one Ingress has at one hostname.
#[derive(Debug, PartialEq)]
pub struct Site {
    pub created_at: i64,
    /// None for all those of its namespace.
    pub hostname: Option<Hostname>,
    pub login: Option<Login>,
    /// Whether it only keeps others from serving its paths. Then it needs no record.
    pub is_withheld: bool,
    /// With no attachments.
    pub route: Route,
}

impl Site {
    /// Before an Ingress's name, in that of its routes. No HTTPRoute's has a slash.
    pub const PREFIX: &str = "ingress/";
}
