//! The cache of the Cloudflare account, which all Tunnels share.
//!
//! A *mark* is a name or comment that says which install and Tunnel made a resource.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    known::{Known, Observed},
    table::Table,
};
use crate::{
    cloudflare::{App, Groups, Id, Organization, Record, TunnelId, Zone},
    controller::time::{Moment, seconds},
    resource::{Domains, Hostname, ReplacedRecord, Uid},
};

/// The old values of handed-over records that a tunnel keeps.
pub type RecordBackups = BTreeMap<Hostname, Vec<ReplacedRecord>>;

#[derive(Default)]
pub struct Account {
    /// The live Cloudflare tunnels with this install's mark, and the Tunnel that each was made for.
    pub tunnels: BTreeMap<TunnelId, Uid>,
    /// When the last complete listing of `tunnels` began.
    pub tunnels_listed_at: Option<Moment>,
    /// For tunnels that were read by id, the Tunnel that each was made for. None if this install did not make it.
    pub makers: BTreeMap<TunnelId, Option<Uid>>,
    /// The old record values that are stored in the rules of tunnels whose Tunnels are gone.
    pub backups: BTreeMap<TunnelId, RecordBackups>,
    /// The zone found for each name that was looked up, and when. A zone that was once found is not forgotten.
    pub lookups: BTreeMap<Hostname, (Option<Zone>, Moment)>,
    /// By zone id.
    pub records: BTreeMap<Id, Table<Record>>,
    /// By zone, the names that have a record of some other type, such as TXT.
    pub occupied: BTreeMap<Id, BTreeSet<Hostname>>,
    /// Access applications by address: a hostname, followed by the path for an exempt path.
    pub apps: Table<App>,
    /// The addresses with a wildcard or a path at which someone else has a login.
    pub foreign_logins: BTreeSet<Hostname>,
    /// The addresses with a path at which someone else has an application, and its audience.
    /// The audience is None if the application lets everyone through.
    pub foreign_paths: BTreeMap<Hostname, Option<String>>,
    /// The marks that this install's Access policies bear.
    pub policies: Observed<BTreeSet<String>>,
    pub admits_guests: Observed<bool>,
    /// Read once some login names a group.
    pub groups: Observed<Groups>,
    pub organization: Observed<Organization>,
    /// When the last purge of each hostname began, for the purges of the last minutes.
    pub purged_at: BTreeMap<Hostname, Moment>,
    /// Whether Cloudflare has been seen to take no rules for a locally managed tunnel.
    pub refuses_own_rules: bool,
    /// When the token was last seen to have the permission for tunnels.
    pub permitted_at: Option<Moment>,
}

/// The zone in which a hostname's record belongs, as far as that is known.
pub enum ZoneLookup<'a> {
    Found(&'a Zone, &'a Table<Record>),
    /// The zone of this name has to be looked up first.
    Needed(Hostname),
    /// The API token saw no zone for the hostname at this time.
    NotFound(Moment),
}

