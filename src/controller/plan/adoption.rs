//! Records that the admin has handed over. Their old values are kept in the status and among the tunnel's rules, and
//! are put back if the Tunnel lets go of the name while the hand-over stands.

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

/// cloudflared says that it is ready before it has its rules, and nothing tells when they reach it.
const SETTLING: Duration = seconds(3);

/// Whether the Tunnel may take a name from the record that serves it.
pub fn is_offered(view: &View, name: &Hostname, serving: &Record) -> bool {
    !view.is_this_installs(serving) && !view.is_served_by(serving) && may_take(view, view.tunnel(), name, serving)
}

pub fn may_take(view: &View, tunnel: &Tunnel, name: &Hostname, serving: &Record) -> bool {
    let namespace = view.world.namespace_for(tunnel, name);
    namespace.is_some() && view.config.settings.hand_over.cover(tunnel, namespace, name, serving)
}

/// What the admin handed over goes on from one Tunnel only to another that could have had it from the start.
pub fn may_inherit(view: &View, name: &Hostname, record: &Record) -> bool {
    let old = view.world.owner_of(record.mark()).and_then(|holder| owed_by(view, &holder.object, name));
    view.is_handed_over(name, record) && old.is_none_or(|old| may_take(view, view.tunnel(), name, &old))
}

/// Set if a change of the handed-over record was sent and not answered.
pub fn may_be_taken_until(view: &View, name: &Hostname) -> Option<Moment> {
    view.facts.record_sent_at.filter(|_| owed(view, name).is_some()).map(|at| at + Unanswered::MAY_LAND_FOR)
}

/// To be called for as long as the Tunnel could serve the name.
pub fn has_settled(plan: &mut Plan, name: &Hostname) -> bool {
    plan.has_lasted(Timer::Able(name.clone()), SETTLING)
}

/// Asks what a record from before a restore had replaced. Says whether that is known.
pub fn recall(view: &View, plan: &mut Plan, record: &Record) -> bool {
    let unread = predecessor(view, record).filter(|id| !view.world.account.memos.contains_key(id));
    unread.map(|id| plan.ask(Step::ReadMemos(id))).is_none()
}

/// The earlier tunnel that a record of this Tunnel's still leads to, if that tunnel may keep an old value for it.
fn predecessor(view: &View, record: &Record) -> Option<TunnelId> {
    let may_have_memo = !view.config.settings.hand_over.is_empty() && view.bears_mark(record);
    record.tunnel().filter(|id| may_have_memo && view.facts.tunnel.last() != Some(id))
}

/// Whether the stored status has all that is needed to put the old record back. Once the record has moved, its old
/// values cannot be looked up.
pub fn is_kept(view: &View, name: &Hostname) -> bool {
    let stored = view.status().hostname(name).map(|told| told.replaced.as_slice());
    stored.unwrap_or_default() == replaced(view, name)
}

/// What the status is to keep for a hostname. It goes with the record from one Tunnel to the next.
pub fn replaced(view: &View, name: &Hostname) -> Vec<ReplacedRecord> {
    let record = view.records_for(name).and_then(|records| records.last(name));
    let keeper = match record.filter(|_| view.ledger.holder(name) == Some(view.uid)) {
        Some(record)
            if let Some(memo) = predecessor(view, record).and_then(|id| view.world.account.memo(&id, name)) =>
        {
            return memo.to_vec();
        }
        Some(record) if is_offered(view, name, record) => return values(record),
        Some(record) if may_inherit(view, name, record) => view.world.owner_of(record.mark()).unwrap_or(view.facts),
        _ => view.facts,
    };
    keeper.object.state().hostname(name).map(|told| told.replaced.clone()).unwrap_or_default()
}

/// Whether the hostname serves another controller's Ingresses, or did when it last had any routes.
pub fn is_borrowed(view: &View, name: &Hostname) -> bool {
    let summary = view.routes().and_then(|routes| routes.hostnames.get(name)).filter(|summary| summary.is_served);
    summary.map_or_else(|| view.status().hostname(name).is_some_and(|it| it.borrowed), |summary| summary.is_borrowed)
}

/// What is to be put back in place of the Tunnel's record. Once the admin ends the hand-over, the
/// move is final: the old target may be gone, or someone else's. A borrowed hostname's old controller still serves it.
pub fn owed(view: &View, name: &Hostname) -> Option<Record> {
    owed_by(view, view.tunnel(), name)
}

fn owed_by(view: &View, tunnel: &Tunnel, name: &Hostname) -> Option<Record> {
    let status = tunnel.state().hostname(name)?;
    let old = Record::restored(name, &status.replaced);
    // A Gateway no longer knows whose the name was, once the route has gone.
    let hand_overs = &view.config.settings.hand_over;
    old.filter(|old| status.borrowed || hand_overs.cover(tunnel, view.world.namespace_for(tunnel, name), name, old))
}

fn values(record: &Record) -> Vec<ReplacedRecord> {
    record.all().map(Record::value).collect()
}
