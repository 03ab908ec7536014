//! The translator without its I/O: events go in, and writes, messages and statuses come out.
//!
//! `reconcile` runs this state against the real cluster, and the simulation runs it against a model.
//!
//! A *parent* is what routes attach to: a Gateway, a namespace's Ingresses, or a Tunnel that a user wrote.
//! The translator asks the Tunnel controller for each parent's hostnames in *claim requests*. The controller's ledger
//! of who holds each hostname gives the *claim results*.

mod changes;
mod delivery;
mod events;
#[cfg(test)]
mod fixtures;
mod ingresses;
mod manifests;
mod parents;
mod plan;
mod progress;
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
    plan::{RouterObjects, RouterWritten, WriteResults},
    statuses::StatusWrite,
    tunnel::TunnelWrite,
};
use super::{
    model::{Fault, FileId, Files, Key, ObjectId, Route},
    resources::{Dependency, Resources, Store},
    status::Queue,
    translate::{AttachCache, Reports, Translation},
};
use crate::{
    controller::{ClaimRequests, ClaimResults, Config, FromTranslator, Metrics, RouteSummary},
    resource::{Hostname, Uid},
    wire::FailingRoutes,
};

/// Everything that one leader remembers. It is dropped when the leadership ends.
pub struct State {
    config: Arc<Config>,
    metrics: Metrics,
    resources: Resources,
    /// The namespaces whose Ingresses must be converted to routes again.
    stale_ingresses: BTreeSet<Arc<str>>,
    tunnel_keys: HashMap<Uid, Key>,
    claims: HashMap<Uid, ClaimResults>,
    failing: FailingRoutes,
    parents: BTreeMap<ObjectId, ParentState>,
    statuses: Queue,
    /// The warnings that each Ingress has had an Event for.
    warned: HashMap<Key, BTreeSet<Fault>>,
    is_listing_routes: bool,
    outbox: Outbox,
}

/// The work that has come up since the outbox was last taken.
#[derive(Default)]
pub struct Outbox {
    /// The parents that are to be reconciled.
    pub due: BTreeSet<ObjectId>,
    /// The parents that no longer exist.
    pub deleted_parents: Vec<ObjectId>,
    /// The Tunnels that no longer exist.
    pub deleted_tunnels: Vec<Uid>,
    /// For the controller.
    pub messages: Vec<(Uid, FromTranslator)>,
    /// Whether the HTTPRoutes must be listed again, since a Gateway has become ours and its routes were not cached.
    pub must_list_routes: bool,
}

/// What lasts from one reconciliation of a parent to the next.
#[derive(Default)]
struct ParentState {
    translation: Option<Translation>,
    /// Whether nothing has changed that the translation depends on.
    is_current: bool,
    reads: HashSet<Dependency>,
    cache: AttachCache,
    /// When each hostname lost its last route.
    departed_since: BTreeMap<Hostname, DateTime<Utc>>,
    delivery: Delivery,
    /// The last claim requests and the last summary that the controller was sent.
    requests: Option<Arc<ClaimRequests>>,
    summary: Option<Arc<RouteSummary>>,
    /// When the ledger was sent the requests that it has yet to answer.
    asked_at: Option<DateTime<Utc>>,
    /// The last planned write of the Tunnel. It is not repeated until the watch reports on the Tunnel.
    tunnel_write: Option<TunnelWrite>,
    /// How the last writes went.
    last_writes: WriteResults,
    /// What the statuses of the parent and its routes are built from.
    reports: Option<Reports>,
    /// Whether the last reconciliation left the reports to the one that follows a table's write.
    has_put_off_reports: bool,
    /// The metric labels under which the parent's routes that fail closed are counted.
    counted: Vec<(&'static str, &'static str)>,
}

impl State {
    pub fn new(config: Arc<Config>, metrics: Metrics) -> Self {
        Self {
            config,
            metrics,
            resources: Resources::default(),
            stale_ingresses: BTreeSet::new(),
            tunnel_keys: HashMap::new(),
            claims: HashMap::new(),
            failing: FailingRoutes::new(),
            parents: BTreeMap::new(),
            statuses: Queue::default(),
            warned: HashMap::new(),
            is_listing_routes: false,
            outbox: Outbox::default(),
        }
    }

    pub fn take_outbox(&mut self) -> Outbox {
        let mut outbox = std::mem::take(&mut self.outbox);
        outbox.deleted_parents.retain(|id| !self.parents.contains_key(id));
        outbox
    }

    /// The `controllerName` of this install's GatewayClass.
    pub fn controller_name(&self) -> String {
        self.config.controller_name()
    }

    /// The routes of every Ingress that is served, and of every object of the Gateway API.
    pub fn all_routes(&mut self) -> Vec<Arc<Route>> {
        self.lower_ingresses();
        let of_ingresses = self.resources.lowered.values().flat_map(|lowered| &lowered.routes);
        let of_gateways = self.resources.routes.values().flat_map(Store::all).map(|object| &object.route);
        of_ingresses.chain(of_gateways).cloned().collect()
    }

    /// The Secrets and ConfigMaps to read before a parent is planned, each with the version to pass to `put_file`.
    pub fn unread_files(&self, parent: &ObjectId) -> Vec<(FileId, u64)> {
        let mut unread: Vec<(FileId, u64)> = Vec::new();
        for dependency in self.parents.get(parent).into_iter().flat_map(|parent_state| &parent_state.reads) {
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

    /// Schedules a parent's reconciliation, and keeps its translation.
    fn wake(&mut self, parent: ObjectId) -> &mut ParentState {
        self.outbox.due.insert(parent.clone());
        self.parents.entry(parent).or_default()
    }

    fn retranslate(&mut self, parent: ObjectId) {
        self.wake(parent).is_current = false;
    }

    fn invalidate(&mut self, dependency: &Dependency) {
        for (id, parent_state) in
            self.parents.iter_mut().filter(|(_, parent_state)| parent_state.reads.contains(dependency))
        {
            parent_state.cache.invalidate(dependency.clone());
            parent_state.is_current = false;
            self.outbox.due.insert(id.clone());
        }
    }
}
