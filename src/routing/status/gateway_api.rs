//! The conditions of the Gateway API's kinds.

use super::condition::{
    ACCEPTED, BACKENDS_HEALTHY, CONFLICTED, CONNECTOR_ACCEPTED, Condition, OVERLAPPING_TLS, PARTIALLY_INVALID,
    PROGRAMMED, PUBLIC, RESOLVED_REFS,
};
use crate::{
    resource::Reason,
    routing::{
        model::{Fault, Scope},
        translate::{HostReport, ListenerReport, ParentReport, PolicyReport, RouteReport, SetReport},
    },
};

pub fn of_gateway(report: &ParentReport) -> Vec<Condition> {
    let accepted = accepted(report.refusal.as_ref(), &report.listeners);
    let mut conditions = vec![accepted, programmed(report, report.refusal.as_ref().map(|fault| &*fault.message))];
    if let Some(found) = &report.client_certificate {
        conditions.push(Condition::unless(RESOLVED_REFS, found.as_ref().err(), "its client certificate was found"));
    }
    if let Some(why) = &report.connector_fault {
        let message = format!("the pods keep their last settings: {why}");
        conditions.push(Condition::fails(CONNECTOR_ACCEPTED, "InvalidAnnotation", message));
    }
    conditions
}

pub fn of_listener_set(gateway: &ParentReport, set: &SetReport) -> Vec<Condition> {
    let programmed = match &set.refusal {
        Some(refusal) => Condition::unless(PROGRAMMED, Some(refusal), ""),
        None => programmed(gateway, None),
    };
    vec![accepted(set.refusal.as_ref(), &set.listeners), programmed]
}

pub fn of_listener(gateway: &ParentReport, listener: &ListenerReport) -> Vec<Condition> {
    let accepted = Condition::unless(ACCEPTED, listener.refusal.as_ref(), "it can be served");
    let no_certificate =
        listener.lacks_certificate.then_some("it has no certificate, and serves only through Cloudflare");
    let invalid = listener.refusal.as_ref().map(|fault| &*fault.message).or(no_certificate);
    let resolved = Condition::unless(RESOLVED_REFS, listener.unresolved.as_ref(), "all that it names was found");
    let mut conditions = match accepted.reason {
        "ProtocolConflict" | "HostnameConflict" => {
            let programmed = Condition { kind: PROGRAMMED, ..accepted.clone() };
            vec![accepted.clone(), programmed, resolved, Condition { kind: CONFLICTED, is_true: true, ..accepted }]
        }
        _ => vec![accepted, programmed(gateway, invalid), resolved],
    };
    if let Some(other) = &listener.overlaps {
        let overlap = Condition::holds(OVERLAPPING_TLS, format!("listener {other} has some of its hostnames"));
        conditions.push(Condition { reason: "OverlappingHostnames", ..overlap });
    }
    if let Some(wildcard) = &listener.wildcard {
        conditions.push(public(std::slice::from_ref(wildcard), None, "one record serves every name below it"));
    }
    conditions
}

