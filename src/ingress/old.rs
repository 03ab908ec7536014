//! The Ingresses that were there before the router. They stay so if their Tunnel is made again.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;

use super::wish::Reading;
use crate::resource::{Tunnel, annotation};

/// How long an Ingress that has gone is waited for, since it may be about to be made again.
pub const LINGER: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct OldIngresses {
    pub names: BTreeSet<String>,
    /// Since when each has been gone. A later Ingress of that name is a new one.
    gone_since: BTreeMap<String, Instant>,
}

impl OldIngresses {
    pub fn update(&mut self, tunnel: Option<&Tunnel>, readings: &[Arc<Reading>]) {
        let (Self { names, gone_since }, now) = (self, Instant::now());
        let is_there = |name: &String| readings.iter().any(|it| it.plain.name == *name);
        match tunnel.map(|tunnel| tunnel.annotation(annotation::OLD_INGRESSES)) {
            Some(Some(list)) => *names = list.split_terminator(',').map(Into::into).collect(),
            // An earlier release made it.
            Some(None) => names.extend(readings.iter().map(|it| it.plain.name.clone())),
            None => names.retain(is_there),
        }
        gone_since.retain(|name, since| names.contains(name) && (*since + LINGER <= now || !is_there(name)));
        for name in names.iter().filter(|name| !is_there(name)) {
            gone_since.entry(name.clone()).or_insert(now);
        }
        names.retain(|name| gone_since.get(name).is_none_or(|since| *since + LINGER > now));
    }

    /// When the next that has gone is due to be forgotten.
    pub fn forgets_at(&self) -> Option<Instant> {
        self.gone_since.values().map(|&since| since + LINGER).filter(|&at| at > Instant::now()).min()
    }
}
