//! Sums up the translator's reports as one verdict for each Ingress and route.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::Serialize;
use serde_json::Value;

use super::{Input, ObjectName, remedies};
use crate::{
    resource::{Hostname, Reason},
    routing::{
        model::{Fault, Kind, ObjectId, Route, Scope},
        state::State,
        translate::RouteReport,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Verdict {
    Served,
    Different,
    /// Some or all of its requests would be refused.
    Closed,
}

#[derive(Debug, Serialize)]
pub struct Judgement {
    #[serde(flatten)]
    pub object: ObjectName,
    pub verdict: Verdict,
    pub hostnames: BTreeSet<Hostname>,
    pub findings: Vec<Finding>,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub verdict: Verdict,
    pub reason: &'static str,
    pub cause: String,
    pub remedy: &'static str,
}

/// `objects` are those that the translator was given.
pub fn judge(input: &Input, state: &State, routes: &[Arc<Route>], objects: &[Value]) -> Vec<Judgement> {
    let mut faults: BTreeMap<&ObjectId, BTreeSet<Fault>> = BTreeMap::new();
    let mut hostnames: BTreeMap<&ObjectId, BTreeSet<Hostname>> = BTreeMap::new();
    let mut parents: BTreeMap<&ObjectId, &ObjectId> = BTreeMap::new();
    for (parent, reports) in state.all_reports() {
        for (id, reports_of_route) in &reports.routes {
            parents.insert(id, parent);
            let own = faults.entry(id).or_default();
            own.extend(reports.parent.refusal.clone());
            own.extend(reports_of_route.iter().flat_map(|report| faults_in(report, input.knows_domains)));
            let names = reports_of_route.iter().flat_map(|report| &report.hostnames);
            hostnames.entry(id).or_default().extend(names.map(|host| host.name.clone()));
        }
    }
    for (id, fault) in conflicts(routes, &parents) {
        faults.entry(id).or_default().insert(fault);
    }
    // A route of another controller's Gateway is not judged.
    let given: BTreeSet<ObjectName> = objects.iter().map(ObjectName::of).collect();
    for route in routes.iter().filter(|route| !parents.contains_key(&route.source)) {
        if !route.targets().any(|parent| given.contains(&ObjectName::new(parent.kind.as_str(), &parent.key))) {
            let fault = Fault::new(Scope::Route, "NoMatchingParent", "it names no Gateway that exists");
            faults.entry(&route.source).or_default().insert(fault);
        }
    }

    let judgement = |(id, faults): (&ObjectId, BTreeSet<Fault>)| {
        let findings: Vec<Finding> = faults.into_iter().map(finding).collect();
        Judgement {
            object: ObjectName::new(id.kind.as_str(), &id.key),
            verdict: findings.iter().map(|finding| finding.verdict).max().unwrap_or(Verdict::Served),
            hostnames: hostnames.remove(id).unwrap_or_default(),
            findings,
        }
    };
    faults.into_iter().map(judgement).collect()
}

fn faults_in(report: &RouteReport, knows_domains: bool) -> Vec<Fault> {
    let unattached = report.parents.iter().flat_map(|(_, fault)| fault);
    let of_hosts = report.hostnames.iter().flat_map(|host| host.obstacle.iter().chain(&host.caveat));
    let is_about_domains =
        |fault: &Fault| matches!(fault.reason.parse(), Ok(Reason::HostnameNotAllowed | Reason::NamespaceNotAllowed));
    let of_hosts = of_hosts.filter(|fault| !fault.is_routine() && (knows_domains || !is_about_domains(fault)));
    let has_no_hostname = report.is_hostless && report.hostnames.is_empty() && unattached.clone().next().is_none();
    let no_hostname = has_no_hostname.then(|| Fault::new(Scope::Rule, "NoHostname", "no DNS record would lead to it"));
    report.faults.iter().chain(unattached).chain(of_hosts).cloned().chain(no_hostname).collect()
}

/// A hostname has one tunnel. The controller gives it to the parent that asks first.
fn conflicts<'a>(routes: &'a [Arc<Route>], parents: &BTreeMap<&ObjectId, &ObjectId>) -> Vec<(&'a ObjectId, Fault)> {
    let mut open: Vec<&Arc<Route>> = routes.iter().filter(|route| !route.is_closed).collect();
    open.sort_by_key(|route| route.seniority());
    let mut holders: BTreeMap<&Hostname, &Route> = BTreeMap::new();
    let mut conflicts = Vec::new();
    for route in open.into_iter().filter(|route| parents.contains_key(&route.source)) {
        for name in &route.hostnames {
            let holder = *holders.entry(name).or_insert(route);
            if parents.get(&holder.source) != parents.get(&route.source) {
                let is_in_namespace = parents.get(&holder.source).is_some_and(|parent| parent.kind == Kind::Ingress);
                let tunnel = if is_in_namespace { "that namespace's tunnel" } else { "another Gateway" };
                let message = format!("{name} goes to {} through {tunnel}", holder.source);
                conflicts.push((&route.source, Fault::new(Scope::Rule, Reason::SlugConflict.as_str(), message)));
            }
        }
    }
    conflicts
}

fn finding(Fault { scope, reason, message }: Fault) -> Finding {
    // The other users of such a Secret still pass.
    let closes = scope != Scope::Note && reason != "InvalidSecret";
    let verdict = if closes { Verdict::Closed } else { Verdict::Different };
    Finding { verdict, reason, cause: message, remedy: remedies::for_reason(reason) }
}
