//! The cache of every Tunnel in the cluster, and when this replica last saw each one's heartbeat change.

use std::{
    collections::{HashMap, HashSet},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use chrono::{DateTime, Utc};
use futures::StreamExt;
use kube::{Api, Client, ResourceExt};
use kube_runtime::{
    reflector::{self, ObjectRef, Store, store::Writer},
    watcher::{self, Event},
};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, broadcast, watch},
    time::Instant,
};

use super::{lean::LeanTunnel, watch_config};
use crate::resource::{Tunnel, Uid, annotation};

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A subscriber that falls further behind gets a lag error, and must read every Tunnel again.
const CHANGE_BACKLOG: usize = 4096;

/// A change to the cache, as its subscribers receive it.
#[derive(Clone, Debug)]
pub enum Change {
    /// A Tunnel was added, or changed in more than its heartbeat.
    Updated(Box<ObjectRef<Tunnel>>),
    Removed(Arc<Tunnel>),
    /// Everything was listed again, so anything may have changed.
    Relisted,
}

/// When this replica saw a Tunnel's lease start or its heartbeat change.
#[derive(Clone, Copy, Debug)]
pub struct Heartbeat {
    /// The monotonic time that the lease's timeout counts from.
    pub seen: Instant,
    /// The same moment, for showing to people.
    pub seen_at: DateTime<Utc>,
}

impl Heartbeat {
    fn now() -> Self {
        Self { seen: Instant::now(), seen_at: Utc::now() }
    }
}

/// The cache holds the Tunnels of every class. [`Tunnels::ours`] gives those of this install.
pub struct Tunnels {
    class: String,
    store: Store<Tunnel>,
    /// Includes the Tunnels that cannot be parsed, which `store` lacks.
    by_uid: Mutex<HashMap<Uid, TrackedTunnel>>,
    /// Since when the watch has run without a gap. None until the first listing.
    unbroken_since: watch::Sender<Option<Instant>>,
    /// When the last finished listing began.
    listed_at: watch::Sender<Option<Instant>>,
    relist: Notify,
    changes: broadcast::Sender<Change>,
}

struct TrackedTunnel {
    key: ObjectRef<Tunnel>,
    heartbeat: Heartbeat,
}

/// A Tunnel from a watch event, compared with its cached version.
struct TunnelUpdate {
    tunnel: Tunnel,
    changed_beyond_heartbeat: bool,
}

impl Tunnels {
    /// The cache, and the future that keeps it filled for ever.
    pub fn watch(client: Client, class: String) -> (Arc<Self>, impl Future<Output = ()>) {
        let (store, mut writer) = reflector::store();
        let tunnels = Arc::new(Self {
            class,
            store,
            by_uid: Mutex::default(),
            unbroken_since: watch::Sender::new(None),
            listed_at: watch::Sender::new(None),
            relist: Notify::new(),
            changes: broadcast::Sender::new(CHANGE_BACKLOG),
        });
        let cache = tunnels.clone();
        let fill = async move {
            loop {
                tokio::select! {
                    () = cache.run_watch(client.clone(), &mut writer) => {}
                    () = cache.relist.notified() => {}
                }
            }
        };
        (tunnels, fill)
    }

    pub fn store(&self) -> &Store<Tunnel> {
        &self.store
    }

    pub fn is_ours(&self, tunnel: &Tunnel) -> bool {
        tunnel.spec.class_name == self.class
    }

    /// The Tunnels of this install's class.
    pub fn ours(&self) -> Vec<Arc<Tunnel>> {
        self.store.state_filter(|tunnel| self.is_ours(tunnel))
    }

    pub fn get(&self, uid: &Uid) -> Option<Arc<Tunnel>> {
        let key = self.by_uid.lock().get(uid)?.key.clone();
        self.store.get(&key).filter(|tunnel| tunnel.metadata.uid.as_deref() == Some(uid.as_str()))
    }

    /// Whether the Tunnel exists, even as one that this version cannot read.
    pub fn exists(&self, uid: &Uid) -> bool {
        self.by_uid.lock().contains_key(uid)
    }

    pub fn heartbeat(&self, uid: &Uid) -> Option<Heartbeat> {
        self.by_uid.lock().get(uid).map(|tracked| tracked.heartbeat)
    }

    /// Since when the watch has run without a gap, so that no heartbeat can have been missed.
    pub fn unbroken_since(&self) -> Option<Instant> {
        *self.unbroken_since.borrow()
    }

    pub fn is_synced(&self) -> bool {
        self.listed_at.borrow().is_some()
    }

