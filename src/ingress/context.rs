//! What the translator is given.

use std::sync::Arc;

use kube::{Client, ResourceExt};

use crate::{
    cluster::{Applied, Tunnels},
    controller::Config,
    gateway::Guests,
    resource::Tunnel,
};

pub struct Context {
    pub client: Client,
    pub tunnels: Arc<Tunnels>,
    pub config: Arc<Config>,
    pub guests: Arc<Guests>,
    pub applied: Applied,
}

impl Context {
    /// One for each install, so that two can serve the same namespace.
    pub(super) fn tunnel_name(&self) -> String {
        match self.config.settings.class_name.as_str() {
            "default" => "ingress".into(),
            class => format!("ingress-{class}"),
        }
    }

    pub(super) fn made(&self, tunnel: &Tunnel) -> bool {
        tunnel.serves_ingresses() && self.config.serves(tunnel) && tunnel.name_any() == self.tunnel_name()
    }
}
