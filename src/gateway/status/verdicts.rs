//! What one Gateway's turn found, for each object that has a status.

use std::collections::BTreeMap;

use super::condition::Condition;
use crate::{gateway::guests::Receptions, sidecar::Key};

#[derive(Debug, Default, PartialEq)]
pub struct Verdicts {
    pub gateway: GatewayVerdict,
    /// For each of a route's parents that is this Gateway, by the parent's index.
    pub routes: BTreeMap<Key, Vec<(usize, Verdict)>>,
    pub policies: BTreeMap<Key, Verdict>,
    pub guests: Receptions,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    /// Of the object that was judged.
    pub generation: i64,
    pub conditions: Vec<Condition>,
}

#[derive(Debug, Default, PartialEq)]
pub struct GatewayVerdict {
    pub verdict: Verdict,
    /// The type and the value of each.
    pub addresses: Vec<(&'static str, String)>,
    pub listeners: Vec<ListenerVerdict>,
}

#[derive(Debug, PartialEq)]
pub struct ListenerVerdict {
    pub name: String,
    pub takes_routes: bool,
    pub attached_routes: usize,
    pub conditions: Vec<Condition>,
}
