//! The watches, each as a stream of news for the cache.

use std::{pin::pin, time::Duration};

use futures::{
    StreamExt,
    future::ready,
    stream::{BoxStream, SelectAll, select_all},
};
use k8s_openapi::{
    api::core::v1::{self, ConfigMap, Namespace, Secret},
    apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition,
};
use kube::{Api, Client, ResourceExt};
use kube_runtime::watcher::Event;
use tokio::time::sleep;

use super::{
    api::{API_GROUP, Class, ClassSpec, Gateway, GatewaySpec, Grant, Object, Policy, PolicySpec, Route, RouteSpec},
    cache::{Labels, Source},
};
use crate::{
    cluster::{LeanMetadata, describe, watch_config},
    sidecar::{
        Files, Key, Owned, Service, Update,
        watches::{changes, events, read_secret, updates},
    },
};

const FETCH_RETRY: Duration = Duration::from_secs(2);

pub enum News {
    Class(Update<Class>),
    Gateway(Update<Gateway>),
    Route(Update<Route>),
    Grant(Update<Grant>),
    Policy(Update<Policy>),
    Service(Update<Service>),
    Namespace(Update<Labels>),
    /// A Secret or a ConfigMap has changed. None if any may have.
    File(Option<Source>),
    /// Something that this Tunnel owns has changed. None once one kind of such things has been listed.
    Child(Option<Key>),
}

pub type Watches = SelectAll<BoxStream<'static, News>>;

pub async fn until_crds_exist(client: &Client) {
    let config = watch_config().fields(&format!("metadata.name=gateways.{API_GROUP}"));
    let found = events::<LeanMetadata<CustomResourceDefinition>>(client, config);
    pin!(found.filter(|event| ready(matches!(event, Some(Event::Apply(_) | Event::InitApply(_)))))).next().await;
}

pub fn of_gateways(client: &Client) -> Watches {
    select_all([
        updates::<Object<ClassSpec>, _>(client, Class::from, false).map(News::Class).boxed(),
        updates::<Object<GatewaySpec>, _>(client, Gateway::from, false).map(News::Gateway).boxed(),
    ])
}

pub fn of_the_rest(client: &Client, class: &str) -> (Watches, Owned) {
    let (owned, children) = Owned::watch(client, class);
    let all = select_all([
        updates::<Object<RouteSpec>, _>(client, Route::from, false).map(News::Route).boxed(),
        updates::<Object<Grant>, _>(client, Grant::from, true).map(News::Grant).boxed(),
        updates::<Object<PolicySpec>, _>(client, Policy::from, true).map(News::Policy).boxed(),
        updates::<v1::Service, _>(client, Service::from, false).map(News::Service).boxed(),
        updates::<LeanMetadata<Namespace>, _>(client, |it| it.labels().clone(), false).map(News::Namespace).boxed(),
        changes::<Secret>(client).map(|key| News::File(key.map(Source::Secret))).boxed(),
        changes::<ConfigMap>(client).map(|key| News::File(key.map(Source::ConfigMap))).boxed(),
        children.map(News::Child).boxed(),
    ]);
    (all, owned)
}

/// Tries until the API server answers. Only what a listener or a policy can use is kept.
pub async fn fetch(client: &Client, source: &Source) -> Files {
    loop {
        let entries = match source {
            Source::Secret(key) => read_secret(client, key).await,
            Source::ConfigMap(key) => {
                let found = Api::<ConfigMap>::namespaced(client.clone(), &key.namespace).get_opt(&key.name).await;
                found.map(|it| {
                    it.and_then(|map| map.data).into_iter().flatten().map(|(name, text)| (name, text.into())).collect()
                })
            }
            Source::Service(_) => Ok(Files::new()),
        };
        match entries {
            Ok(entries) => {
                return entries
                    .into_iter()
                    .filter(|(name, _)| matches!(&**name, "tls.crt" | "tls.key" | "ca.crt"))
                    .collect();
            }
            Err(error) => tracing::warn!(?source, error = describe(&error), "cannot read a certificate; trying again"),
        }
        sleep(FETCH_RETRY).await;
    }
}
