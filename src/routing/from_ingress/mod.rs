//! Lowers Ingresses. No I/O.
//!
//! Each Ingress is parsed by itself. The Ingresses of a namespace are then lowered together, since they compete for
//! paths and may be each other's canaries.

mod annotations;
mod conflicts;
mod ingress;
mod matcher;
mod reach;
mod rules;

use std::{collections::BTreeSet, sync::Arc};

pub use self::ingress::{Ingress, Stored};
use self::{conflicts::Assignment, rules::Builder};
use super::model::{Fault, Route, Scope};
use crate::resource::{Connector, Hostname, Reason};

/// The result of lowering the Ingresses of one namespace.
#[derive(Default)]
pub struct Lowered {
    pub routes: Vec<Arc<Route>>,
    /// The oldest Ingress's pod settings.
    pub connector: Option<Connector>,
}

/// Each Ingress gets at least one route. Its first route carries its faults.
pub fn lower(mut ingresses: Vec<&Ingress>) -> Lowered {
    ingresses.sort_by_key(|ingress| (ingress.created_at, &ingress.key));
    let first_with_settings = ingresses.iter().copied().find(|ingress| ingress.connector.is_some());

    let mut routes = Vec::new();
    for mut assignment in conflicts::assign(&ingresses) {
        let differs = |first: &&Ingress| {
            assignment.ingress.connector.is_some() && assignment.ingress.connector != first.connector
        };
        if let Some(first) = first_with_settings.filter(differs) {
            let message =
                format!("its connector settings have no effect: Ingress {} came first with others", first.key.name);
            assignment.faults.push(Fault::new(Scope::Note, Reason::AnnotationIgnored.as_str(), message));
        }
        routes.extend(routes_of(&assignment).into_iter().map(Arc::new));
    }
    Lowered { routes, connector: first_with_settings.and_then(|ingress| ingress.connector.clone()) }
}

/// The restricted paths of an Ingress of another class, as one route for each hostname that it names.
pub fn restrictions(ingress: &Ingress) -> Vec<Route> {
    let routes = routes_of(&Assignment::closed(ingress)).into_iter().filter(|route| !route.hostnames.is_empty());
    routes.map(Route::outline).collect()
}

fn routes_of(assignment: &Assignment) -> Vec<Route> {
    let mut hosts: BTreeSet<&Option<Hostname>> = assignment.hosts().collect();
    if hosts.is_empty() {
        hosts.insert(&None);
    }
    let mut routes: Vec<Route> = hosts.into_iter().map(|host| Builder::route(assignment, host)).collect();
    if let Some(first) = routes.first_mut() {
        first.faults.extend(assignment.ingress.faults.iter().chain(&assignment.faults).cloned());
    }
    routes
}
