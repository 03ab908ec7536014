//! What compiling may look at.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    controller::Config,
    gateway::Reception,
    ingress::wish::{Reading, Wish},
    resource::{Hostname, RouterHostname, Tunnel},
    sidecar::{Files, Service},
    table::Table,
};

#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub config: &'a Config,
    pub namespace: &'a str,
    /// Oldest first.
    pub readings: &'a [Arc<Reading>],
    /// The names of those that were there before the router.
    pub old: &'a BTreeSet<String>,
    pub tunnel: Option<&'a Tunnel>,
    /// The one that was last compiled.
    pub table: &'a Table,
    pub services: &'a BTreeMap<Arc<str>, Arc<Service>>,
    pub secrets: &'a BTreeMap<String, Files>,
    /// The shared Gateway's last word.
    pub receptions: &'a [Reception],
}

impl<'a> Inputs<'a> {
    /// Each as it is to be served.
    pub fn wishes(&self) -> Vec<&'a Wish> {
        self.readings.iter().map(|reading| self.wish(reading)).collect()
    }

    pub fn wish(&self, reading: &'a Reading) -> &'a Wish {
        let by_default = self.config.settings.ingress_route_all || !self.old.contains(&reading.plain.name);
        if reading.wants_router.unwrap_or(by_default) { &reading.routed } else { &reading.plain }
    }

    /// The Tunnel's, if it has been asked to send the hostname to its router.
    pub fn entry(&self, name: &Hostname) -> Option<&'a RouterHostname> {
        self.tunnel?.spec.routed(name)
    }

    /// Whether the Tunnel has routes for a hostname.
    pub fn is_direct(&self, name: &Hostname) -> bool {
        self.tunnel.is_some_and(|tunnel| tunnel.spec.routes.iter().any(|route| route.hostname.as_ref() == Some(name)))
    }

    /// Whether Cloudflare's rules are known to send a hostname to the router.
    pub fn has_moved(&self, name: &Hostname) -> bool {
        self.tunnel.filter(|_| self.entry(name).is_some()).is_some_and(|tunnel| {
            let has_rules = self.is_direct(name) || tunnel.spec.withheld.iter().any(|it| it.hostname == *name);
            !has_rules || (tunnel.is_observed() && tunnel.state().routed)
        })
    }
}
