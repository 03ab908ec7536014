//! The groups that a hostname's login names, which a policy can name only by their ids.

use super::{
    builder::{Delay, Plan},
    view::View,
};
use crate::{
    controller::step::{Key, Step},
    resource::{Hostname, Problem, Reason},
};

/// Err until the account's groups are known well enough to write the hostname's policies, with why they are late.
pub fn require_known(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Delay> {
    // The group may have been made just before the login was.
    let may_be_new = || {
        !view.world.account.groups.was_read_since(view.facts.changed_at)
            && plan.failure(&Key::ListGroups).is_none()
            && unknown(view, name).is_some()
    };
    if !view.policies(name).are_resolved() || may_be_new() {
        Err(Delay::new(plan.ask(Step::ListGroups)))
    } else {
        Ok(())
    }
}

/// Set if the login names a group that lets no one in.
pub fn unknown(view: &View, name: &Hostname) -> Option<Problem> {
    let group = view.world.account.groups.last()?.first_unknown(view.config.access_at(view.tunnel(), name)?)?;
    let message = format!(
        "the operator's API token sees no {group}, or more than one, so no one passes the login of {name} by it"
    );
    Some(Problem::new(Reason::GroupNotFound, message))
}
