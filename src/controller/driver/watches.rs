//! Watches and caches the objects that Tunnels own. The engine is told only that something changed.

use std::{fmt::Debug, pin::pin};

use futures::StreamExt;
use kube::{Api, Client, Resource, ResourceExt};
use kube_runtime::{WatchStreamExt, watcher};
use serde::de::DeserializeOwned;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use super::workload::Owned;
use crate::{
    cluster::{Applied, Kind, PackedStore, small_pages},
    controller::engine::Event,
    resource::{GROUP, Tunnel, label},
};

/// How many events may queue for the engine. A watch waits while the queue is full.
const BACKLOG: usize = 1024;

/// The watches end when this is dropped.
pub struct Watches {
    pub events: mpsc::Receiver<Event>,
    sender: mpsc::Sender<Event>,
    client: Client,
    tasks: JoinSet<()>,
    first_listings: Vec<oneshot::Receiver<()>>,
}

impl Watches {
    /// Returns once every watch has finished its first listing.
    pub async fn start(client: Client, class: &str) -> (Self, Owned) {
        let (sender, events) = mpsc::channel(BACKLOG);
        let mut watches = Self { events, sender, client, tasks: JoinSet::new(), first_listings: Vec::new() };
        let owned = Owned {
            secrets: watches.cache(class),
            roles: watches.cache(class),
            bindings: watches.cache(class),
            deployments: watches.cache(class),
            budgets: watches.cache(class),
            applied: Applied::default(),
        };
        futures::future::join_all(watches.first_listings.drain(..)).await;
        (watches, owned)
    }

    fn cache<K: Kind>(&mut self, class: &str) -> PackedStore<K> {
        let store = PackedStore::default();
        let writer = store.clone();
        let config = small_pages().labels(&format!("{}={class}", label::CLASS));
        self.spawn(config, move |event: watcher::Event<K>| {
            let event = event.modify(|object| {
                object.meta_mut().managed_fields = None;
                object.annotations_mut().retain(|key, _| key.starts_with(GROUP));
            });
            writer.apply(&event);
            let (watcher::Event::Apply(object) | watcher::Event::Delete(object)) = event else { return None };
            // By name, not by label, since the label may be what was changed.
            let tunnel_name = object.name_any().strip_suffix(Tunnel::CHILD_SUFFIX)?.into();
            Some(Event::ChildChanged { namespace: object.namespace()?, tunnel_name })
        });
        store
    }

    fn spawn<K>(
        &mut self,
        config: watcher::Config,
        mut handle: impl FnMut(watcher::Event<K>) -> Option<Event> + Send + 'static,
    ) where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    {
        let (api, sender) = (Api::<K>::all(self.client.clone()), self.sender.clone());
        let (listed, first_listing) = oneshot::channel();
        self.first_listings.push(first_listing);
        self.tasks.spawn(async move {
            // Dropping this sender tells `start` that the first listing has ended.
            let mut listed = Some(listed);
            let mut events = pin!(watcher::watcher(api, config).default_backoff());
            while let Some(event) = events.next().await {
                let for_engine = match event {
                    Ok(watcher::Event::InitDone) => {
                        handle(watcher::Event::InitDone);
                        // A later listing follows a gap, in which anything may have happened.
                        listed.take().is_none().then_some(Event::WatchInterrupted)
                    }
                    Ok(event) => handle(event),
                    Err(error) => {
                        tracing::warn!(kind = %K::kind(&()), %error, "lost a watch");
                        None
                    }
                };
                if let Some(for_engine) = for_engine {
                    sender.send(for_engine).await.ok();
                }
            }
        });
    }
}
