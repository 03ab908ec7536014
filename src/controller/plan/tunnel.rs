//! Plans the Cloudflare tunnel behind a Tunnel object. Every hostname of the Tunnel waits for it.

use super::{builder::Plan, view::View};
use crate::{
    cloudflare::TunnelId,
    controller::{
        observed::{Known, Naming},
        step::{Key, Step},
    },
    resource::Problem,
};

/// The tunnel, once it is proved to be this Tunnel's. An id in a status is only a hint.
pub fn proven<'a>(view: &View<'a>) -> Option<&'a TunnelId> {
    view.facts.tunnel.seen().filter(|_| held_back(view).is_none())
}

/// Set if the tunnel was made under another install id, and must be left as it is.
///
/// Nothing in Cloudflare then has this Tunnel's marks, and starting afresh would move the connector away from the
/// tunnel that the records lead to.
pub fn held_back(view: &View) -> Option<Problem> {
    let Naming::MarkedBy(old) = &view.facts.naming else { return None };
    let harm = format!("installId {} would take down this Tunnel, made under {old}", view.config.install);
    Some(view.config.held_back(&harm))
}

/// Finds, creates or renames the tunnel. Returns the failure that keeps the Tunnel from having one.
pub fn ensure(view: &View, plan: &mut Plan) -> Option<Problem> {
    match (view.facts.tunnel.get(), view.facts.tunnel.last()) {
        (Known::Seen(id), _) if view.facts.is_locally_managed && view.facts.are_own_rules_refused => {
            plan.write(Step::DeleteTunnel(id.clone()))
        }
        (Known::Seen(id), _) if view.facts.naming == Naming::Renamed => {
            plan.write(Step::RenameTunnel(id.clone()));
            None
        }
        (Known::Seen(_), _) => None,
        (Known::Absent, _) => plan.write(Step::CreateTunnel(view.starts_with_own_rules())),
        (Known::Changing, _) => plan.awaits(Key::Tunnel),
        // A token with too few rights lists no tunnel at all, and these reads must not crowd out real work.
        (Known::Unknown, Some(id)) if view.facts.naming == Naming::Unlisted => {
            plan.check(Step::ReadTunnel(id.clone()));
            plan.awaits(Key::ReadTunnel(id.clone()))
        }
        (Known::Unknown, _) => find(view, plan).or(plan.awaits(Key::Tunnel)),
    }
}

/// Asks for whatever is needed to know whether there is a tunnel.
pub fn find(view: &View, plan: &mut Plan) -> Option<Problem> {
    match (view.facts.tunnel.get(), view.facts.tunnel.last()) {
        (Known::Unknown, Some(id)) if view.facts.naming == Naming::Unlisted => plan.ask(Step::ReadTunnel(id.clone())),
        (Known::Unknown, _) => plan.ask(Step::ListTunnels),
        _ => None,
    }
}

/// Deletes the tunnel. Returns whether it is gone.
pub fn remove(view: &View, plan: &mut Plan) -> bool {
    find(view, plan);
    match (proven(view), view.facts.tunnel.last()) {
        (Some(id), _) => {
            plan.ask(Step::DeleteTunnel(id.clone()));
        }
        (None, Some(id)) => {
            plan.awaits(Key::DeleteTunnel(id.clone()));
        }
        (None, None) => {}
    }
    view.facts.tunnel.get() == Known::Absent
}
