//! The objects whose statuses may be out of date. Namespaces take turns, so that one with thousands
//! of routes holds up no other.

use std::{collections::BTreeSet, time::Duration};

use kube::{Client, Resource, api::Patch, core::Request};
use serde::de::IgnoredAny;
use serde_json::Value;
use tokio::time::sleep;

use super::merge::Kind;
use crate::{
    cluster::{describe, patch_params},
    gateway::api::{ClassSpec, GatewaySpec, Object, PolicySpec, RouteSpec},
    sidecar::Key,
};

const PARALLEL_WRITES: usize = 8;
const RETRY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Queue {
    waiting: BTreeSet<(Key, Kind)>,
    writing: BTreeSet<(Key, Kind)>,
    /// The namespace that had the last turn.
    last: String,
}

impl Queue {
    pub fn push(&mut self, kind: Kind, key: Key) {
        self.waiting.insert((key, kind));
    }

    /// It counts as being written until it is [finished](Self::finish).
    pub fn next(&mut self) -> Option<(Key, Kind)> {
        // A space sorts before any character of a name.
        let later = self.waiting.range((Key::new(&format!("{} ", self.last), ""), Kind::Class)..);
        let mut free = later.chain(&self.waiting).filter(|item| !self.writing.contains(item));
        let item = (self.writing.len() < PARALLEL_WRITES).then(|| free.next())??.clone();
        self.last = item.0.namespace.to_string();
        self.waiting.remove(&item);
        self.writing.insert(item.clone());
        Some(item)
    }

    pub fn finish(&mut self, item: &(Key, Kind)) {
        self.writing.remove(item);
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.writing.is_empty()
    }
}

/// Says whether it must be tried again.
pub async fn write(client: &Client, kind: Kind, key: &Key, patch: Value) -> bool {
    let url = match kind {
        Kind::Class => Object::<ClassSpec>::url_path(&(), None),
        Kind::Gateway => Object::<GatewaySpec>::url_path(&(), Some(&key.namespace)),
        Kind::Route => Object::<RouteSpec>::url_path(&(), Some(&key.namespace)),
        Kind::Policy => Object::<PolicySpec>::url_path(&(), Some(&key.namespace)),
    };
    let call = async {
        let request = Request::new(url).patch_subresource("status", &key.name, &patch_params(), &Patch::Merge(patch));
        client.request::<IgnoredAny>(request.map_err(kube::Error::BuildRequest)?).await
    };
    let Err(error) = call.await else { return false };
    let code = if let kube::Error::Api(status) = &error { status.code } else { 0 };
    // The watch will bring what has changed.
    if matches!(code, 404 | 409) {
        return false;
    }
    tracing::warn!(?kind, %key, error = describe(&error), "cannot write a status");
    let may_pass = !matches!(code, 400 | 422);
    if may_pass {
        sleep(RETRY).await;
    }
    may_pass
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn namespaces_take_turns() {
        let mut queue = Queue::default();
        for (namespace, name) in [("a", "1"), ("a", "2"), ("a", "3"), ("a-b", "1"), ("c", "1")] {
            queue.push(Kind::Route, Key::new(namespace, name));
        }
        let order: Vec<String> = std::iter::from_fn(|| queue.next()).map(|(key, _)| key.to_string()).collect();
        assert_eq!(order, ["a/1", "a-b/1", "c/1", "a/2", "a/3"]);
    }
}