/// `parent` is an index into the route's `parentRefs`.
pub fn of_route(report: &RouteReport, parent: usize) -> Vec<Condition> {
    let first = |scope: Scope| report.faults.iter().find(|fault| fault.scope == scope);
    let unattached = report.parents.iter().find(|(index, _)| *index == parent).and_then(|(_, fault)| fault.as_ref());
    let rejection = unattached.or(report.faults.iter().find(|fault| fault.is_rejection()));
    let notes: Vec<&str> = report.faults.iter().filter(|it| it.scope == Scope::Note).map(|it| &*it.message).collect();
    let message =
        if notes.is_empty() { "it is attached".into() } else { format!("it is attached, but {}", notes.join("; ")) };
    let unresolved =
        first(Scope::Backend).map(|fault| Fault { reason: standard_reason(fault.reason), ..fault.clone() });
    let mut conditions = vec![
        Condition::unless(ACCEPTED, rejection, message),
        Condition::unless(RESOLVED_REFS, unresolved.as_ref(), "its backends were found"),
    ];
    if rejection.is_some() {
        return conditions;
    }

    let of_rules = report.faults.iter().filter(|fault| fault.scope == Scope::Rule);
    let (dropped, closures): (Vec<&Fault>, Vec<&Fault>) =
        of_rules.partition(|fault| fault.reason == "UnsupportedValue");
    if let Some(fault) = dropped.first() {
        let partial = Condition::holds(PARTIALLY_INVALID, format!("Dropped Rule: {}", fault.message));
        conditions.push(Condition { reason: fault.reason, ..partial });
    }
    conditions.extend(
        report.failing.clone().map(|why| Condition::fails(BACKENDS_HEALTHY, Reason::BackendFailing.as_str(), why)),
    );
    let urls: Vec<String> = report.hostnames.iter().map(|host| format!("https://{}", host.name)).collect();
    conditions.push(match first(Scope::Route) {
        Some(closure) => Condition::unless(PUBLIC, Some(closure), ""),
        None if urls.is_empty() => Condition::fails(PUBLIC, "NoHostname", "no record leads to it: give it hostnames"),
        None => public(&report.hostnames, closures.first().copied(), &format!("serving {}", urls.join(", "))),
    });
    conditions
}

pub fn of_policy(report: &PolicyReport) -> Vec<Condition> {
    let rejection = report.displaced.as_ref().or(report.accepted.as_ref().err());
    vec![
        Condition::unless(ACCEPTED, rejection, report.accepted.clone().unwrap_or_default()),
        Condition::unless(RESOLVED_REFS, report.unresolved.as_ref(), "its authorities were found"),
    ]
}

/// Of a Gateway or a ListenerSet.
fn accepted(refusal: Option<&Fault>, listeners: &[ListenerReport]) -> Condition {
    match listeners.iter().find(|listener| listener.refusal.is_some()) {
        Some(listener) if refusal.is_none() => Condition {
            reason: "ListenersNotValid",
            ..Condition::holds(ACCEPTED, format!("listener {} cannot be served", listener.name))
        },
        _ => Condition::unless(ACCEPTED, refusal, "it is served by a Cloudflare tunnel"),
    }
}

fn programmed(gateway: &ParentReport, invalid: Option<&str>) -> Condition {
    match (invalid, &gateway.unready) {
        (Some(why), _) => Condition::fails(PROGRAMMED, "Invalid", why.to_owned()),
        (_, Some(fault)) => Condition::fails(PROGRAMMED, "Pending", fault.message.clone()),
        _ => Condition::holds(PROGRAMMED, "its router has the routes, and cloudflared is connected"),
    }
}

fn public(hosts: &[HostReport], closure: Option<&Fault>, message: &str) -> Condition {
    let obstacle = hosts.iter().flat_map(|host| &host.obstacle).min_by_key(|fault| fault.is_transient());
    match (obstacle, closure.or(hosts.iter().find_map(|host| host.caveat.as_ref()))) {
        (None, Some(caveat)) if caveat.reason == Reason::ChangeNotConfirmed.as_str() => {
            Condition { is_true: true, ..Condition::unless(PUBLIC, Some(caveat), "") }
        }
        (None, Some(caveat)) => Condition::holds(PUBLIC, format!("{message}; but {}", caveat.message)),
        _ => Condition::unless(PUBLIC, obstacle, message.to_owned()),
    }
}

/// The Gateway API has words of its own for what is wrong with a Service.
fn standard_reason(reason: &'static str) -> &'static str {
    match reason.parse() {
        Ok(Reason::ServiceNotFound | Reason::ServicePortNotFound) => "BackendNotFound",
        Ok(Reason::ServiceNotAllowed) => "RefNotPermitted",
        _ if reason == "AuthServiceNotFound" => "BackendNotFound",
        _ => reason,
    }
}
