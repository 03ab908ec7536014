//! The claims of a Gateway's routes, after a change of leader.

use super::ledger::{Ledger, Pool};
use crate::{
    controller::messages::ClaimRequests,
    resource::{Hostname, Tunnel},
};

/// Gives a Gateway's Tunnel what its wildcards served under the last leader, whatever the limits are now.
pub fn restore_requests(ledger: &mut Ledger, tunnel: &Tunnel, requests: &ClaimRequests) {
    let wildcards: Vec<&Hostname> =
        tunnel.status_or_empty().held_hostnames().filter(|name| name.is_wildcard()).collect();
    for (name, request) in requests {
        if request.was_served && wildcards.iter().any(|wildcard| wildcard.covers(name)) {
            ledger.acquire(tunnel, Pool::Hostname(name.clone()));
            ledger.charge(&tunnel.id(), name, &request.namespace);
        }
    }
}
