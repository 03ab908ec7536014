//! Limits how many new Tunnels of one namespace are provisioned at once.
//!
//! The API server sets the pace of a burst, so starting every Tunnel at once would finish it no
//! sooner. It would only take memory, and put other namespaces' calls at the back of a long queue.

use std::collections::{HashMap, HashSet};

use hashlink::LinkedHashSet;

use crate::resource::Uid;

/// Enough to keep the API server busy while others wait for a batch of DNS records.
const PER_NAMESPACE: usize = 128;

/// Each namespace has its own queue, so a burst in one holds up no other.
#[derive(Default)]
pub struct Intake {
    queues: HashMap<String, Queue>,
    namespaces: HashMap<Uid, String>,
}

#[derive(Default)]
struct Queue {
    in_progress: HashSet<Uid>,
    waiting: LinkedHashSet<Uid>,
}

impl Intake {
    /// Whether the Tunnel may start. If not, it joins the queue or keeps its place there.
    pub fn enter(&mut self, namespace: &str, uid: &Uid) -> bool {
        let queue = self.queues.entry(namespace.into()).or_default();
        if self.namespaces.insert(uid.clone(), namespace.into()).is_none() {
            match queue.in_progress.len() {
                ..PER_NAMESPACE => queue.in_progress.insert(uid.clone()),
                _ => queue.waiting.insert(uid.clone()),
            };
        }
        queue.in_progress.contains(uid)
    }

    /// Removes a Tunnel that is in progress or waiting. Returns the Tunnel that starts in its place, which must call
    /// `leave` too.
    pub fn leave(&mut self, uid: &Uid) -> Option<Uid> {
        let namespace = self.namespaces.remove(uid)?;
        let queue = self.queues.get_mut(&namespace)?;
        queue.waiting.remove(uid);
        let next = if queue.in_progress.remove(uid) { queue.waiting.pop_front() } else { None };
        queue.in_progress.extend(next.clone());
        if queue.in_progress.is_empty() {
            self.queues.remove(&namespace);
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uid(number: usize) -> Uid {
        number.to_string().as_str().into()
    }

    #[test]
    fn a_full_namespace_waits_in_order_and_holds_up_no_other() {
        let mut intake = Intake::default();
        assert!((0..PER_NAMESPACE).all(|number| intake.enter("busy", &uid(number))));
        assert_eq!([901, 902, 903, 901].map(|number| intake.enter("busy", &uid(number))), [false; 4]);
        assert!(intake.enter("quiet", &uid(1000)));

        assert_eq!(intake.leave(&uid(902)), None);
        assert_eq!(intake.leave(&uid(0)), Some(uid(901)));
        assert_eq!([904, 901].map(|number| intake.enter("busy", &uid(number))), [false, true]);
        assert_eq!(intake.leave(&uid(901)), Some(uid(903)));

        for number in 0..=1000 {
            intake.leave(&uid(number));
        }
        assert!(intake.queues.is_empty() && intake.namespaces.is_empty());
    }
}
