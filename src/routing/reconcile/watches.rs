//! The translator's watches, as one stream of events.

use std::{collections::BTreeSet, fmt::Debug, sync::Arc};

use futures::{
    FutureExt, Stream, StreamExt,
    future::ready,
    stream::{self, BoxStream, SelectAll},
};
use k8s_openapi::{
    api::core::v1::{ConfigMap, Secret},
    apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition,
};
use kube::{Api, Client, Resource, ResourceExt};
use kube_runtime::{WatchStreamExt, reflector::ObjectRef, watcher};
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::children::Owned;
use crate::{
    cluster::{self, GATEWAY_API_CHANNEL, Kind, LeanMetadata, Tunnels, small_pages},
    controller::Config,
    resource::{Tunnel, label},
    routing::{
        from_gateway::{
            ClassSpec, GatewaySpec, GrpcRouteSpec, HttpRouteSpec, Object, Spec, TcpRouteSpec, TlsRouteSpec,
            UdpRouteSpec,
        },
        model::{self, FileKind, Key},
        resources::Change,
        state::Event,
    },
};

type Events = BoxStream<'static, Event>;
/// The names of the cluster's CRDs. None until they have been listed.
type Crds = watch::Receiver<Option<BTreeSet<String>>>;

/// A kind that can be watched.
trait Watched: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static {}

impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static> Watched for K {}

/// The watches end when this is dropped.
pub struct Watches {
    client: Client,
    crds: Crds,
    /// Polled first, because how an Ingress or a Gateway is read depends on which Tunnels exist.
    tunnels: Events,
    events: SelectAll<Events>,
    /// Kept apart from the other watches, so that it can be started again.
    http_routes: Events,
}

impl Watches {
    /// Returns once the routers' objects have been listed.
    pub async fn start(client: &Client, config: &Config, tunnels: Arc<Tunnels>) -> (Self, Owned) {
        let settings = &config.settings;
        let (crd_names, crds) = watch::channel(settings.gateway_class.is_none().then(BTreeSet::new));
        let mut watches = Self {
            client: client.clone(),
            crds,
            tunnels: tunnel_changes(tunnels).map(Event::Tunnel).boxed(),
            events: SelectAll::new(),
            http_routes: stream::pending().boxed(),
        };
        let (owned, router_objects) = Owned::watch(client, &settings.class_name).await;

        let of_class = small_pages().labels(&format!("{}={}", label::CLASS, settings.class_name));
        let ingresses = match settings.ingress_class {
            Some(_) => changes(client, small_pages()).boxed(),
            None => stream::iter([Change::Absent]).boxed(),
        };
        let config_maps = files::<ConfigMap>(client, FileKind::ConfigMap);
        let all = [
            router_objects,
            ingresses.map(|change| Event::Ingress(change.into())).boxed(),
            changes(client, small_pages()).map(|change| Event::Service(change.into())).boxed(),
            changes(client, of_class).map(Event::Pod).boxed(),
            files::<Secret>(client, FileKind::Secret),
            watches.custom::<ClassSpec>().map(Event::GatewayClass).boxed(),
            watches.custom::<GatewaySpec>().map(Event::Gateway).boxed(),
            watches.custom().map(Event::ListenerSet).boxed(),
            watches.routes::<GrpcRouteSpec>(model::Kind::GrpcRoute),
            watches.routes::<TlsRouteSpec>(model::Kind::TlsRoute),
            watches.routes::<TcpRouteSpec>(model::Kind::TcpRoute),
            watches.routes::<UdpRouteSpec>(model::Kind::UdpRoute),
            watches.custom().map(Event::Grant).boxed(),
            watches.custom().map(Event::TlsPolicy).boxed(),
            watches.custom().map(Event::SecurityPolicy).boxed(),
            watches.with_crd::<GatewaySpec, _>(changes(client, small_pages())).map(Event::Namespace).boxed(),
            match settings.ingress_class {
                Some(_) => config_maps,
                None => watches.has_gateway_api().map(|()| config_maps).flatten_stream().boxed(),
            },
        ];
        watches.events.extend(all);
        if settings.gateway_class.is_some() {
            watches.events.push(follow_crds(client, crd_names));
        }
        (watches, owned)
    }

    pub async fn next(&mut self) -> Event {
        tokio::select! {
            biased;
            Some(event) = self.tunnels.next() => event,
            Some(event) = self.events.next() => event,
            Some(event) = self.http_routes.next() => event,
            else => std::future::pending().await,
        }
    }

    pub fn list_routes(&mut self) {
        self.http_routes = self.routes::<HttpRouteSpec>(model::Kind::HttpRoute);
    }

    /// Ends once the cluster has the Gateway API, if this install serves Gateways.
    pub fn has_gateway_api(&self) -> impl Future<Output = ()> + Send + use<> {
        until_installed::<GatewaySpec>(self.crds.clone())
    }

