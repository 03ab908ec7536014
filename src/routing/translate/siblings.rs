//! A hostname's record leads to one controller, so another controller's Ingresses at our hostname get no visitors.

use super::inputs::Inputs;
use crate::routing::{
    model::{Fault, Key, Route, Scope},
    resources::Dependency,
};

const REASON: &str = "SiblingNotServed";

/// The Ingresses of other classes that have the route's hostname, and that this parent does not serve there.
pub fn find(inputs: &Inputs, route: &Route) -> Vec<Key> {
    let mut siblings = Vec::new();
    for name in route.hostnames.iter().filter(|_| route.is_narrow && inputs.parent.router.is_some()) {
        inputs.note(Dependency::ForeignIngresses(name.clone()));
        let is_served_here = |key: &Key, is_borrowed: bool| {
            is_borrowed && (key.namespace == *route.namespace() || inputs.parent.is_a_gateway())
        };
        let all = inputs.resources.foreign_ingresses.get(name).into_iter().flatten();
        siblings
            .extend(all.filter(|(key, is_borrowed)| !is_served_here(key, **is_borrowed)).map(|(key, _)| key.clone()));
    }
    siblings
}

/// Only the siblings in the route's own namespace are named. A borrowed route's record does not move while it has any.
pub fn fault(route: &Route, siblings: &[Key]) -> Option<Fault> {
    let host = route.hostnames.first().filter(|_| !siblings.is_empty())?;
    let own = siblings.iter().find(|key| key.namespace == *route.namespace());
    let sibling = own.map_or_else(|| "an Ingress in another namespace".into(), |key| format!("Ingress {}", key.name));
    let scope = if route.is_borrowed { Scope::Rule } else { Scope::Note };
    let message =
        format!("{sibling} has another class and the host {host}: its paths are not served through this tunnel");
    Some(Fault::new(scope, REASON, message))
}
