//! The line between the Ingresses' translator and the Gateway that serves them. Each side sees only
//! the other's latest word.

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::watch;

use crate::{resource::Hostname, sidecar::Sites};

#[derive(Default)]
pub struct Guests {
    pub offers: watch::Sender<Offers>,
    /// None while there is no such Gateway.
    pub receptions: watch::Sender<Option<Receptions>>,
}

#[derive(Default)]
pub struct Offers {
    pub by_namespace: BTreeMap<String, Arc<Sites>>,
    /// Whether every namespace has been compiled. A part would look like deletions.
    pub is_whole: bool,
}

/// By namespace.
pub type Receptions = BTreeMap<Arc<str>, Vec<Reception>>;

/// What became of one site.
#[derive(Clone, Debug, PartialEq)]
pub struct Reception {
    pub route: Arc<str>,
    pub hostname: Option<Hostname>,
    /// What its record points at, once it is served.
    pub address: Option<String>,
    /// Whether the Gateway's pods serve.
    pub is_ready: bool,
    /// A reason and a message.
    pub problem: Option<(&'static str, String)>,
}
