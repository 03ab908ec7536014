//! The states of a hostname. docs/architecture.md draws them.

use super::{adoption, view::View};
use crate::resource::{Hostname, HostnameStatus, Problem};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    /// The Tunnel may not have the hostname.
    Refused,
    /// Another Tunnel holds the hostname, and this Tunnel is queued for it.
    Waiting,
    /// The hostname is held, and its record is being read or written.
    Claimed,
    /// Someone else's record or application is in the way, or the hostname has no zone.
    Blocked,
    /// The record waits for the hostname's login.
    Guarding,
    /// The hostname is served elsewhere, and its record waits for this Tunnel's rules and connector.
    Inheriting,
    /// The record is in place, but the zone's name servers do not send visitors here.
    Unresolved,
    Published,
    /// The user manages the record.
    Manual,
    /// The hostname is no longer wanted. It is served a moment more in case another Tunnel is about to ask for it, or
    /// while the record that it replaced is put back.
    Lingering,
    /// The claim has gone to another Tunnel. The hostname is served here until that Tunnel takes the record.
    HandingOver,
    /// The record and the application are being deleted.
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
    /// Whether the status is to say that the Tunnel is queued for the hostname.
    pub waiting: bool,
    pub published: bool,
}

impl Host {
    /// Whether the hostname has no routes here any more, and keeps the rules that it had.
    pub fn keeps_its_rules(&self) -> bool {
        matches!(self.state, State::Lingering | State::HandingOver)
    }

    pub fn is_leaving(&self) -> bool {
        self.keeps_its_rules() || matches!(self.state, State::Withdrawing | State::Released)
    }

    /// Whether the operator has done its part for the hostname's visitors.
    pub fn is_reachable(&self) -> bool {
        matches!(self.state, State::Published | State::Manual)
    }

    /// `login` is the hash of the login that is in force.
    pub fn status(&self, view: &View, login: Option<String>, warnings: &[Problem]) -> HostnameStatus {
        let asked_by = view.routes().and_then(|routes| routes.hostnames.get(&self.name)?.asked_by.clone());
        let recorded = view.status().hostname(&self.name).filter(|recorded| recorded.held && self.held);
        HostnameStatus {
            name: self.name.clone(),
            held: self.held,
            waiting: self.waiting,
            published: self.published,
            repairing: !self.published && recorded.is_some_and(|recorded| recorded.published || recorded.repairing),
            replaced: adoption::replaced(view, &self.name),
            borrowed: adoption::is_borrowed(view, &self.name),
            asked_by: asked_by.or_else(|| view.status().hostname(&self.name)?.asked_by.clone()),
            login,
            reason: self.problem.as_ref().map(|problem| problem.reason.as_str().into()),
            message: self.problem.as_ref().map(|problem| problem.message.clone()),
            warnings: warnings.iter().map(|warning| warning.reason.as_str().into()).collect(),
        }
    }
}
