//! What goes into the engine and what comes out.

use std::sync::Arc;

use crate::{
    cloudflare::Priority,
    controller::{messages::FromTranslator, step::Step, time::Moment},
    resource::{Hostname, Tunnel, Uid},
};

/// An input from the watches or from the translator.
#[derive(Clone, Debug)]
pub enum Event {
    /// A Tunnel of any class, as it is now.
    Tunnel(Arc<Tunnel>),
    TunnelGone(Uid),
    Translator(Uid, FromTranslator),
    /// An object that a Tunnel owns has changed.
    ChildChanged {
        namespace: String,
        tunnel_name: String,
    },
    /// A watch of owned objects was interrupted, so any of them may have changed.
    WatchInterrupted,
    /// The Cloudflare API token has been replaced.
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

/// What the last resync found out about the install.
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
    /// How many resources in Cloudflare wait for the sweep.
    pub orphans: usize,
    pub has_standing_wildcard: bool,
}

/// The Tunnels to plan for again after a step.
#[derive(Default)]
pub struct Affected {
    pub tunnels: Vec<Uid>,
    /// Each stands for the Tunnels that have an interest in it.
    pub hostnames: Vec<Hostname>,
    pub all_tunnels: bool,
}
