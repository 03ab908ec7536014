//! Watches on what Tunnels own and on what they name, which wake the Tunnels concerned.

use std::{fmt::Debug, pin::pin, sync::Arc};

use futures::{StreamExt, channel::mpsc::UnboundedSender};
use k8s_openapi::api::core::v1::{Secret, Service};
use kube::{Api, Resource, ResourceExt};
use kube_runtime::{
    WatchStreamExt,
    reflector::{self, ObjectRef, Store},
    watcher::{self, Event},
};
use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use tokio::{sync::oneshot, task::JoinSet};

use super::{
    Operator,
    mentions::{Mentions, Named},
    workload::{Kind, Owned},
};
use crate::{
    cluster::{LeanMetadata, Tunnels, watch_config},
    resource::{GROUP, Tunnel, Uid, label},
};

/// Asks for passes.
#[derive(Clone)]
pub struct Waker {
    tunnels: Arc<Tunnels>,
    queue: UnboundedSender<ObjectRef<Tunnel>>,
    mentions: Arc<Mutex<Mentions>>,
}

impl Waker {
    pub fn new(tunnels: Arc<Tunnels>, queue: UnboundedSender<ObjectRef<Tunnel>>) -> Self {
        Self { tunnels, queue, mentions: Arc::default() }
    }

    pub fn wake(&self, key: ObjectRef<Tunnel>) {
        // The queue closes at shutdown.
        self.queue.unbounded_send(key).ok();
    }

    pub fn wake_uid(&self, uid: &Uid) {
        if let Some(tunnel) = self.tunnels.get(uid) {
            self.wake(ObjectRef::from_obj(&tunnel));
        }
    }

    pub fn wake_all(&self) {
        self.tunnels.ours().iter().for_each(|tunnel| self.wake(ObjectRef::from_obj(tunnel)));
    }

    /// The Tunnels that a change of a Service or Secret wakes.
    pub fn mentions(&self) -> MutexGuard<'_, Mentions> {
        self.mentions.lock()
    }
}

/// The watches end when this is dropped.
pub struct Watches<'a> {
    operator: &'a Operator,
    waker: Waker,
    tasks: JoinSet<()>,
    first_listings: Vec<oneshot::Receiver<()>>,
}

impl<'a> Watches<'a> {
    pub fn new(operator: &'a Operator, waker: Waker) -> Self {
        let mut watches = Self { operator, waker, tasks: JoinSet::new(), first_listings: Vec::new() };
        watches.named::<Service>();
        watches.named::<Secret>();
        watches
    }

    pub fn owned(&mut self) -> Owned {
        Owned {
            secrets: self.cache(),
            roles: self.cache(),
            bindings: self.cache(),
            deployments: self.cache(),
            budgets: self.cache(),
        }
    }

    pub async fn synced(&mut self) {
        futures::future::join_all(self.first_listings.drain(..)).await;
    }

    fn cache<K: Kind>(&mut self) -> Store<K> {
        let (store, mut writer) = reflector::store();
        let ours = format!("{}={}", label::CLASS, self.operator.settings.class_name);
        self.spawn(watch_config().labels(&ours), move |waker, event: Event<K>| {
            let event = event.modify(|object| {
                object.meta_mut().managed_fields = None;
                object.annotations_mut().retain(|key, _| key.starts_with(GROUP));
            });
            writer.apply_watcher_event(&event);
            // By name, not by label, since the label may be what was changed.
            if let Event::Apply(object) | Event::Delete(object) = &event
                && let Some(tunnel) = object.name_any().strip_suffix(Tunnel::CHILD_SUFFIX)
            {
                waker.wake(ObjectRef::new(tunnel).within(&object.namespace().unwrap_or_default()));
            }
        });
        store
    }

    /// Nothing is kept, so the cluster's unrelated objects cost no memory.
    fn named<K: Kind>(&mut self) {
        self.spawn(watch_config(), move |waker, event: Event<LeanMetadata<K>>| {
            if let Event::Apply(object) | Event::Delete(object) = event {
                let named = Named::new::<K>(&object.namespace().unwrap_or_default(), &object.name_any());
                let concerned = waker.mentions().of(&named);
                concerned.iter().for_each(|uid| waker.wake_uid(uid));
            }
        });
    }

    fn spawn<K>(&mut self, config: watcher::Config, mut handle: impl FnMut(&Waker, Event<K>) + Send + 'static)
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    {
        let (api, waker) = (Api::<K>::all(self.operator.client.clone()), self.waker.clone());
        let (listed, first_listing) = oneshot::channel();
        self.first_listings.push(first_listing);
        self.tasks.spawn(async move {
            let mut listed = Some(listed);
            let mut events = pin!(watcher::watcher(api, config).default_backoff());
            while let Some(event) = events.next().await {
                match event {
                    Ok(Event::InitDone) => {
                        handle(&waker, Event::InitDone);
                        // A later listing follows a gap, in which anything may have happened.
                        if listed.take().is_none() {
                            waker.wake_all();
                        }
                    }
                    Ok(event) => handle(&waker, event),
                    Err(error) => tracing::warn!(kind = %K::kind(&()), %error, "lost a watch"),
                }
            }
        });
    }
}
