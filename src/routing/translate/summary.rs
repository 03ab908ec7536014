//! What the controller needs to know of a translation.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{Translation, attach::Attached};
use crate::{
    controller::{HostnameSummary, Stream},
    resource::{Hostname, Problem, Reason},
    routing::model::{Backend, Fault, Kind, ObjectId, Scope},
    table::{Filter, Rule},
};

impl Translation {
    /// A summary for each hostname that has a rule of its own in Cloudflare. The caller sets `is_pending`.
    pub fn hostname_summaries(&self) -> BTreeMap<Hostname, HostnameSummary> {
        let is_written_by_user = self.parent.router.is_none();
        let recorded = self.recorded.iter().map(|entry| (entry.name.clone(), HostnameSummary::default()));
        let mut summaries: BTreeMap<Hostname, HostnameSummary> = recorded.collect();
        let mut in_http: BTreeSet<&Hostname> = BTreeSet::new();
        let mut with_login: BTreeSet<&Hostname> = BTreeSet::new();
        for attached in &self.routes {
            for name in attached.hostnames() {
                if !is_written_by_user && !summaries.contains_key(name) {
                    continue;
                }
                let (summary, route) = (summaries.entry(name.clone()).or_default(), &attached.route);
                summary.is_served |= is_served(attached);
                summary.lacks_backend |= lacks_backend(attached) && !route.is_closed;
                // The old controller serves the whole host, so the record moves only once that is so here too.
                summary.lacks_backend |= route.is_borrowed && attached.all_faults().any(|it| it.scope != Scope::Note);
                summary.is_borrowed |= route.is_borrowed;
                summary.services.extend(services(attached));
                summary.has_uncached_paths |= attached.compiled.rules.iter().any(Rule::forbids_cached_files);
                let is_more_telling = summary.asked_by.is_none() || (route.login.is_some() && with_login.insert(name));
                if route.source.kind == Kind::Ingress && is_more_telling {
                    summary.asked_by = Some(route.source.to_string());
                }
                if route.stream.is_none() && !route.is_closed && !route.rules.is_empty() {
                    in_http.insert(name);
                }
                // A closed tcp or ssh route wins, since it restricts the hostname.
                if let Some(stream) = stream(attached).filter(|_| summary.stream.is_none() || route.is_closed) {
                    summary.stream = Some(stream);
                }
                // Ingresses and HTTPRoutes report their other faults in their own status.
                if is_written_by_user || (route.stream.is_some() && !route.is_closed) {
                    let faults = attached.all_faults().filter(|fault| fault.scope != Scope::Note);
                    summary.problem = faults.min_by_key(|fault| fault.scope).map(problem);
                }
            }
        }
        for (_, summary) in summaries.iter_mut().filter(|(name, _)| in_http.contains(name)) {
            summary.stream = None;
        }
        summaries
    }

    /// Why some of the parent's routes or paths are not served, though each of its hostnames may be.
    pub fn degradation(&self) -> Option<Problem> {
        if self.parent.router.is_none() {
            let (_, closure) = self.closures.values().flatten().next()?;
            return Some(problem(closure));
        }
        let closed = self.closed_routes();
        let (first, fault) = closed.first_key_value()?;
        let others = if closed.len() > 1 { format!(" (and {} more)", closed.len() - 1) } else { String::new() };
        Some(Problem::new(Reason::RoutesNotServed, format!("{first}{others}: {}", fault.message)))
    }

    /// The first note on a Tunnel's own annotations.
    pub fn ignored_annotations(&self) -> Option<Problem> {
        let mut faults = self.routes.iter().filter(|_| self.parent.router.is_none()).flat_map(|it| it.all_faults());
        faults.find(|fault| fault.scope == Scope::Note).map(problem)
    }

    /// The Ingresses and HTTPRoutes that serve nothing, each with its reason.
    pub fn closed_routes(&self) -> BTreeMap<&ObjectId, &Fault> {
        let routes = self.routes.iter().filter(|_| self.parent.router.is_some());
        routes
            .filter_map(|it| Some((&it.route.source, it.all_faults().find(|fault| fault.scope == Scope::Route)?)))
            .collect()
    }
}

fn is_served(attached: &Attached) -> bool {
    let has_working_rule = attached.compiled.rules.iter().any(|rule| !rule.filters.contains(&Filter::Withhold));
    !attached.route.is_closed
        && if attached.route.stream.is_some() { !lacks_backend(attached) } else { has_working_rule }
}

/// The hosts of the Services that get a share of a route's visitors.
fn services(Attached { route, compiled, .. }: &Attached) -> impl Iterator<Item = Arc<str>> {
    let weighted = compiled.rules.iter().flat_map(|rule| &rule.backends).filter(|backend| backend.weight > 0);
    let used = weighted.map(|backend| backend.destination).chain(route.stream.as_ref().map(|_| 0));
    used.filter_map(|index| Some(compiled.destinations.get(index)?.as_ref()?.host.clone()))
}

fn lacks_backend(attached: &Attached) -> bool {
    attached.all_faults().any(|fault| fault.scope == Scope::Backend)
}

fn stream(attached: &Attached) -> Option<Stream> {
    let Attached { route, compiled, is_forbidden, .. } = attached;
    let stream = route.stream.as_ref()?;
    Some(Stream {
        scheme: stream.scheme,
        host: route.backends.first().map(Backend::host).unwrap_or_default(),
        port: compiled.destinations.first().and_then(|destination| Some(destination.as_ref()?.port)),
        is_forbidden: *is_forbidden || route.is_closed,
        options: stream.options.clone(),
    })
}

fn problem(fault: &Fault) -> Problem {
    Problem::new(fault.reason.parse().unwrap_or(Reason::RoutesNotServed), &fault.message)
}
