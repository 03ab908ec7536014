//! The cache of a zone's DNS records or an account's Access applications, indexed by hostname and by ownership mark.

use std::collections::{BTreeMap, BTreeSet};

use super::known::{Known, Observed};
use crate::{
    cloudflare::{App, Record},
    controller::time::{Moment, seconds},
    resource::{Hostname, InstallId},
};

/// A resource is changed or deleted only if a listing showed it this recently.
const MAX_LISTING_AGE: std::time::Duration = seconds(10);

/// A Cloudflare resource that can carry an ownership mark.
pub trait Marked: PartialEq {
    /// The text in which an install names the Tunnel that owns the resource.
    fn mark(&self) -> &str;
}

impl Marked for Record {
    fn mark(&self) -> &str {
        InstallId::split_comment(self.comment.as_deref().unwrap_or_default()).0
    }
}

impl Marked for App {
    fn mark(&self) -> &str {
        &self.name
    }
}

pub struct Table<T> {
    rows: BTreeMap<Hostname, Observed<T>>,
    names_by_mark: BTreeMap<String, BTreeSet<Hostname>>,
    /// When the last complete listing began. Only a complete listing shows that a hostname is free.
    listed_at: Option<Moment>,
    /// When the last listing, complete or not, arrived.
    received_at: Moment,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { rows: BTreeMap::new(), names_by_mark: BTreeMap::new(), listed_at: None, received_at: Moment::default() }
    }
}

impl<T: Marked> Table<T> {
    pub fn get(&self, name: &Hostname) -> Known<&T> {
        let unlisted = if self.listed_at.is_some() { Known::Absent } else { Known::Unknown };
        self.rows.get(name).map_or(unlisted, Observed::get)
    }

    /// Whether this leader has learned nothing of the name, and tried nothing.
    pub fn is_unread(&self, name: &Hostname) -> bool {
        self.rows.get(name).map_or(self.listed_at.is_none(), Observed::is_unread)
    }

    pub fn last(&self, name: &Hostname) -> Option<&T> {
        self.rows.get(name)?.last()
    }

    pub fn possible(&self, name: &Hostname) -> impl Iterator<Item = &T> + use<'_, T> {
        self.rows.get(name).into_iter().flat_map(Observed::possible)
    }

    /// How many hostnames may have a resource.
    pub fn count(&self) -> usize {
        self.rows.values().filter(|row| row.possible().next().is_some()).count()
    }

    pub fn listed_at(&self) -> Option<Moment> {
        self.listed_at
    }

    pub fn was_read_since(&self, name: &Hostname, since: Moment) -> bool {
        self.rows.get(name).map_or(self.listed_at >= Some(since), |row| row.was_read_since(since))
    }

    /// Whether a hostname was read recently enough to change its resource, for a reason that arose at `since`.
    pub fn is_fresh(&self, name: &Hostname, since: Moment, now: Moment) -> bool {
        self.was_read_since(name, since.max(self.listed_at.unwrap_or_default()))
            && now - self.received_at <= MAX_LISTING_AGE
    }

    pub fn names_marked(&self, mark: &str) -> impl Iterator<Item = &Hostname> + use<'_, T> {
        self.names_by_mark.get(mark).into_iter().flatten()
    }

    /// The hostnames whose last known resource passes `test`.
    pub fn names_where(&self, test: fn(&T) -> bool) -> impl Iterator<Item = &Hostname> {
        self.rows.iter().filter(move |(_, row)| row.last().is_some_and(test)).map(|(name, _)| name)
    }

    /// The resources that are known to exist, and whose mark starts with `prefix`.
    pub fn seen_with_prefix(&self, prefix: &str) -> impl Iterator<Item = (&Hostname, &T)> {
        let names =
            self.names_by_mark.iter().filter(move |(mark, _)| mark.starts_with(prefix)).flat_map(|(_, names)| names);
        names.filter_map(|name| Some((name, self.rows.get(name)?.seen()?)))
    }

    /// Every resource that may exist and has some install's mark.
    pub fn possible_marked(&self) -> impl Iterator<Item = &T> {
        self.names_by_mark.values().flatten().flat_map(|name| self.possible(name))
    }

    /// Takes in a listing, and returns the names whose content it changed or settled.
    pub fn apply_listing(
        &mut self,
        mut listed: BTreeMap<Hostname, T>,
        is_whole: bool,
        began: Moment,
        now: Moment,
    ) -> Vec<Hostname> {
        let unlisted = self.rows.keys().filter(|name| is_whole && !listed.contains_key(name));
        let names: Vec<Hostname> = unlisted.chain(listed.keys()).cloned().collect();
        let mut changed = Vec::new();
        for name in names {
            let value = listed.remove(&name);
            match self.rows.get_mut(&name) {
                Some(row) if !row.accepts_read(began) => {}
                Some(row) if value.is_some() && row.seen() == value.as_ref() => row.read(value, began),
                _ => {
                    self.change(&name, |row| row.read(value, began));
                    if self.last(&name).is_none() {
                        self.rows.remove(&name);
                    }
                    changed.push(name);
                }
            }
        }
        if is_whole {
            self.listed_at = Some(began);
        }
        self.received_at = now;
        changed
    }

    /// Changes one row, and keeps the index of marks in step.
    pub fn change(&mut self, name: &Hostname, change: impl FnOnce(&mut Observed<T>)) {
        let unlisted = || self.listed_at.map_or_else(Observed::default, |at| Observed::sure(None, at));
        let row = self.rows.entry(name.clone()).or_insert_with(unlisted);
        for mark in row.possible().map(Marked::mark) {
            if let Some(names) = self.names_by_mark.get_mut(mark)
                && names.remove(name)
                && names.is_empty()
            {
                self.names_by_mark.remove(mark);
            }
        }
        change(row);
        for mark in row.possible().map(Marked::mark).filter(|mark| InstallId::is_any_comment(mark)) {
            self.names_by_mark.entry(mark.into()).or_default().insert(name.clone());
        }
    }
}

impl Table<App> {
    /// The addresses under which an application is cached. That leaves out destinations that an admin added.
    pub fn addresses_of(&self, app: &App) -> Vec<Hostname> {
        app.addresses().filter(|address| self.last(address).is_some_and(|other| other.id == app.id)).collect()
    }
}
