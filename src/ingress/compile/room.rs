//! A limit on paths, within which those that are served keep their place.

use std::collections::BTreeSet;

use crate::ingress::warning::Warning;

pub struct Room<K> {
    held: BTreeSet<K>,
    free: usize,
    limit: usize,
}

impl<K: Ord> Room<K> {
    /// `held` are the places that are served, and still wanted.
    pub fn new(held: BTreeSet<K>, limit: usize) -> Self {
        Self { free: limit.saturating_sub(held.len()), held, limit }
    }

    /// Gives one Ingress all the places that it lacks, or none.
    pub fn take(&mut self, places: impl Iterator<Item = K>) -> Result<(), Warning> {
        let mut new: BTreeSet<K> = places.filter(|place| !self.held.contains(place)).collect();
        let note =
            || format!("its new paths are not served: a namespace's Ingresses may have {} paths in all", self.limit);
        self.free = self.free.checked_sub(new.len()).ok_or_else(|| Warning::new("TooManyRoutes", note()))?;
        self.held.append(&mut new);
        Ok(())
    }
}
