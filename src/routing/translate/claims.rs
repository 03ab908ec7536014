//! The hostnames that a Gateway asks the controller's ledger for.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{attach::Attached, departures::Departure, hostnames::Hostnames, inputs::Inputs};
use crate::{
    controller::{ClaimRequest, ClaimRequests},
    resource::Hostname,
};

/// Empty for any parent but a Gateway, since the spec of such a parent's Tunnel names all of its hostnames.
pub fn requests(
    inputs: &Inputs,
    routes: &[Arc<Attached>],
    hostnames: &Hostnames,
    departures: &BTreeMap<Hostname, Departure>,
) -> ClaimRequests {
    if !inputs.parent.is_a_gateway() {
        return ClaimRequests::new();
    }
    let own = &inputs.parent.id.key.namespace;
    let asked = hostnames.all.iter().filter(|(_, assignment)| assignment.refusal.is_none());
    let asked = asked.map(|(name, assignment)| (name, assignment.namespaces.first().unwrap_or(own)));
    let kept = departures.iter().filter(|(_, it)| it.keeps_claim()).map(|(name, it)| (name, &it.namespace));
    let is_first_request = inputs.claims.requests.is_empty();
    let contested: BTreeSet<&Hostname> = hostnames.rivals().map(|(name, _)| name).collect();
    let request = |(name, namespace): (&Hostname, &Arc<str>)| {
        let request = ClaimRequest {
            namespace: if name.is_wildcard() { own } else { namespace }.clone(),
            was_served: is_first_request && inputs.was_public(name),
            has_backend: !name.is_wildcard() || routes.iter().any(|attached| leads_somewhere(attached, name)),
            is_contested: contested.contains(name),
        };
        (name.clone(), request)
    };
    kept.chain(asked).map(request).collect()
}

/// A route that only redirects to HTTPS, or only answers 404, has no visitors to lose.
fn leads_somewhere(Attached { compiled, .. }: &Attached, name: &Hostname) -> bool {
    compiled.is_attached_at(name) && compiled.rules.iter().any(|rule| !rule.backends.is_empty())
}