    fn routes<S: Spec>(&self, kind: model::Kind) -> Events {
        self.custom::<S>().map(move |change| Event::Route(kind, change.cast())).boxed()
    }

    fn custom<S: Spec>(&self) -> impl Stream<Item = Change<Object<S>>> + Send + use<S> {
        self.with_crd::<S, _>(changes(&self.client, small_pages()))
    }

    /// Reports a kind as absent until the cluster has the CRD of `S`, and only then starts the watch.
    fn with_crd<S: Spec, K: Send + 'static>(
        &self,
        watch: BoxStream<'static, Change<K>>,
    ) -> BoxStream<'static, Change<K>> {
        let mut crds = self.crds.clone();
        let installed = until_installed::<S>(crds.clone());
        let absent = async move {
            let listed = crds.wait_for(Option::is_some).await;
            listed.is_ok_and(|names| !has::<S>(&names)).then_some(Change::Absent)
        };
        absent.into_stream().filter_map(ready).chain(installed.map(|()| watch).flatten_stream()).boxed()
    }
}

/// Nothing is asked of the API server until the stream is polled.
fn changes<K: Watched>(client: &Client, config: watcher::Config) -> BoxStream<'static, Change<K>> {
    let change = |event: watcher::Result<watcher::Event<K>>| match event {
        Ok(event) => Some(event.into()),
        // The kind's CRD does not serve the version that is read here.
        Err(watcher::Error::InitialListFailed(kube::Error::Api(status))) if status.code == 404 => Some(Change::Absent),
        Err(error) => {
            tracing::warn!(kind = %K::kind(&()), %error, "lost a watch");
            None
        }
    };
    watcher(Api::<K>::all(client.clone()), config)
        .default_backoff()
        .filter_map(move |event| ready(change(event)))
        .boxed()
}

/// Watches only the metadata of Secrets or ConfigMaps. The few that routes name are read one by one.
fn files<K: Kind>(client: &Client, kind: FileKind) -> Events {
    let event = move |change: Change<LeanMetadata<K>>| match change {
        Change::Put(object) => Some(Event::File(kind, Some(Key::of(&object)))),
        Change::Delete(key) => Some(Event::File(kind, Some(key))),
        Change::Listed => Some(Event::File(kind, None)),
        Change::Listing | Change::Absent => None,
    };
    changes(client, small_pages()).filter_map(move |change| ready(event(change))).boxed()
}

/// From the cache that the whole operator shares.
fn tunnel_changes(tunnels: Arc<Tunnels>) -> impl Stream<Item = Change<Arc<Tunnel>>> + Send {
    let everything = |tunnels: &Tunnels| -> Vec<Change<Arc<Tunnel>>> {
        let all = tunnels.store().state().into_iter().map(Change::Put);
        [Change::Listing].into_iter().chain(all).chain([Change::Listed]).collect()
    };
    let (announcements, first) = (tunnels.changes(), everything(&tunnels));
    let rest = stream::unfold((tunnels, announcements), move |(tunnels, mut announcements)| async move {
        let key = match announcements.recv().await {
            Ok(cluster::Change::Updated(key)) => *key,
            Ok(cluster::Change::Removed(tunnel)) => ObjectRef::from_obj(&*tunnel),
            Ok(cluster::Change::Relisted) | Err(_) => return Some((everything(&tunnels), (tunnels, announcements))),
        };
        let gone = || Change::Delete(Key::new(key.namespace.as_deref().unwrap_or_default(), &key.name));
        Some((vec![tunnels.store().get(&key).map_or_else(gone, Change::Put)], (tunnels, announcements)))
    });
    stream::iter([first]).chain(rest).flat_map(stream::iter)
}

fn follow_crds(client: &Client, sender: watch::Sender<Option<BTreeSet<String>>>) -> Events {
    let mut names = BTreeSet::new();
    let mut is_listed = false;
    let note = move |change: Change<LeanMetadata<CustomResourceDefinition>>| {
        let mut event = None;
        match change {
            Change::Put(crd) => {
                if crd.name_any() == crd_name::<HttpRouteSpec>() {
                    let channel = crd.annotations().get(GATEWAY_API_CHANNEL);
                    event = Some(Event::RouteCrd { is_experimental: channel.is_some_and(|it| it == "experimental") });
                }
                names.insert(crd.name_any());
            }
            Change::Listed => is_listed = true,
            _ => {}
        }
        sender.send_replace(is_listed.then(|| names.clone()));
        ready(event)
    };
    changes(client, small_pages()).filter_map(note).boxed()
}

async fn until_installed<S: Spec>(mut crds: Crds) {
    if crds.wait_for(has::<S>).await.is_err() {
        std::future::pending().await
    }
}

fn has<S: Spec>(crds: &Option<BTreeSet<String>>) -> bool {
    crds.as_ref().is_some_and(|names| names.contains(&crd_name::<S>()))
}

fn crd_name<S: Spec>() -> String {
    format!("{}.{}", S::PLURAL, S::GROUP)
}
