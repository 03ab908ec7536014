//! The objects whose status may be out of date. Namespaces take turns, so that a namespace with thousands of routes
//! holds up no other.

use std::{collections::BTreeSet, sync::Arc};

use crate::routing::model::{Key, Kind, ObjectId};

const PARALLEL_WRITES: usize = 8;

#[derive(Default)]
pub struct Queue {
    waiting: BTreeSet<ObjectId>,
    writing: BTreeSet<ObjectId>,
    /// The namespace that had the last turn.
    last: Arc<str>,
}

impl Queue {
    pub fn push(&mut self, id: ObjectId) {
        self.waiting.insert(id);
    }

    /// The object counts as being written until it is [finished](Self::finish).
    pub fn next(&mut self) -> Option<ObjectId> {
        if self.waiting.is_empty() || self.writing.len() >= PARALLEL_WRITES {
            return None;
        }
        // A space sorts before any character of a name.
        let later = self.waiting.range(ObjectId::new(Kind::default(), Key::new(&format!("{} ", self.last), ""))..);
        let id = later.chain(&self.waiting).find(|id| !self.writing.contains(id))?.clone();
        self.last = id.key.namespace.clone();
        self.waiting.remove(&id);
        self.writing.insert(id.clone());
        Some(id)
    }

    pub fn finish(&mut self, id: &ObjectId) {
        self.writing.remove(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn namespaces_take_turns() {
        let mut queue = Queue::default();
        for (namespace, name) in [("a", "1"), ("a", "2"), ("a", "3"), ("a-b", "1"), ("c", "1")] {
            queue.push(ObjectId::new(Kind::HttpRoute, Key::new(namespace, name)));
        }
        let order: Vec<String> = std::iter::from_fn(|| queue.next()).map(|id| id.key.to_string()).collect();
        assert_eq!(order, ["a/1", "a-b/1", "c/1", "a/2", "a/3"]);
    }
}
