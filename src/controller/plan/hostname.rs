//! The states of a hostname. docs/architecture.md draws them.

use super::{adoption, view::View};
use crate::resource::{Hostname, HostnameStatus, Problem};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    /// The Tunnel may not have it.
    Refused,
    /// Another Tunnel holds it, and this one is in line.
    Waiting,
    /// It is held, and its record is being looked at or written.
    Claimed,
    /// Someone else's record or application is in the way, or it has no zone.
    Blocked,
    /// Its record waits for its login.
    Guarding,
    /// It is served elsewhere, and its record waits for this Tunnel's rules and connector.
    Inheriting,
    /// Its record is in place, and the zone's name servers do not send visitors here.
    Unresolved,
    Published,
    /// Its record is left to the user.
    Manual,
    /// It is no longer wanted, and is served a moment more in case another Tunnel is about to ask for it,
    /// or while the record that it replaced is put back.
    Lingering,
    /// The claim has gone to another Tunnel. It is served here until that one takes the record.
    HandingOver,
    /// Its record and its application are being deleted.
    Withdrawing,
    Released,
}

#[derive(Clone, Debug)]
pub struct Host {
    pub name: Hostname,
    pub state: State,
    pub problem: Option<Problem>,
    /// Whether the status is to say that the Tunnel has the claim.
    pub held: bool,
    /// Whether it is to say that the Tunnel is in line for it.
    pub waiting: bool,
    pub published: bool,
}

impl Host {
    /// Whether it has no routes here any more, and keeps the rules that it had.
    pub fn keeps_its_rules(&self) -> bool {
        matches!(self.state, State::Lingering | State::HandingOver)
    }

    pub fn is_leaving(&self) -> bool {
        self.keeps_its_rules() || matches!(self.state, State::Withdrawing | State::Released)
    }

    /// Whether all that is the operator's to do for its visitors is done.
    pub fn is_reachable(&self) -> bool {
        matches!(self.state, State::Published | State::Manual)
    }

    pub fn status(&self, view: &View, warnings: &[Problem]) -> HostnameStatus {
        let told = view.status().hostname(&self.name).filter(|told| told.held && self.held);
        HostnameStatus {
            name: self.name.clone(),
            held: self.held,
            waiting: self.waiting,
            published: self.published,
            repairing: !self.published && told.is_some_and(|told| told.published || told.repairing),
            replaced: adoption::replaced(view, &self.name),
            reason: self.problem.as_ref().map(|problem| problem.reason.as_str().into()),
            message: self.problem.as_ref().map(|problem| problem.message.clone()),
            warnings: warnings.iter().map(|warning| warning.reason.as_str().into()).collect(),
        }
    }
}
