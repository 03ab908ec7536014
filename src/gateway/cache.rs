//! What is known of the cluster. No I/O.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::api::{Class, Gateway, Grant, Policy, Route};
use crate::sidecar::{Files, Key, Service, Sites, Store};

pub type Labels = BTreeMap<String, String>;

#[derive(Default)]
pub struct Cache {
    pub classes: Store<Class>,
    pub gateways: Store<Gateway>,
    pub routes: Store<Route>,
    pub grants: Store<Grant>,
    pub policies: Store<Policy>,
    pub services: Store<Service>,
    pub namespaces: Store<Labels>,
    /// Of the Secrets and ConfigMaps that are named, and of no others. One that does not exist has none.
    pub files: HashMap<Source, Files>,
    /// For the Gateway that serves Ingresses, by their namespace.
    pub guests: BTreeMap<String, Arc<Sites>>,
}

/// An object that a Gateway's table depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Service(Key),
    Secret(Key),
    ConfigMap(Key),
}

impl Cache {
    /// Whether all that a table is compiled from has been listed. A part would look like deletions.
    pub fn is_whole(&self) -> bool {
        let Self { classes, gateways, routes, grants, policies, services, namespaces, .. } = self;
        [classes.is_listed(), gateways.is_listed(), routes.is_listed(), grants.is_listed(), policies.is_listed()]
            .into_iter()
            .all(|is_listed| is_listed && services.is_listed() && namespaces.is_listed())
    }

    /// Whether an object of that kind may refer to one of the other.
    pub fn permits(&self, from: (&str, &Key), to: (&str, &Key)) -> bool {
        from.1.namespace == to.1.namespace
            || self.grants.in_namespace(&to.1.namespace).any(|(_, grant)| grant.allows(from, to))
    }
}
