//! What goes into the engine and what comes out.

use std::sync::Arc;

use crate::{
    cloudflare::Priority,
    controller::{messages::FromTranslator, step::Step, time::Moment},
    resource::{Hostname, Tunnel, Uid},
};

/// What the watches bring.
#[derive(Clone, Debug)]
pub enum Event {
    /// A Tunnel of any class, as it is now.
    Tunnel(Arc<Tunnel>),
    TunnelGone(Uid),
    Translator(Uid, FromTranslator),
    /// An object has changed that the Tunnel with this namespace and name owns.
    Child(String, String),
    /// A watch of those objects was lost for a while.
    Gap,
    TokenReplaced,
}

/// A step to carry out. It goes back to the engine with the result.
#[derive(Clone, Debug)]
pub struct Task {
    pub step: Step,
    /// None for a step that serves every Tunnel, or the sweep.
    pub tunnel: Option<Arc<Tunnel>>,
    pub priority: Priority,
    /// When its Tunnel last changed. Older changes are served first.
    pub rank: Moment,
    pub began: Moment,
}

/// What the last survey found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Health {
    /// The zone of the base domain.
    pub zone: Option<Hostname>,
    /// What the admin should know of Cloudflare.
    pub trouble: Option<String>,
    /// Why one of the domains is not served.
    pub dormant: Option<String>,
    pub admits_guests: Option<bool>,
    /// Whether the token may purge every zone. None if Cloudflare does not say.
    pub may_purge: Option<bool>,
    /// How many things in Cloudflare wait for the sweep.
    pub orphans: usize,
    pub has_standing_wildcard: bool,
}

/// Who must look again, after a step.
#[derive(Default)]
pub struct Concerned {
    pub tunnels: Vec<Uid>,
    pub hostnames: Vec<Hostname>,
    pub is_everyone: bool,
}
