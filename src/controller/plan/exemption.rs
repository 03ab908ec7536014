//! Paths that are exempt from a hostname's login.
//!
//! Each needs rules that ask for no token, and an application that lets everyone through. With only
//! one of the two it stays closed, so they may come and go in any order.

use std::collections::BTreeMap;

use super::{builder::Plan, foreign_apps, login, record, tunnel, view::View};
use crate::{
    cloudflare::{App, Policies},
    controller::{
        observed::Known,
        step::{Key, Step},
    },
    resource::{Hostname, PathLogin, Problem, Reason},
};

/// For a Tunnel, or for one namespace of a Gateway. An account holds 500 applications.
const MAX_PATHS: usize = 20;

/// The paths of a hostname that its login does not decide on: the exempt ones, and those of the admin's applications.
pub fn path_logins(view: &View, name: &Hostname) -> Vec<PathLogin> {
    let exempt = view.config.exempt_paths(view.tunnel(), name).into_iter().map(PathLogin::exempt);
    exempt.chain(foreign_apps::path_logins(view, name)).collect()
}

/// Whether the edge may let some request for a hostname through with no login, for the Tunnel's sake.
pub fn may_stand(view: &View, name: &Hostname) -> bool {
    own(view).any(|address| address.split_path().0 == *name)
}

/// Makes the applications of the hostnames that have their login, and deletes all others.
/// Returns what is wrong at each hostname, and whether any that is unwanted may be left.
pub fn ensure(view: &View, plan: &mut Plan, names: &[&Hostname]) -> (BTreeMap<Hostname, Problem>, bool) {
    let (mut problems, mut wanted) = (BTreeMap::new(), Vec::new());
    let mut counts: BTreeMap<Option<&str>, usize> = BTreeMap::new();
    for &name in names {
        let count = counts.entry(view.world.namespace_for(view.tunnel(), name)).or_default();
        for (path, refusal) in view.config.exemptions(view.tunnel(), name) {
            let (uri, refuse) = (format!("{name}{path}"), |why: String| Some(refused(name, path, &why)));
            let address = App::address(&uri);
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
                    open(view, plan, &address, &uri).err()
                }
            };
            if let Some(problem) = problem {
                problems.entry(name.clone()).or_insert(problem);
            }
        }
    }
    (problems, !remove_all_but(view, plan, &wanted))
}

/// Says whether they are gone.
pub fn remove_all_but(view: &View, plan: &mut Plan, wanted: &[Hostname]) -> bool {
    let unwanted = own(view).filter(|address| !wanted.contains(address));
    unwanted.filter(|address| login::remove(view, plan, address).is_err()).count() == 0
}

fn open(view: &View, plan: &mut Plan, address: &Hostname, uri: &str) -> Result<(), Problem> {
    let (apps, mark, (name, path)) = (view.apps(), &view.facts.mark, address.split_path());
    let step = match apps.get(address) {
        Known::Seen(app) if view.bears_mark(app) && app.policies.is_bypass() => return Ok(()),
        Known::Unknown if apps.is_unread(address) && view.vouched_access().is_some() => return Ok(()),
        Known::Seen(app) if view.bears_mark(app) => {
            Step::UpdateApp(address.clone(), app.clone().into(), app.rewritten(mark, &Policies::bypass()).into())
        }
        Known::Seen(_) => {
            record::watch_conflict(view, plan, address, apps, Step::ListApps);
            return Err(refused(&name, path, "it has an Access application that is not this Tunnel's"));
        }
        Known::Absent => Step::CreateApp(address.clone(), App::new(mark, uri, Policies::bypass()).into()),
        Known::Unknown => return Err(plan.ask(Step::ListApps).unwrap_or_else(|| opening(uri))),
        Known::Changing => return Err(plan.awaits(Key::App(address.clone())).unwrap_or_else(|| opening(uri))),
    };
    let failure = plan.awaits(step.key());
    let problem = match login::require_fresh(view, plan, address) {
        Ok(()) if !plan.is_writing_an_app() && tunnel::proven(view).is_some() => plan.write(step),
        fresh => fresh.err().flatten(),
    };
    Err(problem.or(failure).unwrap_or_else(|| opening(uri)))
}

fn own<'a>(view: &View<'a>) -> impl Iterator<Item = &'a Hostname> {
    view.apps().names_marked(&view.facts.mark).filter(|address| address.has_path())
}

fn refused(name: &Hostname, path: &str, why: &str) -> Problem {
    Problem::new(
        Reason::ExemptionRefused,
        format!("{name}{path} is not exempt, since {why}: remove it from access.exempt"),
    )
}

fn opening(uri: &str) -> Problem {
    Problem::new(Reason::Creating, format!("exempting {uri} from the login"))
}
