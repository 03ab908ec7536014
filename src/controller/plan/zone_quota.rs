//! Keeps one namespace from filling a zone, where the admin has set no limit on its hostnames.

use std::collections::BTreeMap;

use super::{
    builder::Plan,
    record::{self, RecordState},
    view::View,
    wildcard,
};
use crate::{
    cloudflare::{Id, Record, Zone},
    controller::{
        observed::{Marked, Table, ZoneLookup},
        step::Step,
    },
    resource::{Hostname, Problem, Reason},
};

/// A namespace may have this many records for each that the zone has left, so that one alone gets three quarters.
const RECORDS_PER_FREE_PLACE: usize = 3;

/// Blocks the new hostnames for which a namespace has no room. A record that was lost is always made again.
pub fn refuse_excess<'a>(view: &View<'a>, plan: &mut Plan, found: &mut BTreeMap<&'a Hostname, RecordState<'a>>) {
    if view.config.settings.max_hostnames_per_namespace.is_some() {
        return;
    }
    // Both include the records that this decision is about to make.
    let mut in_zone: BTreeMap<&Id, usize> = BTreeMap::new();
    let mut of_namespace: BTreeMap<(&Id, &str), usize> = BTreeMap::new();
    for (&name, found) in found {
        if matches!(found, RecordState::Absent { .. })
            && wildcard::is_new(view, name)
            && let ZoneLookup::Found(zone, records) = view.locate(name)
            && let Some(quota) = zone.record_quota
            && let Some(namespace) = view.world.namespace_for(view.tunnel(), name)
        {
            let total = in_zone.entry(&zone.id).or_insert_with(|| view.world.account.count_records(&zone.id));
            let own = of_namespace.entry((&zone.id, namespace)).or_insert_with(|| count(view, records, namespace));
            // Cloudflare itself refuses a namespace's first record in a full zone.
            if *own == 0 || *own < quota.saturating_sub(*total) * RECORDS_PER_FREE_PLACE {
                *total += 1;
                *own += 1;
            } else if view.world.account.read_at(zone) < Some(view.facts.changed_at) {
                // The zone may have moved to a larger plan.
                *found = RecordState::Unknown(plan.ask(Step::FindZone(zone.name.clone())));
            } else {
                let list = Step::ListRecords(zone.id.clone());
                let is_confirmed = record::watch_conflict(view, plan, name, records, list);
                *found = RecordState::Conflict { problem: no_room(name, namespace, zone), is_confirmed };
            }
        }
    }
}

fn count(view: &View, records: &Table<Record>, namespace: &str) -> usize {
    let is_its_own = |record: &&Record| {
        let owner = view.world.owner_of(record.mark());
        owner.and_then(|owner| view.world.namespace_for(&owner.object, &record.name)) == Some(namespace)
    };
    records.possible_marked().filter(is_its_own).count()
}

fn no_room(name: &Hostname, namespace: &str, zone: &Zone) -> Problem {
    let message = format!(
        "{name} gets no DNS record, since what is left of zone {} is kept for other namespaces than {namespace}: \
         remove a hostname, or ask the admin to set maxHostnamesPerNamespace",
        zone.name
    );
    Problem::new(Reason::QuotaExceeded, message)
}
