//! What an Ingress is told.

/// The reason and the note of an Event.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Warning {
    pub reason: String,
    pub note: String,
}

impl Warning {
    pub fn new(reason: &str, note: impl Into<String>) -> Self {
        Self { reason: reason.into(), note: note.into() }
    }
}
