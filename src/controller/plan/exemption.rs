//! Plans the paths that are exempt from a hostname's login.
//!
//! An exempt path needs rules that ask for no token, and a *bypass*: an Access application that lets everyone through.
//! With only one of the two the path stays closed, so they may come and go in any order.

use std::collections::BTreeMap;

use super::{
    builder::{Delay, Plan},
    foreign_apps, login, record, tunnel,
    view::View,
};
use crate::{
    cloudflare::{App, Policies},
    controller::{
        observed::Known,
        step::{Key, Step},
    },
    resource::{Hostname, PathLogin, Problem, Reason},
};

/// The limit for a Tunnel, or for one namespace of a Gateway. An account holds only 500 applications.
const MAX_PATHS: usize = 20;

/// The paths of a hostname that its login does not decide on: the exempt ones, and those of the admin's applications.
pub fn path_logins(view: &View, name: &Hostname) -> Vec<PathLogin> {
    let exempt = view.config.exempt_paths(view.tunnel(), name).into_iter().map(PathLogin::exempt);
    exempt.chain(foreign_apps::path_logins(view, name)).collect()
}

/// Whether the Tunnel may have a bypass for some path of a hostname.
pub fn may_have_bypass(view: &View, name: &Hostname) -> bool {
    own_path_addresses(view).any(|address| address.split_path().0 == *name)
}

/// The state of a Tunnel's exempt paths.
pub struct Exemptions {
    /// For each hostname, the first reason why one of its paths is not exempt.
    pub problems: BTreeMap<Hostname, Problem>,
    /// Whether a bypass that is no longer wanted may still exist.
    pub has_leftovers: bool,
}

/// Creates the bypasses for the exempt paths of `names`, and deletes the Tunnel's other path bypasses.
pub fn ensure(view: &View, plan: &mut Plan, names: &[&Hostname]) -> Exemptions {
    let mut problems = BTreeMap::new();
    let mut wanted = Vec::new();
    let mut paths_by_namespace: BTreeMap<Option<&str>, usize> = BTreeMap::new();
    for &name in names {
        let count = paths_by_namespace.entry(view.world.namespace_for(view.tunnel(), name)).or_default();
        for (path, refusal) in view.config.exemptions(view.tunnel(), name) {
            let uri = format!("{name}{path}");
            let address = App::address(&uri);
            let refuse = |why: String| Some(refused(name, path, &why));
            let problem = match (refusal, foreign_apps::covering_path(view, name, path)) {
                (Some(why), _) => refuse(why.into()),
                (_, Some(theirs)) => refuse(format!("the admin has an Access application for {theirs}")),
                _ if wanted.contains(&address) => None,
                _ if *count == MAX_PATHS => refuse(format!(
                    "a Tunnel, or a namespace on a Gateway, may have {MAX_PATHS} exempt paths over all its hostnames"
                )),
                _ => {
                    *count += 1;
                    wanted.push(address.clone());
                    ensure_bypass(view, plan, &address, &uri).err()
                }
            };
            if let Some(problem) = problem {
                problems.entry(name.clone()).or_insert(problem);
            }
        }
    }
    Exemptions { problems, has_leftovers: !remove_all_but(view, plan, &wanted) }
}

/// Deletes the Tunnel's path bypasses, except those at `wanted`. Returns whether they are all gone.
pub fn remove_all_but(view: &View, plan: &mut Plan, wanted: &[Hostname]) -> bool {
    let mut are_gone = true;
    for address in own_path_addresses(view).filter(|address| !wanted.contains(address)) {
        are_gone &= login::remove(view, plan, address).is_ok();
    }
    are_gone
}

fn ensure_bypass(view: &View, plan: &mut Plan, address: &Hostname, uri: &str) -> Result<(), Problem> {
    let (apps, mark) = (view.apps(), &view.facts.mark);
    let (name, path) = address.split_path();
    let step = match apps.get(address) {
        Known::Seen(app) if view.has_own_mark(app) && app.policies.is_bypass() => return Ok(()),
        Known::Unknown if apps.is_unread(address) && view.trusted_access().is_some() => return Ok(()),
        Known::Seen(app) if view.has_own_mark(app) => {
            Step::UpdateApp(address.clone(), app.clone().into(), app.rewritten(mark, &Policies::bypass()).into())
        }
        Known::Seen(_) => {
            record::watch_conflict(view, plan, address, apps, Step::ListApps);
            return Err(refused(&name, path, "it has an Access application that is not this Tunnel's"));
        }
        Known::Absent => Step::CreateApp(address.clone(), App::new(mark, uri, Policies::bypass()).into()),
        Known::Unknown => return Err(plan.ask(Step::ListApps).unwrap_or_else(|| in_progress(uri))),
        Known::Changing => {
            return Err(plan.awaits(Key::App(address.clone())).unwrap_or_else(|| in_progress(uri)));
        }
    };
    let failure = plan.awaits(step.key());
    let problem = match login::require_fresh(view, plan, address) {
        Ok(()) if !plan.is_writing_an_app() && tunnel::proven(view).is_some() => plan.write(step),
        fresh => Delay::cause_of(fresh),
    };
    Err(problem.or(failure).unwrap_or_else(|| in_progress(uri)))
}

fn own_path_addresses<'a>(view: &View<'a>) -> impl Iterator<Item = &'a Hostname> {
    view.apps().names_marked(&view.facts.mark).filter(|address| address.has_path())
}

fn refused(name: &Hostname, path: &str, why: &str) -> Problem {
    Problem::new(
        Reason::ExemptionRefused,
        format!("{name}{path} is not exempt, since {why}: remove it from access.exempt"),
    )
}

fn in_progress(uri: &str) -> Problem {
    Problem::new(Reason::Creating, format!("exempting {uri} from the login"))
}
