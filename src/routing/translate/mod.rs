//! Translates a parent and its routes into a table, the hostnames for the parent's Tunnel, and reports. No I/O.

mod attach;
mod audit;
mod backends;
mod capacity;
mod claims;
mod closures;
mod cost;
mod departures;
mod exemptions;
mod grpc;
mod headers;
mod hostnames;
mod inputs;
mod listeners;
mod passwords;
mod policies;
mod records;
mod reports;
mod siblings;
mod summary;
mod table;

use std::{collections::BTreeMap, sync::Arc};

use chrono::{DateTime, Utc};

pub use self::{
    attach::AttachCache,
    inputs::{Inputs, Previous},
    policies::PolicyReport,
    reports::{HostReport, ListenerReport, ParentReport, Progress, Reports, RouteReport, SetReport},
};
use self::{
    attach::Attached, closures::Closures, departures::Departure, grpc::Grpc, hostnames::Hostnames,
    listeners::CheckedListener,
};
use super::model::{Fault, Parent};
use crate::{
    controller::ClaimRequests,
    resource::{Hostname, RouterHostname},
    table::Table,
};

pub struct Translation {
    pub parent: Parent,
    pub table: Arc<Table>,
    /// The hostnames that need a record, for the Tunnel's spec.
    pub recorded: Vec<RouterHostname>,
    pub requests: Arc<ClaimRequests>,
    /// The hostnames that no route asks for any more.
    pub departures: BTreeMap<Hostname, Departure>,
    pub grpc: Grpc,
    listeners: Vec<CheckedListener>,
    /// None if the parent names no client certificate.
    client_certificate: Option<Result<(), Fault>>,
    /// Oldest first.
    routes: Vec<Arc<Attached>>,
    hostnames: Hostnames,
    closures: Closures,
}

/// What a translation is waiting for.
pub enum Missing {
    /// A Secret or a ConfigMap that it looked up has not been read.
    Files,
    /// The ledger has not answered these requests.
    Claims(Arc<ClaimRequests>),
}

/// `cache` changes only how long this takes.
pub fn translate(inputs: &Inputs, cache: &mut AttachCache) -> Result<Translation, Missing> {
    let listeners = listeners::check(inputs);
    let client_certificate = listeners::client_certificate(inputs).map(|found| found.map(drop));
    let routes = cache.attach_all(inputs, &listeners);
    if inputs.lacks_a_file() {
        return Err(Missing::Files);
    }
    let routes = capacity::admit(inputs, routes);
    let mut hostnames = hostnames::assign(inputs, &listeners, &routes);
    let departures = departures::find(inputs, &hostnames);
    let recorded = records::choose(inputs, &mut hostnames, &departures);
    let requests = Arc::new(claims::requests(inputs, &routes, &hostnames, &departures));
    if inputs.may_wait_for_claims && requests != inputs.claims.requests {
        return Err(Missing::Claims(requests));
    }
    let mut table = table::build(inputs, &listeners, &routes, &hostnames);
    departures::carry(inputs, &departures, &mut table);
    let closures = closures::add(inputs, &routes, &mut table);
    table::add_authorities(inputs, &routes, &mut table);

    let grpc = grpc::check(inputs, &routes);
    let (parent, table) = (inputs.parent.clone(), Arc::new(table));
    Ok(Translation {
        parent,
        table,
        recorded,
        requests,
        departures,
        grpc,
        listeners,
        client_certificate,
        routes,
        hostnames,
        closures,
    })
}

impl Translation {
    /// Whether the table had no room for some route.
    pub fn is_full(&self) -> bool {
        self.routes.iter().any(|attached| attached.is_refused)
    }

    /// Whether the parent's Tunnel has no hostname left to serve.
    pub fn is_idle(&self) -> bool {
        self.recorded.is_empty() && self.changes_at().is_none()
    }

    /// When the same inputs will give another result.
    pub fn changes_at(&self) -> Option<DateTime<Utc>> {
        self.departures.values().map(Departure::ends_at).min()
    }
}