impl Account {
    pub fn locate(&self, domains: &Domains, name: &Hostname) -> ZoneLookup<'_> {
        // A domain that the admin named may have a zone of its own, below one that is known.
        let domain = domains.names().filter(|domain| name.is_within(domain)).max_by_key(|domain| domain.as_str().len());
        if let Some(domain) = domain.filter(|domain| !self.lookups.contains_key(domain)) {
            return ZoneLookup::Needed(domain.clone());
        }
        let zone = self.zones().filter(|zone| name.is_within(&zone.name)).max_by_key(|zone| zone.name.as_str().len());
        if let Some(zone) = zone
            && let Some(records) = self.records.get(&zone.id)
        {
            return ZoneLookup::Found(zone, records);
        }
        match self.lookups.get(name) {
            Some((_, asked_at)) => ZoneLookup::NotFound(*asked_at),
            None => ZoneLookup::Needed(name.clone()),
        }
    }

    pub fn zones(&self) -> impl Iterator<Item = &Zone> {
        self.lookups.values().filter_map(|(zone, _)| zone.as_ref())
    }

    /// When a zone was last asked about.
    pub fn read_at(&self, zone: &Zone) -> Option<Moment> {
        self.lookups.values().filter(|(other, _)| other.as_ref() == Some(zone)).map(|(_, at)| *at).max()
    }

    /// The wildcard record that would answer for a name, if that had no record of ours.
    /// A record of any type ends a wildcard at its own name and below.
    pub fn wildcard_over(&self, domains: &Domains, name: &Hostname) -> Option<&Record> {
        let ZoneLookup::Found(zone, records) = self.locate(domains, name) else { return None };
        let has_other_type = |name: &Hostname| self.occupied.get(&zone.id).is_some_and(|names| names.contains(name));
        let mut below = name.clone();
        for above in name.self_and_parents().skip(1).take_while(|above| above.is_within(&zone.name)) {
            if has_other_type(&below) || (below != *name && records.last(&below).is_some()) {
                return None;
            }
            let wildcard = above.wildcard_below();
            if wildcard != *name && (records.last(&wildcard).is_some() || has_other_type(&wildcard)) {
                return records.last(&wildcard);
            }
            below = above;
        }
        None
    }

    /// Whether a record that is not `is_own` keeps a wildcard from a name below it. None until the zone has been read.
    pub fn is_shadowed(
        &self,
        domains: &Domains,
        name: &Hostname,
        wildcard: &Hostname,
        is_own: impl Fn(&Record) -> bool,
    ) -> Option<bool> {
        let ZoneLookup::Found(zone, records) = self.locate(domains, name) else { return None };
        let occupied = self.occupied.get(&zone.id)?;
        let is_taken =
            |name: &Hostname| occupied.contains(name) || records.last(name).is_some_and(|record| !is_own(record));
        let mut between = name.self_and_parents().take_while(|above| wildcard.covers(above) && above != wildcard);
        Some(between.any(|above| is_taken(&above) || (above != *name && is_taken(&above.wildcard_below()))))
    }

    /// A lower bound on a zone's records. Several records of one kind at one name count once.
    pub fn count_records(&self, zone: &Id) -> usize {
        self.records.get(zone).map_or(0, Table::count) + self.occupied.get(zone).map_or(0, BTreeSet::len)
    }

    pub fn records_for(&self, domains: &Domains, name: &Hostname) -> Option<&Table<Record>> {
        if let ZoneLookup::Found(_, records) = self.locate(domains, name) { Some(records) } else { None }
    }

    pub fn was_purged_since(&self, name: &Hostname, since: Moment) -> bool {
        self.purged_at.get(name).is_some_and(|&at| at >= since)
    }

    /// The records that a hostname had before its record came to lead to that tunnel.
    pub fn backup(&self, tunnel: &TunnelId, name: &Hostname) -> Option<&[ReplacedRecord]> {
        self.backups.get(tunnel)?.get(name).map(Vec::as_slice)
    }

    /// Drops the lookups, purge times, makers and backups that nothing needs any more.
    pub fn forget_unused(&mut self, now: Moment) {
        self.lookups.retain(|_, (zone, asked_at)| zone.is_some() || now - *asked_at < seconds(300));
        self.purged_at.retain(|_, at| now - *at < seconds(600));
        if !self.makers.is_empty() || !self.backups.is_empty() {
            let records = self.records.values().flat_map(Table::possible_marked);
            let targets: BTreeSet<TunnelId> = records.filter_map(Record::tunnel).collect();
            self.makers.retain(|id, _| targets.contains(id));
            self.backups.retain(|id, _| targets.contains(id));
        }
    }

    /// The Tunnel for which this install made a tunnel.
    pub fn maker(&self, id: &TunnelId) -> Known<&Uid> {
        match (self.tunnels.get(id), self.makers.get(id)) {
            (Some(uid), _) | (None, Some(Some(uid))) => Known::Seen(uid),
            (None, Some(None)) => Known::Absent,
            (None, None) => Known::Unknown,
        }
    }
}
