//! Why something is not served as it is written.

use crate::resource::{Problem, Reason};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    pub scope: Scope,
    /// One word, for a condition or an Event.
    pub reason: &'static str,
    pub message: String,
}

/// What a fault keeps from being served. The widest scope sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Route,
    Rule,
    /// The requests for one backend.
    Backend,
    /// Nothing: the fault is only reported.
    Note,
}

impl Fault {
    pub fn new(scope: Scope, reason: &'static str, message: impl Into<String>) -> Self {
        Self { scope, reason, message: message.into() }
    }

    /// Whether the route counts as not accepted. A route that is closed for a restriction is still attached.
    pub fn is_rejection(&self) -> bool {
        self.scope == Scope::Route && matches!(self.reason, "UnsupportedValue" | "TableFull")
    }

    /// Whether the fault is a normal part of starting up.
    pub fn is_routine(&self) -> bool {
        self.reason.parse().is_ok_and(Reason::is_routine)
    }

    /// Whether the fault is likely to end by itself.
    pub fn is_transient(&self) -> bool {
        self.reason.parse().is_ok_and(Reason::is_transient)
    }

    pub fn of_problem(scope: Scope, problem: Problem) -> Self {
        Self::new(scope, problem.reason.as_str(), problem.message)
    }
}
