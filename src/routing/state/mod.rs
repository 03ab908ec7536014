//! The translator without its I/O: events go in, and writes, messages and statuses come out.
//!
//! `reconcile` runs it against the real cluster, and the simulation against a model.

mod delivery;
mod events;
#[cfg(test)]
mod fixtures;
mod parents;
mod plan;
mod statuses;
mod tunnel;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use chrono::{DateTime, Utc};

use self::delivery::Delivery;
#[cfg(test)]
pub use self::plan::Plan;
pub use self::{
    delivery::StoredTable,
    events::Event,
    plan::{Outcome, RouterObjects},
    statuses::StatusWrite,
    tunnel::TunnelWrite,
};
use super::{
    model::{Fault, FileId, Files, Key, ObjectId},
    resources::{Dependency, Resources},
    status::Queue,
    translate::{Memo, Reports, Translation},
};
use crate::{
    controller::{ClaimRequests, ClaimResults, Config, FromTranslator, Metrics, RouteSummary},
    resource::{GROUP, Hostname, Uid},
};

/// All that one leader remembers. It is dropped whole when the leadership ends.
pub struct State {
    config: Arc<Config>,
    metrics: Metrics,
    resources: Resources,
    /// The namespaces whose Ingresses must be lowered again.
    unlowered: BTreeSet<Arc<str>>,
    tunnel_keys: HashMap<Uid, Key>,
    claims: HashMap<Uid, ClaimResults>,
    parents: BTreeMap<ObjectId, Memory>,
    statuses: Queue,
    /// What each Ingress has had an Event for.
    warned: HashMap<Key, BTreeSet<Fault>>,
    is_listing_routes: bool,
    outbox: Outbox,
}

/// What has come up since it was last taken.
#[derive(Default)]
pub struct Outbox {
    /// The parents that are to be reconciled.
    pub due: BTreeSet<ObjectId>,
    /// Those that are no more.
    pub retired: Vec<ObjectId>,
    /// The Tunnels that are no more.
    pub gone: Vec<Uid>,
    /// For the controller.
    pub messages: Vec<(Uid, FromTranslator)>,
    /// Whether the HTTPRoutes must be listed. Which are kept whole depends on which Gateways are ours.
    pub must_list_routes: bool,
}

/// What lasts from one reconciliation of a parent to the next.
#[derive(Default)]
struct Memory {
    translation: Option<Translation>,
    /// Whether nothing has changed that the translation depends on.
    is_current: bool,
    reads: HashSet<Dependency>,
    memo: Memo,
    departed_since: BTreeMap<Hostname, DateTime<Utc>>,
    delivery: Delivery,
    /// What the controller was last sent.
    requests: Option<Arc<ClaimRequests>>,
    summary: Option<Arc<RouteSummary>>,
    /// Since when the ledger has owed an answer.
    asked_at: Option<DateTime<Utc>>,
    /// The last that was handed out, until the watch brings news of the Tunnel.
    tunnel_write: Option<TunnelWrite>,
    /// How the last writes went.
    outcome: Outcome,
    reports: Option<Reports>,
    has_put_off_reports: bool,
    /// The labels under which its closed routes are counted.
    counted: Vec<(&'static str, &'static str)>,
}

impl State {
    pub fn new(config: Arc<Config>, metrics: Metrics) -> Self {
        Self {
            config,
            metrics,
            resources: Resources::default(),
            unlowered: BTreeSet::new(),
            tunnel_keys: HashMap::new(),
            claims: HashMap::new(),
            parents: BTreeMap::new(),
            statuses: Queue::default(),
            warned: HashMap::new(),
            is_listing_routes: false,
            outbox: Outbox::default(),
        }
    }

    pub fn take_outbox(&mut self) -> Outbox {
        let mut outbox = std::mem::take(&mut self.outbox);
        outbox.retired.retain(|id| !self.parents.contains_key(id));
        outbox
    }

    /// What a GatewayClass names this install by.
    pub fn controller_name(&self) -> String {
        format!("{GROUP}/{}", self.config.settings.class_name)
    }

    /// What must be read before a parent is planned, each with the version to hand back.
    pub fn unread_files(&self, parent: &ObjectId) -> Vec<(FileId, u64)> {
        let mut unread: Vec<(FileId, u64)> = Vec::new();
        for dependency in self.parents.get(parent).into_iter().flat_map(|memory| &memory.reads) {
            if let Dependency::File(id) = dependency
                && let Some(file) = self.resources.files.get(id)
                && (file.content.is_none() || file.read_version < file.version)
            {
                unread.push((id.clone(), file.version));
            }
        }
        unread.sort();
        unread
    }

    pub fn put_file(&mut self, id: FileId, version: u64, content: Files) {
        let Some(file) = self.resources.files.get_mut(&id).filter(|file| file.read_version <= version) else { return };
        file.read_version = version;
        if file.content.as_ref() != Some(&content) {
            file.content = Some(content);
            self.invalidate(&Dependency::File(id));
        }
    }

    /// Has a parent reconciled, though its translation stands.
    fn wake(&mut self, parent: ObjectId) -> &mut Memory {
        self.outbox.due.insert(parent.clone());
        self.parents.entry(parent).or_default()
    }

    fn retranslate(&mut self, parent: ObjectId) {
        self.wake(parent).is_current = false;
    }

    fn invalidate(&mut self, dependency: &Dependency) {
        for (id, memory) in self.parents.iter_mut().filter(|(_, memory)| memory.reads.contains(dependency)) {
            memory.memo.invalidate(dependency.clone());
            memory.is_current = false;
            self.outbox.due.insert(id.clone());
        }
    }
}
