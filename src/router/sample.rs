//! The requests that are kept for `kubectl tunnel logs`. When there are too many, each namespace keeps an equal share,
//! and its errors before its successes.

use std::{collections::BTreeMap, sync::Arc};

use crate::wire::{Recent, Request};

#[derive(Default)]
pub struct Sample {
    by_namespace: BTreeMap<Arc<str>, Kept>,
    count: usize,
}

#[derive(Default)]
struct Kept {
    errors: Vec<Request>,
    successes: Vec<Request>,
}

impl Kept {
    fn len(&self) -> usize {
        self.errors.len() + self.successes.len()
    }
}

impl Sample {
    /// `request` is called only if the request is kept.
    pub fn offer(&mut self, namespace: &Arc<str>, is_error: bool, request: impl FnOnce() -> Request) {
        if self.count >= Recent::MAX_SAMPLED && !self.make_room(namespace, is_error) {
            return;
        }
        let kept = self.by_namespace.entry(namespace.clone()).or_default();
        if is_error { &mut kept.errors } else { &mut kept.successes }.push(request());
        self.count += 1;
    }

    pub fn into_requests(self) -> BTreeMap<Arc<str>, Vec<Request>> {
        self.by_namespace
            .into_iter()
            .map(|(namespace, kept)| (namespace, [kept.errors, kept.successes].concat()))
            .collect()
    }

    fn make_room(&mut self, namespace: &str, is_error: bool) -> bool {
        let share = Recent::MAX_SAMPLED / self.by_namespace.len();
        let dropped = match self.by_namespace.get_mut(namespace).filter(|own| own.len() >= share) {
            Some(_) if !is_error => None,
            Some(own) => own.successes.pop(),
            None => {
                let largest = self.by_namespace.values_mut().max_by_key(|kept| kept.len());
                largest.and_then(|kept| kept.successes.pop().or_else(|| kept.errors.pop()))
            }
        };
        self.count -= usize::from(dropped.is_some());
        dropped.is_some()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_flood_takes_the_place_of_neither_another_teams_requests_nor_its_own_errors() {
        let mut sample = Sample::default();
        let mut offer = |namespace: &str, error: bool, count: usize| {
            let request = json!({
                "startedAtEpochMs": 0, "method": "GET", "path": "/", "statusCode": 200, "durationMs": 1,
                "responseBytes": null, "error": error, "protocol": "http",
            });
            (0..count).for_each(|_| {
                sample.offer(&namespace.into(), error, || serde_json::from_value(request.clone()).unwrap())
            });
        };
        offer("busy", false, 5000);
        offer("quiet", true, 20);
        offer("quiet", false, 30);
        offer("busy", true, 20);
        offer("busy", false, 5000);
        let kept = sample.into_requests();
        let counts = |namespace: &str| (kept[namespace].len(), kept[namespace].iter().filter(|it| it.error).count());
        assert_eq!([counts("busy"), counts("quiet")], [(Recent::MAX_SAMPLED - 50, 20), (50, 20)]);
    }
}
