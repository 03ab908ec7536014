//! The audit trail's rows about hostnames and their logins.

use chrono::{SubsecRound, Utc};
use kube::ResourceExt;

use crate::{
    controller::config::Config,
    resource::{Access, Hostname, HostnameStatus, Tunnel, TunnelStatus},
    store::Store,
    wire::{AuditEntry, AuditEvent, HostnameChange},
};

/// A log line and a row. Nothing waits for the row, since one table may bring thousands.
pub fn record_hostname(store: &Store, tunnel: &Tunnel, name: &Hostname, event: AuditEvent) {
    if let Some((event, HostnameChange { asked_by, allowed, exempt, .. })) = event.hostname_change() {
        let (allowed, exempt) = (allowed.join(", "), exempt.join(" "));
        let owner = tunnel.spec.owner.as_deref();
        tracing::info!(event, uid = %tunnel.id(), owner, hostname = name.as_str(), asked_by, allowed, exempt);
    }
    let entry = AuditEntry {
        at: Utc::now().trunc_subsecs(3),
        event,
        tunnel_id: tunnel.id().to_string(),
        cloudflare_tunnel_id: tunnel.status_or_empty().tunnel_id.clone(),
        namespace: tunnel.namespace_name().into(),
        name: tunnel.name_any(),
        owner: tunnel.spec.owner.clone(),
        slug: Some(name.first_label().into()),
        hostname: Some(name.to_string()),
    };
    store.enqueue(entry, None);
}

/// Records what writing a status would make known. The translator tells of a Gateway's hostnames, since no status lists
/// them all.
pub fn record_status(store: &Store, config: &Config, tunnel: &Tunnel, new: &TunnelStatus) {
    let old = tunnel.status_or_empty();
    if tunnel.spec.belongs_to_gateway() {
        return;
    }
    let is_up = |status: &&HostnameStatus| status.published || status.repairing;
    let is_users = tunnel.spec.router.is_none();
    let change = |status: &HostnameStatus| HostnameChange {
        asked_by: status.asked_by.clone().unwrap_or_else(|| format!("Tunnel {}", tunnel.full_name())),
        revision: tunnel.resource_version().unwrap_or_default(),
        allowed: Vec::new(),
        exempt: Vec::new(),
    };

    for (index, after) in new.hostnames.iter().enumerate().filter(|(_, it)| it.published) {
        let name = &after.name;
        let event = match old.hostname(name).filter(is_up) {
            // The Tunnel's own row names that one.
            None if is_users && index == 0 && old.activated_at.is_none() => continue,
            None => AuditEvent::HostnamePublished,
            Some(before) if before.login == after.login || lacks_only_the_hash(old, before) => continue,
            Some(_) if after.login.is_some() => AuditEvent::LoginChanged,
            Some(_) => AuditEvent::LoginRemoved,
        };
        let allowed = config.access_at(tunnel, name).into_iter().flat_map(Access::guests).collect();
        let exempt = config.exempt_paths(tunnel, name).into_iter().map(Into::into).collect();
        record_hostname(store, tunnel, name, event(HostnameChange { allowed, exempt, ..change(after) }));
    }

    let has_gone = |before: &&HostnameStatus| new.hostname(&before.name).is_none_or(|after| !is_up(&after));
    let stops_whole = is_users && tunnel.deleted_at().is_some();
    for before in old.hostnames.iter().filter(is_up).filter(has_gone).filter(|_| !stops_whole) {
        record_hostname(store, tunnel, &before.name, AuditEvent::HostnameWithdrawn(change(before)));
    }
}

/// Whether a status has a login in force at a hostname, and no hash to compare the next one with.
fn lacks_only_the_hash(status: &TunnelStatus, hostname: &HostnameStatus) -> bool {
    hostname.login.is_none() && status.access.as_ref().is_some_and(|access| access.is_in_force(&hostname.name))
}
