//! Publishes Kubernetes Events. An Event that cannot be sent is dropped.

use std::time::Duration;

use kube::{Client, Resource};
use kube_runtime::events::{Event, EventType, Recorder, Reporter};

use super::client::FIELD_MANAGER;

const EVENT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_NOTE_BYTES: usize = 1024;

pub async fn publish_event(
    client: &Client,
    about: &impl Resource<DynamicType = ()>,
    kind: EventType,
    reason: &str,
    mut note: String,
) {
    note.truncate(note.floor_char_boundary(MAX_NOTE_BYTES));
    let event =
        Event { type_: kind, reason: reason.into(), note: Some(note), action: "Reconcile".into(), secondary: None };
    // A shared recorder would fold a new note into an old Event's series, and keep the old text.
    let recorder = Recorder::new(client.clone(), Reporter { controller: FIELD_MANAGER.into(), instance: None });
    let regarding = about.object_ref(&());
    if let Ok(Err(error)) = tokio::time::timeout(EVENT_TIMEOUT, recorder.publish(&event, &regarding)).await {
        // A namespace that is being deleted takes no Events.
        tracing::debug!(%error, "cannot publish an Event");
    }
}
