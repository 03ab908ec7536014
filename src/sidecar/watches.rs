//! Watches, each as a stream of what has changed.

use std::{collections::BTreeMap, fmt::Debug, sync::Arc};

use futures::{Stream, StreamExt, future::ready};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, Resource};
use kube_runtime::{
    WatchStreamExt,
    watcher::{self, Event},
};
use serde::de::DeserializeOwned;

use super::{Files, Key, Update};
use crate::cluster::{Kind, LeanMetadata, watch_config};

/// None when the cluster does not have the kind.
pub fn events<K>(client: &Client, config: watcher::Config) -> impl Stream<Item = Option<Event<K>>> + Send + use<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
{
    watcher::watcher(Api::<K>::all(client.clone()), config).default_backoff().filter_map(|event| {
        ready(match event {
            Ok(event) => Some(Some(event)),
            Err(watcher::Error::InitialListFailed(kube::Error::Api(status))) if status.code == 404 => Some(None),
            Err(error) => {
                tracing::warn!(kind = %K::kind(&()), %error, "lost a watch");
                None
            }
        })
    })
}

/// A kind that `is_optional` counts as empty while its CRD is missing.
pub fn updates<K, T>(
    client: &Client,
    keep: fn(K) -> T,
    is_optional: bool,
) -> impl Stream<Item = Update<T>> + Send + use<K, T>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    T: Send + Sync + 'static,
{
    let (mut listing, mut is_listed) = (BTreeMap::new(), false);
    events::<K>(client, watch_config()).filter_map(move |event| {
        ready(match event {
            Some(Event::Apply(object)) => Some(Update::Put(Key::of(&object), Arc::new(keep(object)))),
            Some(Event::Delete(object)) => Some(Update::Remove(Key::of(&object))),
            Some(Event::InitApply(object)) => listing.insert(Key::of(&object), Arc::new(keep(object))).and(None),
            Some(Event::Init) => {
                listing.clear();
                None
            }
            None if is_listed || !is_optional => None,
            None | Some(Event::InitDone) => {
                is_listed = true;
                Some(Update::Listed(std::mem::take(&mut listing)))
            }
        })
    })
}

/// Which object has changed, and not how. None if any may have.
pub fn changes<K: Kind>(client: &Client) -> impl Stream<Item = Option<Key>> + Send + use<K> {
    let changed = |event| match event? {
        Event::Apply(object) | Event::Delete(object) => Some(Some(Key::of(&object))),
        Event::InitDone => Some(None),
        Event::Init | Event::InitApply(_) => None,
    };
    events::<LeanMetadata<K>>(client, watch_config()).filter_map(move |event| ready(changed(event)))
}

/// One that does not exist has no entries.
pub async fn read_secret(client: &Client, key: &Key) -> kube::Result<Files> {
    let secret = Api::<Secret>::namespaced(client.clone(), &key.namespace).get_opt(&key.name).await?;
    let data = secret.and_then(|secret| secret.data).into_iter().flatten();
    Ok(data.map(|(name, bytes)| (name, String::from_utf8_lossy(&bytes.0).into())).collect())
}
