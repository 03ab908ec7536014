//! Every Tunnel in the cluster, and when this replica last saw each one's heartbeat change.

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
/// A subscriber that falls further behind is told so, and must look at everything again.
const CHANGE_BACKLOG: usize = 4096;

#[derive(Clone, Debug)]
pub enum Change {
    /// Anything but a heartbeat.
    Updated(Box<ObjectRef<Tunnel>>),
    Removed(Arc<Tunnel>),
    /// Everything was listed again, so anything may have changed.
    Relisted,
}

/// When this replica saw a Tunnel's lease start or its heartbeat change.
#[derive(Clone, Copy, Debug)]
pub struct Heartbeat {
    /// What the lease is timed on.
    pub seen: Instant,
    /// The same moment, for showing to people.
    pub seen_at: DateTime<Utc>,
}

impl Heartbeat {
    fn now() -> Self {
        Self { seen: Instant::now(), seen_at: Utc::now() }
    }
}

/// It holds the Tunnels of every class: see [`Tunnels::ours`].
pub struct Tunnels {
    class: String,
    store: Store<Tunnel>,
    seen: Mutex<HashMap<Uid, Seen>>,
    /// When the watch last began without a gap. None until the first listing.
    unbroken_since: watch::Sender<Option<Instant>>,
    /// When the last finished listing began.
    listed_at: watch::Sender<Option<Instant>>,
    relist: Notify,
    changes: broadcast::Sender<Change>,
}

struct Seen {
    key: ObjectRef<Tunnel>,
    heartbeat: Heartbeat,
}

impl Tunnels {
    /// The cache, and the future that keeps it filled for ever.
    pub fn watch(client: Client, class: String) -> (Arc<Self>, impl Future<Output = ()>) {
        let (store, mut writer) = reflector::store();
        let tunnels = Arc::new(Self {
            class,
            store,
            seen: Mutex::default(),
            unbroken_since: watch::Sender::new(None),
            listed_at: watch::Sender::new(None),
            relist: Notify::new(),
            changes: broadcast::Sender::new(CHANGE_BACKLOG),
        });
        let filled = tunnels.clone();
        let fill = async move {
            loop {
                tokio::select! {
                    () = filled.follow(client.clone(), &mut writer) => {}
                    () = filled.relist.notified() => {}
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
        let key = self.seen.lock().get(uid)?.key.clone();
        self.store.get(&key).filter(|tunnel| tunnel.metadata.uid.as_deref() == Some(uid.as_str()))
    }

    /// Whether the Tunnel exists, even as one that this version cannot read.
    pub fn exists(&self, uid: &Uid) -> bool {
        self.seen.lock().contains_key(uid)
    }

    pub fn heartbeat(&self, uid: &Uid) -> Option<Heartbeat> {
        self.seen.lock().get(uid).map(|seen| seen.heartbeat)
    }

    /// The start of the time in which no heartbeat can have been missed.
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

    async fn follow(&self, client: Client, writer: &mut Writer<Tunnel>) {
        let api: Api<LeanTunnel> = Api::all(client);
        let mut events = pin!(watcher::watcher(api, watch_config()));
        let (mut listing, mut listing_began) = (HashSet::new(), Instant::now());
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => {
                    (listing, listing_began) = (HashSet::new(), Instant::now());
                    writer.apply_watcher_event(&Event::Init);
                }
                Ok(Event::InitApply(object)) => {
                    listing.insert(Uid::of(&object));
                    if let Some((tunnel, _)) = self.note(object) {
                        writer.apply_watcher_event(&Event::InitApply(tunnel));
                    }
                }
                Ok(Event::InitDone) => {
                    writer.apply_watcher_event(&Event::InitDone);
                    self.seen.lock().retain(|uid, _| listing.contains(uid));
                    self.unbroken_since.send_replace(Some(Instant::now()));
                    self.listed_at.send_replace(Some(listing_began));
                    self.announce(Change::Relisted);
                }
                Ok(Event::Apply(object)) => {
                    if let Some((tunnel, is_news)) = self.note(object) {
                        let key = ObjectRef::from_obj(&tunnel);
                        writer.apply_watcher_event(&Event::Apply(tunnel));
                        if is_news {
                            self.announce(Change::Updated(key.into()));
                        }
                    }
                }
                Ok(Event::Delete(object)) => {
                    self.seen.lock().remove(&Uid::of(&object));
                    if let Ok(tunnel) = object.read() {
                        writer.apply_watcher_event(&Event::Delete(tunnel.clone()));
                        self.announce(Change::Removed(Arc::new(tunnel)));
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

    /// Times a Tunnel's heartbeat. Returns it, and whether anything else changed.
    fn note(&self, object: LeanTunnel) -> Option<(Tunnel, bool)> {
        let uid = Uid::of(&object);
        let key = ObjectRef::new(&object.name_any()).within(&object.namespace().unwrap_or_default());
        let old = self.get(&uid);
        let mut seen = self.seen.lock();
        let seen = seen.entry(uid).or_insert_with(|| Seen { key, heartbeat: Heartbeat::now() });
        let new =
            object.read().inspect_err(|error| tracing::error!(tunnel = %seen.key, %error, "unreadable Tunnel")).ok()?;

        let Some(old) = old else { return Some((new, true)) };
        if old.heartbeat() != new.heartbeat() || old.spec.lease != new.spec.lease {
            seen.heartbeat = Heartbeat::now();
        }
        let is_news = differ_beyond_heartbeat(&old, &new);
        Some((new, is_news))
    }

    fn announce(&self, change: Change) {
        // A replica that does not lead may have no subscriber.
        self.changes.send(change).ok();
    }
}

fn differ_beyond_heartbeat(old: &Tunnel, new: &Tunnel) -> bool {
    old.metadata.generation != new.metadata.generation
        || old.metadata.deletion_timestamp != new.metadata.deletion_timestamp
        || old.finalizers() != new.finalizers()
        || old.status != new.status
        || other_annotations(old).ne(other_annotations(new))
}

fn other_annotations(tunnel: &Tunnel) -> impl Iterator<Item = (&String, &String)> {
    tunnel
        .annotations()
        .iter()
        .filter(|(key, _)| ![annotation::HEARTBEAT, annotation::LAPSED, annotation::SILENCE].contains(&key.as_str()))
}
