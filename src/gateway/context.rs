//! What the translator is given.

use std::sync::Arc;

use kube::Client;

use super::guests::Guests;
use crate::{
    cluster::{Applied, Tunnels},
    controller::{Config, Tenancy},
    resource::{GROUP, Tunnel},
};

pub struct Context {
    pub client: Client,
    pub tunnels: Arc<Tunnels>,
    pub config: Arc<Config>,
    pub tenancy: Arc<Tenancy>,
    pub guests: Arc<Guests>,
    pub applied: Applied,
}

impl Context {
    /// What a GatewayClass names this install by.
    pub(super) fn controller_name(&self) -> String {
        format!("{GROUP}/{}", self.config.settings.class_name)
    }

    /// The Tunnels that it has made for Gateways.
    pub(super) fn made(&self) -> Vec<Arc<Tunnel>> {
        self.tunnels.store().state_filter(|tunnel| self.config.serves(tunnel) && tunnel.gateway().is_some())
    }
}
