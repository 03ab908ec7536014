//! Updates the observed state of DNS zones and their records when a step starts or ends.

use std::collections::{BTreeMap, BTreeSet};

use super::task::Affected;
use crate::{
    cloudflare::{Id, Listing, Record, Zone},
    controller::{
        observed::{World, WriteOutcome},
        step::Step,
        time::Moment,
    },
    resource::Hostname,
};

pub fn begin(world: &mut World, step: &Step) {
    if let Some(RecordWrite { zone, name, record }) = record_write(step) {
        world.account.records.entry(zone.clone()).or_default().change(name, |row| row.begin_write(record.cloned()));
    }
}

/// Returns the name that was written.
pub fn end(world: &mut World, step: &Step, outcome: WriteOutcome, now: Moment) -> Option<Hostname> {
    let RecordWrite { zone, name, .. } = record_write(step)?;
    world.account.records.entry(zone.clone()).or_default().change(name, |row| row.end_write(outcome, now));
    Some(name.clone())
}

struct RecordWrite<'a> {
    zone: &'a Id,
    name: &'a Hostname,
    /// What the write leaves at the name. None for a deletion.
    record: Option<&'a Record>,
}

fn record_write(step: &Step) -> Option<RecordWrite<'_>> {
    match step {
        Step::CreateRecord(zone, new) | Step::UpdateRecord(zone, _, new) => {
            Some(RecordWrite { zone, name: &new.name, record: Some(new) })
        }
        Step::DeleteRecord(zone, old) => Some(RecordWrite { zone, name: &old.name, record: None }),
        _ => None,
    }
}

/// Takes in a listing of a zone's records. A change of its delegations affects every Tunnel.
pub fn list(world: &mut World, zone: &Id, listing: Listing<Record>, began: Moment, now: Moment) -> Affected {
    let (account, is_whole) = (&mut world.account, listing.gap.is_none());
    let Some(records) = account.records.get_mut(zone) else { return Affected::default() };
    let mut by_name = BTreeMap::<Hostname, Vec<Record>>::new();
    let mut occupied = BTreeSet::new();
    for record in listing.items {
        if record.blocks_cname() {
            by_name.entry(record.name.clone()).or_default().push(record);
        } else {
            occupied.insert(record.name);
        }
    }
    account.occupied.insert(zone.clone(), occupied);

    let listed = by_name.into_iter().filter_map(|(name, all)| Some((name, Record::combine(all)?))).collect();
    let old_delegations: Vec<Hostname> = records.names_where(Record::is_delegation).cloned().collect();
    let hostnames = records.apply_listing(listed, is_whole, began, now);
    Affected {
        hostnames,
        all_tunnels: records.names_where(Record::is_delegation).ne(&old_delegations),
        tunnels: Vec::new(),
    }
}

/// Takes in the lookup of a domain's zone. A lookup that finds nothing keeps the earlier answer.
pub fn find_zone(world: &mut World, domain: &Hostname, zone: Option<Zone>, began: Moment) -> Affected {
    let account = &mut world.account;
    let is_changed = |zone: &Zone| account.zones().any(|other| other.name == zone.name && other != zone);
    let all_tunnels = zone.as_ref().is_some_and(is_changed);
    let earlier = account.lookups.remove(domain).and_then(|(zone, _)| zone);
    if let Some(zone) = &zone {
        account.records.entry(zone.id.clone()).or_default();
        // A zone that was deleted and made again has a new id.
        for (other, _) in account.lookups.values_mut() {
            if let Some(other) = other
                && other.name == zone.name
            {
                *other = zone.clone();
            }
        }
    }
    account.lookups.insert(domain.clone(), (zone.or(earlier), began));
    let zones: Vec<Id> = account.zones().map(|zone| zone.id.clone()).collect();
    account.records.retain(|id, _| zones.contains(id));
    account.occupied.retain(|id, _| zones.contains(id));
    Affected { all_tunnels, ..Affected::default() }
}
