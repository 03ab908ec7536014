//! Watches on what Tunnels own and on what they name, which wake the Tunnels concerned.

use std::{fmt::Debug, pin::pin, sync::Arc};

use futures::{StreamExt, channel::mpsc::UnboundedSender};
use k8s_openapi::api::core::v1::{Secret, Service};
use kube::{Api, Resource, ResourceExt, core::PartialObjectMeta};
use kube_runtime::{
    WatchStreamExt,
    reflector::{self, ObjectRef, Store},
    watcher::{self, Event},
};
use serde::de::DeserializeOwned;
use tokio::{sync::oneshot, task::JoinSet};

use super::{
    Operator,
    workload::{Kind, Owned},
};
use crate::{
    cluster::Tunnels,
    resource::{GROUP, Route, Tunnel, Uid, label},
};

/// Each watch is asked to end after this long, so one that fell silent is replaced soon after.
pub const WATCH_SECONDS: u32 = 30;
/// Small pages keep a large cluster's listing from taking much memory at once.
pub const PAGE_SIZE: u32 = 200;

/// Asks for passes.
#[derive(Clone)]
pub struct Waker {
    tunnels: Arc<Tunnels>,
    queue: UnboundedSender<ObjectRef<Tunnel>>,
}

impl Waker {
    pub fn new(tunnels: Arc<Tunnels>, queue: UnboundedSender<ObjectRef<Tunnel>>) -> Self {
        Self { tunnels, queue }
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
        self.wake_where(|_| true);
    }

    pub fn wake_where(&self, concerned: impl Fn(&Tunnel) -> bool) {
        for tunnel in self.tunnels.store().state_filter(|tunnel| self.tunnels.is_ours(tunnel) && concerned(tunnel)) {
            self.wake(ObjectRef::from_obj(&tunnel));
        }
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
        watches.named::<Service>(|route, name| route.service.name == name);
        watches.named::<Secret>(|route, name| {
            route.origin.as_ref().and_then(|origin| origin.ca_secret.as_ref()).is_some_and(|ca| ca.name == name)
        });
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
        self.spawn(watcher::Config::default().labels(&ours), move |waker, event: Event<K>| {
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
    fn named<K: Kind>(&mut self, names: fn(&Route, &str) -> bool) {
        self.spawn(watcher::Config::default(), move |waker, event: Event<PartialObjectMeta<K>>| {
            if let Event::Apply(object) | Event::Delete(object) = event {
                let name = object.name_any();
                waker.wake_where(|tunnel| {
                    tunnel.metadata.namespace == object.metadata.namespace
                        && tunnel.spec.service_routes().any(|route| names(&route, &name))
                });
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
            let mut events =
                pin!(watcher::watcher(api, config.timeout(WATCH_SECONDS).page_size(PAGE_SIZE)).default_backoff());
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
