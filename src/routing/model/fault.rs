//! Why something is not served as it is written.

use crate::resource::{Problem, Reason};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    pub scope: Scope,
    /// One word, for a condition or an Event.
    pub reason: &'static str,
    pub message: String,
}

/// How much a fault keeps from being served. The gravest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Route,
    Rule,
    /// The requests for one backend.
    Backend,
    /// Nothing.
    Note,
}

impl Fault {
    pub fn new(scope: Scope, reason: &'static str, message: impl Into<String>) -> Self {
        Self { scope, reason, message: message.into() }
    }

    /// Whether the route counts as not accepted. One that is closed for a restriction is attached all the same.
    pub fn is_rejection(&self) -> bool {
        self.scope == Scope::Route && matches!(self.reason, "UnsupportedValue" | "TableFull")
    }

    /// Whether it is part of every start.
    pub fn is_routine(&self) -> bool {
        self.reason.parse().is_ok_and(Reason::is_routine)
    }

    /// Whether it is likely to end with no one doing anything.
    pub fn is_passing(&self) -> bool {
        self.reason.parse().is_ok_and(Reason::is_passing)
    }

    pub fn of_problem(scope: Scope, problem: Problem) -> Self {
        Self::new(scope, problem.reason.as_str(), problem.message)
    }
}
