//! Adoption of DNS records that the admin has listed in `handOver`.
//!
//! A record's old values are kept in the Tunnel's status, and as a *backup* among the Cloudflare tunnel's rules. They
//! are put back if the Tunnel gives up the hostname while `handOver` still lists it.

use std::time::Duration;

use super::{
    builder::{Plan, Timer},
    view::View,
};
use crate::{
    cloudflare::{Record, TunnelId},
    controller::{
        observed::{Marked, Unanswered},
        step::Step,
        time::{Moment, seconds},
    },
    resource::{Hostname, ReplacedRecord, Tunnel},
};

/// cloudflared reports ready before it has its rules, and there is no signal for when they arrive.
const SETTLE_TIME: Duration = seconds(3);

/// Whether `serving` is someone else's record from which this Tunnel may take the hostname.
pub fn is_adoptable(view: &View, name: &Hostname, serving: &Record) -> bool {
    !view.has_install_mark(serving) && !view.is_served_by(serving) && may_take(view, view.tunnel(), name, serving)
}

/// Whether `handOver` gives the hostname that `serving` serves to `tunnel`.
pub fn may_take(view: &View, tunnel: &Tunnel, name: &Hostname, serving: &Record) -> bool {
    let namespace = view.world.namespace_for(tunnel, name);
    namespace.is_some() && view.config.settings.hand_over.cover(tunnel, namespace, name, serving)
}

/// Whether this Tunnel may take a record from a Tunnel that is handing the hostname over.
/// An adopted record passes only to a Tunnel that could have adopted the original.
pub fn may_inherit(view: &View, name: &Hostname, record: &Record) -> bool {
    let holder = view.world.owner_of(record.mark());
    let old = holder.and_then(|holder| record_to_restore_for(view, &holder.object, name));
    view.is_handed_over(name, record) && old.is_none_or(|old| may_take(view, view.tunnel(), name, &old))
}

/// Until when an unanswered write may still replace the adopted record.
pub fn may_be_taken_until(view: &View, name: &Hostname) -> Option<Moment> {
    view.facts
        .record_sent_at
        .filter(|_| record_to_restore(view, name).is_some())
        .map(|at| at + Unanswered::MAY_LAND_FOR)
}

/// Whether the Tunnel has been able to serve the hostname for long enough. Call it only while the Tunnel is able.
pub fn has_settled(plan: &mut Plan, name: &Hostname) -> bool {
    plan.has_lasted(Timer::ReadyToServe(name.clone()), SETTLE_TIME)
}

/// Asks for the backups of the tunnel that a record from before a restore leads to.
/// Returns true if none are left to read.
pub fn require_backups(view: &View, plan: &mut Plan, record: &Record) -> bool {
    if let Some(id) = predecessor(view, record)
        && !view.world.account.backups.contains_key(&id)
    {
        plan.ask(Step::ReadRecordBackups(id));
        return false;
    }
    true
}

/// The earlier tunnel that a record of this Tunnel's still leads to, if that tunnel may keep an old value for it.
fn predecessor(view: &View, record: &Record) -> Option<TunnelId> {
    let may_have_backup = !view.config.settings.hand_over.is_empty() && view.has_own_mark(record);
    record.tunnel().filter(|id| may_have_backup && view.facts.tunnel.last() != Some(id))
}

/// Whether the stored status has all that is needed to put the old record back. Once the record has moved, its old
/// values cannot be looked up.
pub fn are_old_values_stored(view: &View, name: &Hostname) -> bool {
    let stored = view.status().hostname(name).map(|recorded| recorded.replaced.as_slice());
    stored.unwrap_or_default() == replaced(view, name)
}

/// The old record values that the status is to keep for a hostname. They pass with the record between Tunnels.
pub fn replaced(view: &View, name: &Hostname) -> Vec<ReplacedRecord> {
    let record = view.records_for(name).and_then(|records| records.last(name));
    let source = match record.filter(|_| view.ledger.holder(name) == Some(view.uid)) {
        Some(record)
            if let Some(backup) = predecessor(view, record).and_then(|id| view.world.account.backup(&id, name)) =>
        {
            return backup.to_vec();
        }
        Some(record) if is_adoptable(view, name, record) => return values(record),
        Some(record) if may_inherit(view, name, record) => view.world.owner_of(record.mark()).unwrap_or(view.facts),
        _ => view.facts,
    };
    source.object.status_or_empty().hostname(name).map(|recorded| recorded.replaced.clone()).unwrap_or_default()
}

/// Whether the hostname serves another controller's Ingresses, or did when it last had any routes.
pub fn is_borrowed(view: &View, name: &Hostname) -> bool {
    let summary = view.routes().and_then(|routes| routes.hostnames.get(name)).filter(|summary| summary.is_served);
    summary.map_or_else(
        || view.status().hostname(name).is_some_and(|recorded| recorded.borrowed),
        |summary| summary.is_borrowed,
    )
}

/// The record to put back in place of the Tunnel's.
///
/// None once the admin ends the hand-over, because the old target may be gone, or someone else's. A borrowed hostname
/// is always restored, because its old controller still serves it.
pub fn record_to_restore(view: &View, name: &Hostname) -> Option<Record> {
    record_to_restore_for(view, view.tunnel(), name)
}

fn record_to_restore_for(view: &View, tunnel: &Tunnel, name: &Hostname) -> Option<Record> {
    let status = tunnel.status_or_empty().hostname(name)?;
    let old = Record::restored(name, &status.replaced);
    // A Gateway no longer knows whose the hostname was, once the route has gone.
    let hand_overs = &view.config.settings.hand_over;
    old.filter(|old| status.borrowed || hand_overs.cover(tunnel, view.world.namespace_for(tunnel, name), name, old))
}

fn values(record: &Record) -> Vec<ReplacedRecord> {
    record.all().map(Record::value).collect()
}
