//! Events from manifests, for the worlds that stand in for a cluster.

use serde_json::Value;

use super::{Event, Plan, State, WriteResults};
use crate::routing::{
    model::{Fault, FileKind, Key, ObjectId, Scope},
    resources::Change,
};

impl Event {
    pub fn put(object: &Value) -> Self {
        Self::of_kind(object["kind"].as_str().unwrap(), Change::Put(object)).unwrap()
    }

    pub fn delete(object: &Value) -> Self {
        Self::of_kind(object["kind"].as_str().unwrap(), Change::Delete(Key::of_manifest(object))).unwrap()
    }

    /// What the watches bring when a leader starts.
    pub fn first_listings<'a>(objects: impl Iterator<Item = &'a Value> + Clone) -> Vec<Self> {
        Self::LISTED_KINDS.into_iter().flat_map(|kind| Self::listing(kind, objects.clone()).unwrap()).collect()
    }
}

impl WriteResults {
    /// As if the API server did not answer.
    pub fn failed(plan: &Plan) -> Self {
        let fault = Fault::new(Scope::Route, "KubernetesError", "no answer");
        Self { router: plan.router.as_ref().map(|_| Err(fault.clone())), tunnel: plan.tunnel.as_ref().map(|_| fault) }
    }
}

impl State {
    /// Whether a parent's translation takes account of all that is known.
    pub fn is_current(&self, parent: &ObjectId) -> bool {
        self.parents.get(parent).is_some_and(|state| state.is_current)
    }

    /// A Secret among `objects` has its entries in `stringData`.
    pub fn read_files<'a>(&mut self, parent: &ObjectId, objects: impl Iterator<Item = &'a Value> + Clone) {
        for (file, version) in self.unread_files(parent) {
            let (kind, field) =
                if file.kind == FileKind::Secret { ("Secret", "stringData") } else { ("ConfigMap", "data") };
            let found = objects.clone().find(|object| object["kind"] == kind && Key::of_manifest(object) == file.key);
            let entries = found.and_then(|object| object[field].as_object()).into_iter().flatten();
            let content = file.select(entries.map(|(name, text)| (name.clone(), text.as_str().unwrap().into())));
            self.put_file(file, version, content);
        }
    }
}
