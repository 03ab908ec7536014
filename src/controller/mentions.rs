//! Which Tunnels name each Service and Secret, so that a change of one is not a search of them all.

use std::collections::{HashMap, HashSet};

use k8s_openapi::api::core::v1::{Secret, Service};
use kube::Resource;

use crate::resource::{Route, Tunnel, Uid};

/// An object, whether or not it exists.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Named {
    kind: String,
    namespace: String,
    name: String,
}

impl Named {
    pub fn new<K: Resource<DynamicType = ()>>(namespace: &str, name: &str) -> Self {
        Self { kind: K::kind(&()).into(), namespace: namespace.into(), name: name.into() }
    }
}

#[derive(Default)]
pub struct Mentions {
    by_object: HashMap<Named, HashSet<Uid>>,
    by_tunnel: HashMap<Uid, Vec<Named>>,
}

impl Mentions {
    /// Replaces what the Tunnel named before.
    pub fn note(&mut self, tunnel: &Tunnel) {
        let (uid, namespace) = (tunnel.id(), tunnel.namespace_name());
        self.forget(&uid);
        for Route { service, origin, .. } in tunnel.spec.service_routes() {
            let authority = origin.and_then(|origin| origin.ca_secret);
            let authority = authority.map(|secret| Named::new::<Secret>(namespace, &secret.name));
            for object in authority.into_iter().chain([Named::new::<Service>(namespace, &service.name)]) {
                if self.by_object.entry(object.clone()).or_default().insert(uid.clone()) {
                    self.by_tunnel.entry(uid.clone()).or_default().push(object);
                }
            }
        }
    }

    pub fn forget(&mut self, uid: &Uid) {
        for object in self.by_tunnel.remove(uid).unwrap_or_default() {
            if self.by_object.get_mut(&object).is_some_and(|tunnels| tunnels.remove(uid) && tunnels.is_empty()) {
                self.by_object.remove(&object);
            }
        }
    }

    pub fn of(&self, object: &Named) -> Vec<Uid> {
        self.by_object.get(object).into_iter().flatten().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_object_leads_to_the_tunnels_that_name_it_now() {
        let secured = json!({"service": {"name": "web"}, "origin": {"caSecret": {"name": "ca"}}});
        let (one, other) = (Tunnel::fixture("shop", "one", secured.clone()), Tunnel::fixture("shop", "other", secured));
        let (web, ca) = (Named::new::<Service>("shop", "web"), Named::new::<Secret>("shop", "ca"));
        let mut mentions = Mentions::default();
        mentions.note(&one);
        mentions.note(&other);
        assert_eq!([&web, &ca].map(|object| mentions.of(object).len()), [2, 2]);
        assert_eq!(mentions.of(&Named::new::<Secret>("shop", "web")), []);
        assert_eq!(mentions.of(&Named::new::<Service>("blog", "web")), []);

        mentions.note(&Tunnel::fixture("shop", "one", json!({"service": {"name": "web"}})));
        assert_eq!(mentions.of(&ca), [other.id()]);
        mentions.forget(&other.id());
        assert_eq!(mentions.of(&web), [one.id()]);
        mentions.forget(&one.id());
        assert!(mentions.by_object.is_empty() && mentions.by_tunnel.is_empty());
    }
}
