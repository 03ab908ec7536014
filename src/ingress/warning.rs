//! What an Ingress is told.

use crate::resource::Problem;

/// The reason and the note of an Event.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Warning {
    pub reason: String,
    pub note: String,
}

impl Warning {
    /// The one reason that tells of nothing wrong.
    pub const OFFER: &str = "RouterAvailable";

    pub fn new(reason: &str, note: impl Into<String>) -> Self {
        Self { reason: reason.into(), note: note.into() }
    }
}

impl From<Problem> for Warning {
    fn from(problem: Problem) -> Self {
        Self::new(problem.reason.as_str(), problem.message)
    }
}
