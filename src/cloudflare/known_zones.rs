//! What Cloudflare has said of zones.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::Instant;

use super::Id;
use crate::resource::Hostname;

/// How long a domain with no zone is left alone before it is looked up again.
const ABSENCE_LASTS: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Zone {
    pub id: Id,
    pub name: Hostname,
}

/// The answers so far, by the name that was asked about.
#[derive(Default)]
pub(super) struct KnownZones(Mutex<BTreeMap<Hostname, (Option<Zone>, Instant)>>);

impl KnownZones {
    pub fn get(&self, domain: &Hostname) -> Option<Option<Zone>> {
        let mut known = self.0.lock();
        known.retain(|_, (zone, asked_at)| zone.is_some() || asked_at.elapsed() < ABSENCE_LASTS);
        known.get(domain).map(|(zone, _)| zone.clone())
    }

    pub fn insert(&self, domain: Hostname, answer: Option<Zone>) {
        self.0.lock().insert(domain, (answer, Instant::now()));
    }

    pub fn holding(&self, hostname: &Hostname) -> Option<Zone> {
        let known = self.0.lock();
        let zones = known.values().filter_map(|(zone, _)| zone.as_ref());
        zones.filter(|zone| hostname.is_within(&zone.name)).max_by_key(|zone| zone.name.as_str().len()).cloned()
    }
}
