//! Lowers Ingresses. No I/O.
//!
//! Each Ingress is parsed by itself. The Ingresses of a namespace are then lowered together, since they compete for
//! paths and may be each other's canaries.

mod annotations;
mod conflicts;
mod hosts;
mod ingress;
mod matcher;
mod reach;
mod rules;

use std::{collections::BTreeSet, sync::Arc};

pub use self::ingress::{Ingress, Stored};
use self::{
    conflicts::Assignment,
    hosts::{Aliases, Hosts},
    rules::Builder,
};
use super::model::{Fault, Route, Scope};
use crate::resource::{Connector, Hostname, Reason};

/// The result of lowering the Ingresses of one namespace.
#[derive(Default)]
pub struct Lowered {
    pub routes: Vec<Arc<Route>>,
    /// The oldest Ingress's pod settings.
    pub connector: Option<Connector>,
    /// Each alias has a copy of its host's routes.
    pub aliases: Aliases,
}

/// Each Ingress gets at least one route. Its first route carries its faults.
pub fn lower(mut ingresses: Vec<&Ingress>) -> Lowered {
    ingresses.sort_by_key(|ingress| (ingress.created_at, &ingress.key));
    let first_with_settings = ingresses.iter().copied().find(|ingress| ingress.connector.is_some());

    let mut assignments = conflicts::assign(&ingresses);
    for assignment in &mut assignments {
        let differs = |first: &&Ingress| {
            assignment.ingress.connector.is_some() && assignment.ingress.connector != first.connector
        };
        if let Some(first) = first_with_settings.filter(differs) {
            let message =
                format!("its connector settings have no effect: Ingress {} came first with others", first.key.name);
            assignment.faults.push(Fault::new(Scope::Note, Reason::AnnotationIgnored.as_str(), message));
        }
    }
    let (hosts, aliases) = (Hosts::new(&assignments), hosts::aliases(&ingresses));
    let routes = assignments.iter().flat_map(|assignment| routes_of(assignment, &hosts, &aliases)).map(Arc::new);
    let connector = first_with_settings.and_then(|ingress| ingress.connector.clone());
    Lowered { routes: routes.collect(), connector, aliases }
}

/// The restricted paths of an Ingress of another class, as one route for each hostname that it names.
pub fn restrictions(ingress: &Ingress) -> Vec<Route> {
    let routes = routes_of(&Assignment::closed(ingress), &Hosts::new(&[]), &hosts::aliases(&[ingress]));
    routes.into_iter().filter(|route| !route.hostnames.is_empty()).map(Route::outline).collect()
}

fn routes_of(assignment: &Assignment, all_hosts: &Hosts, aliases: &Aliases) -> Vec<Route> {
    let mut hosts: BTreeSet<&Option<Hostname>> = assignment.hosts().collect();
    if hosts.is_empty() {
        hosts.insert(&None);
    }
    let mut routes: Vec<Route> = Vec::new();
    for host in hosts {
        let route = Builder::route(assignment, host, all_hosts.get(host));
        let other_names = host.as_ref().and_then(|host| aliases.get(host)).into_iter().flatten();
        let copies: Vec<Route> =
            other_names.map(|alias| Route { hostnames: vec![alias.clone()], ..route.clone() }).collect();
        routes.push(route);
        routes.extend(copies);
    }
    if let Some(first) = routes.first_mut() {
        first.faults.extend(assignment.ingress.faults.iter().chain(&assignment.faults).cloned());
    }
    routes
}
