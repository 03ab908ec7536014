//! What people have asked for so far, and what is wrong with the world.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    action::{Action, Misconfiguration, Outage, ServiceState},
    cast::{Login, Name, Probe, Spec},
    picture::{Picture, TunnelState},
};

#[derive(Clone, Debug, Default)]
pub struct Story {
    pub tunnels: BTreeMap<Name, Intent>,
    /// Those that are not normal.
    services: BTreeMap<(&'static str, &'static str), ServiceState>,
    /// The namespaces whose Secret `ca` is missing.
    pub(super) lost_authorities: BTreeSet<&'static str>,
    pub outages: BTreeSet<Outage>,
    /// Whether a call may be about to go wrong.
    pub has_armed_faults: bool,
    pub slip: Option<Misconfiguration>,
    pub default_login: Option<Login>,
}

#[derive(Clone, Debug)]
pub struct Intent {
    pub spec: Spec,
    pub fate: Fate,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Wanted,
    Abandoned,
    Deleted,
}

impl Story {
    pub fn record(&mut self, action: &Action) {
        let mut end = |name: &Name, fate: Fate| self.tunnels.get_mut(name).into_iter().for_each(|it| it.fate = fate);
        match action {
            Action::Delete(name) | Action::Replace { old: name, .. } => end(name, Fate::Deleted),
            Action::Abandon(name) => end(name, Fate::Abandoned),
            Action::Put(name, spec) => {
                drop(self.tunnels.insert(*name, Intent { spec: spec.clone(), fate: Fate::Wanted }))
            }
            Action::Restore(names) => self.tunnels.retain(|name, _| names.contains(name)),
            Action::Service(namespace, name, ServiceState::Normal) => drop(self.services.remove(&(namespace, name))),
            Action::Service(namespace, name, state) => drop(self.services.insert((namespace, name), *state)),
            Action::Authority(namespace, Some(_)) => drop(self.lost_authorities.remove(namespace)),
            Action::Authority(namespace, None) => drop(self.lost_authorities.insert(namespace)),
            Action::Call(..) => self.has_armed_faults = true,
            Action::Outage(outage) => drop(self.outages.insert(*outage)),
            Action::Heal(but) => (self.outages, self.has_armed_faults) = (but.iter().copied().collect(), false),
            Action::Misconfiguration(slip) => self.slip = *slip,
            Action::DefaultLogin(login) => self.default_login = *login,
            _ => {}
        }
    }

    /// Frees the names of the Tunnels that have gone, as they were meant to.
    pub fn forget_the_gone(&mut self, picture: &Picture) {
        self.tunnels.retain(|name, intent| intent.fate == Fate::Wanted || picture.tunnel(*name).is_some());
    }

    pub fn wanted(&self) -> impl Iterator<Item = (Name, &Spec)> {
        self.tunnels
            .iter()
            .filter(|(_, intent)| intent.fate == Fate::Wanted)
            .map(|(name, intent)| (*name, &intent.spec))
    }

    pub fn spec(&self, name: Name) -> Option<&Spec> {
        self.tunnels.get(&name).filter(|intent| intent.fate == Fate::Wanted).map(|intent| &intent.spec)
    }

    pub fn intent_of(&self, tunnel: &TunnelState) -> Option<(Name, &Intent)> {
        self.tunnels.iter().find(|(name, _)| tunnel.is(**name)).map(|(name, intent)| (*name, intent))
    }

    pub fn service(&self, namespace: &'static str, name: &'static str) -> ServiceState {
        self.services.get(&(namespace, name)).copied().unwrap_or(ServiceState::Normal)
    }

    pub fn broken_services(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.services.keys().copied()
    }

    pub fn login(&self, spec: &Spec) -> Option<Login> {
        spec.login.or(self.default_login)
    }

    pub fn admits(&self, spec: &Spec, probe: &Probe) -> bool {
        self.login(spec).is_none_or(|emails| probe.who.is_some_and(|who| emails.contains(&who)))
            || (probe.is_for_hooks() && self.exempts(spec, probe.host))
    }

    pub fn exempts(&self, spec: &Spec, host: &str) -> bool {
        spec.has_exemption() && self.default_login.is_none() && !host.starts_with('*')
    }

    /// The Service that a Tunnel should serve a request with.
    pub fn expected(&self, name: Name, probe: &Probe) -> Option<&'static str> {
        let spec = self.spec(name).filter(|spec| !probe.is_sly() && self.admits(spec, probe))?;
        spec.backend(probe).filter(|service| self.service(name.namespace, service) != ServiceState::Forbidden)
    }
}