    pub fn changes(&self) -> broadcast::Receiver<Change> {
        self.changes.subscribe()
    }

    /// Returns once the cache holds everything that was written before the call.
    pub async fn catch_up(&self) {
        let asked_at = Some(Instant::now());
        self.relist.notify_one();
        // The sender is in `self`, so the wait cannot fail.
        self.listed_at.subscribe().wait_for(|listed_at| *listed_at >= asked_at).await.ok();
    }

    async fn run_watch(&self, client: Client, writer: &mut Writer<Tunnel>) {
        let api: Api<LeanTunnel> = Api::all(client);
        let mut events = pin!(watcher::watcher(api, watch_config()));
        let mut listed_uids = HashSet::new();
        let mut listing_began = Instant::now();
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => {
                    listed_uids = HashSet::new();
                    listing_began = Instant::now();
                    writer.apply_watcher_event(&Event::Init);
                }
                Ok(Event::InitApply(object)) => {
                    listed_uids.insert(Uid::of(&object));
                    if let Some(TunnelUpdate { tunnel, .. }) = self.track(object) {
                        writer.apply_watcher_event(&Event::InitApply(tunnel));
                    }
                }
                Ok(Event::InitDone) => {
                    writer.apply_watcher_event(&Event::InitDone);
                    self.by_uid.lock().retain(|uid, _| listed_uids.contains(uid));
                    self.unbroken_since.send_replace(Some(Instant::now()));
                    self.listed_at.send_replace(Some(listing_began));
                    self.publish(Change::Relisted);
                }
                Ok(Event::Apply(object)) => {
                    if let Some(TunnelUpdate { tunnel, changed_beyond_heartbeat }) = self.track(object) {
                        let key = ObjectRef::from_obj(&tunnel);
                        writer.apply_watcher_event(&Event::Apply(tunnel));
                        if changed_beyond_heartbeat {
                            self.publish(Change::Updated(key.into()));
                        }
                    }
                }
                Ok(Event::Delete(object)) => {
                    self.by_uid.lock().remove(&Uid::of(&object));
                    if let Ok(tunnel) = object.read() {
                        writer.apply_watcher_event(&Event::Delete(tunnel.clone()));
                        self.publish(Change::Removed(Arc::new(tunnel)));
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "lost the watch on Tunnels");
                    tokio::time::sleep(RETRY_DELAY).await;
                    self.unbroken_since.send_modify(|since| *since = since.map(|_| Instant::now()));
                }
            }
        }
    }

    /// Parses a Tunnel, and records the time if its heartbeat or its lease changed. None if it cannot be parsed.
    fn track(&self, object: LeanTunnel) -> Option<TunnelUpdate> {
        let uid = Uid::of(&object);
        let key = ObjectRef::new(&object.name_any()).within(&object.namespace().unwrap_or_default());
        let old = self.get(&uid);
        let mut by_uid = self.by_uid.lock();
        let tracked = by_uid.entry(uid).or_insert_with(|| TrackedTunnel { key, heartbeat: Heartbeat::now() });
        let new = match object.read() {
            Ok(tunnel) => tunnel,
            Err(error) => {
                tracing::error!(tunnel = %tracked.key, %error, "unreadable Tunnel");
                return None;
            }
        };

        let Some(old) = old else { return Some(TunnelUpdate { tunnel: new, changed_beyond_heartbeat: true }) };
        if old.heartbeat() != new.heartbeat() || old.spec.lease != new.spec.lease {
            tracked.heartbeat = Heartbeat::now();
        }
        let changed_beyond_heartbeat = differ_beyond_heartbeat(&old, &new);
        Some(TunnelUpdate { tunnel: new, changed_beyond_heartbeat })
    }

    fn publish(&self, change: Change) {
        // A replica that does not lead may have no subscriber.
        self.changes.send(change).ok();
    }
}

fn differ_beyond_heartbeat(old: &Tunnel, new: &Tunnel) -> bool {
    old.metadata.generation != new.metadata.generation
        || old.metadata.deletion_timestamp != new.metadata.deletion_timestamp
        || old.finalizers() != new.finalizers()
        || old.status != new.status
        || non_lease_annotations(old).ne(non_lease_annotations(new))
}

fn non_lease_annotations(tunnel: &Tunnel) -> impl Iterator<Item = (&String, &String)> {
    tunnel
        .annotations()
        .iter()
        .filter(|(key, _)| ![annotation::HEARTBEAT, annotation::LAPSED, annotation::SILENCE].contains(&key.as_str()))
}
