//! A zone's records or an account's Access applications, by hostname.

use std::collections::{BTreeMap, BTreeSet};

use super::known::{Known, Observed};
use crate::{
    cloudflare::{App, Record},
    controller::time::{Moment, seconds},
    resource::{Hostname, InstallId},
};

/// Something is changed or deleted only if a listing showed it this lately.
const RECENT: std::time::Duration = seconds(10);

pub trait Marked: PartialEq {
    /// Where an install says whose it is.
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
    marked: BTreeMap<String, BTreeSet<Hostname>>,
    /// When the last whole listing began. Only that shows a name to be free.
    listed_at: Option<Moment>,
    received_at: Moment,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { rows: BTreeMap::new(), marked: BTreeMap::new(), listed_at: None, received_at: Moment::default() }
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

    /// How many names may have something.
    pub fn count(&self) -> usize {
        self.rows.values().filter(|row| row.possible().next().is_some()).count()
    }

    pub fn listed_at(&self) -> Option<Moment> {
        self.listed_at
    }

    pub fn was_read_since(&self, name: &Hostname, since: Moment) -> bool {
        self.rows.get(name).map_or(self.listed_at >= Some(since), |row| row.was_read_since(since))
    }

    /// Whether what is known of the name is good enough to change it for a reason that arose at `since`.
    pub fn is_fresh(&self, name: &Hostname, since: Moment, now: Moment) -> bool {
        self.was_read_since(name, since.max(self.listed_at.unwrap_or_default())) && now - self.received_at <= RECENT
    }

    pub fn names_marked(&self, mark: &str) -> impl Iterator<Item = &Hostname> + use<'_, T> {
        self.marked.get(mark).into_iter().flatten()
    }

    /// By what was last known.
    pub fn names_where(&self, test: fn(&T) -> bool) -> impl Iterator<Item = &Hostname> {
        self.rows.iter().filter(move |(_, row)| row.last().is_some_and(test)).map(|(name, _)| name)
    }

    pub fn seen_with_prefix(&self, prefix: &str) -> impl Iterator<Item = (&Hostname, &T)> {
        let names = self.marked.iter().filter(move |(mark, _)| mark.starts_with(prefix)).flat_map(|(_, names)| names);
        names.filter_map(|name| Some((name, self.rows.get(name)?.seen()?)))
    }

    /// Everything with some install's mark that may be there.
    pub fn possible_marked(&self) -> impl Iterator<Item = &T> {
        self.marked.values().flatten().flat_map(|name| self.possible(name))
    }

    /// Takes in a listing, and returns the names whose content it changed or settled.
    pub fn absorb(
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
                Some(row) if !row.heeds(began) => {}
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
        (self.listed_at, self.received_at) = (is_whole.then_some(began).or(self.listed_at), now);
        changed
    }

    /// Changes one row, and keeps the index of marks in step.
    pub fn change(&mut self, name: &Hostname, change: impl FnOnce(&mut Observed<T>)) {
        let unlisted = || self.listed_at.map_or_else(Observed::default, |at| Observed::sure(None, at));
        let row = self.rows.entry(name.clone()).or_insert_with(unlisted);
        for mark in row.possible().map(Marked::mark) {
            if self.marked.get_mut(mark).is_some_and(|names| names.remove(name) && names.is_empty()) {
                self.marked.remove(mark);
            }
        }
        change(row);
        for mark in row.possible().map(Marked::mark).filter(|mark| InstallId::is_any_comment(mark)) {
            self.marked.entry(mark.into()).or_default().insert(name.clone());
        }
    }
}

impl Table<App> {
    /// Where an application is known, which leaves out the destinations that an admin added.
    pub fn addresses_of(&self, app: &App) -> Vec<Hostname> {
        app.addresses().filter(|address| self.last(address).is_some_and(|other| other.id == app.id)).collect()
    }
}
