//! A world at one moment, as anyone could see it from outside the operator.

use std::time::Duration;

use super::cast::{Backend, Name};

#[derive(Clone, Debug, Default)]
pub struct Picture {
    pub time: Duration,
    pub tunnels: Vec<TunnelState>,
    /// The id and the name of each live tunnel in Cloudflare.
    pub cloudflare_tunnels: Vec<(String, String)>,
    pub records: Vec<RecordState>,
    /// The domain of each Access application.
    pub apps: Vec<String>,
    /// The same, of those that are not the operator's.
    pub foreign_apps: Vec<String>,
    /// Who served each of the [`probes`](super::probes), if anyone did.
    pub answers: Vec<Option<Backend>>,
    /// Whether a leader has started, and is not about to be replaced.
    pub has_leader: bool,
    /// Whether a write that its caller gave up on may still take effect.
    pub has_late_calls: bool,
}

#[derive(Clone, Debug, Default)]
pub struct TunnelState {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub is_deleted: bool,
    /// Whether the rest describes the present spec.
    pub is_observed: bool,
    /// Of the Ready condition.
    pub reason: String,
    pub uses_cloudflare: bool,
    pub tunnel_id: Option<String>,
    pub has_rules_hash: bool,
    /// How many of the hostnames that it holds it says have the login that is asked for.
    pub guarded: usize,
    pub hostnames: Vec<HostState>,
}

#[derive(Clone, Debug, Default)]
pub struct HostState {
    pub name: String,
    pub held: bool,
    pub published: bool,
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RecordState {
    pub name: String,
    pub content: String,
    pub comment: Option<String>,
}

impl TunnelState {
    pub fn is(&self, name: Name) -> bool {
        self.name == name.name && self.namespace == name.namespace
    }

    pub fn is_ready(&self) -> bool {
        self.is_observed && !self.is_deleted && self.reason == "Ready"
    }

    pub fn holds(&self, host: &str) -> bool {
        self.hostnames.iter().any(|state| state.held && state.name == host)
    }
}

impl RecordState {
    pub fn tunnel_id(&self) -> Option<&str> {
        self.content.strip_suffix(".cfargotunnel.com")
    }
}

impl Picture {
    pub fn tunnel(&self, name: Name) -> Option<&TunnelState> {
        self.tunnels.iter().find(|tunnel| tunnel.is(name))
    }

    pub fn record(&self, host: &str) -> Option<&RecordState> {
        self.records.iter().find(|record| record.name == host)
    }

    /// The Tunnel for which a Cloudflare tunnel was made, if that still exists.
    pub fn maker(&self, id: &str) -> Option<&TunnelState> {
        let (_, name) = self.cloudflare_tunnels.iter().find(|(other, _)| other == id)?;
        self.tunnels.iter().find(|tunnel| name.ends_with(&tunnel.uid) || tunnel.tunnel_id.as_deref() == Some(id))
    }

    /// The Tunnel that a hostname's own record leads to.
    pub fn server(&self, host: &str) -> Option<&TunnelState> {
        self.maker(self.record(host)?.tunnel_id()?)
    }
}
