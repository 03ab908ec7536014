//! Paths that are exempt from a Tunnel's own login.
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
    resource::{Exemption, Hostname, Problem, Reason},
};

/// An account holds 500 applications.
const MAX_PER_TUNNEL: usize = 20;

/// What the spec asks for at a hostname and the admin's settings allow, with no final slash.
pub fn paths<'a>(view: &View<'a>, name: &Hostname) -> Vec<&'a str> {
    asked_for(view, name).filter(|_| refusal(view, name).is_none()).collect()
}

/// Whether the edge may let some request for a hostname through with no login, for the Tunnel's sake.
pub fn may_stand(view: &View, name: &Hostname) -> bool {
    own(view).any(|address| address.split_path().0 == *name)
}

/// Makes the applications of the hostnames that have their login, and deletes all others.
/// Returns what is wrong at each hostname, and whether any that is unwanted may be left.
pub fn ensure(view: &View, plan: &mut Plan, names: &[&Hostname]) -> (BTreeMap<Hostname, Problem>, bool) {
    let (mut problems, mut wanted) = (BTreeMap::new(), Vec::new());
    for &name in names {
        for path in asked_for(view, name) {
            let (uri, refuse) = (format!("{name}{path}"), |why: String| Some(refused(name, path, &why)));
            let address = App::address(&uri);
            let problem = match (refusal(view, name), foreign_apps::covering_path(view, name, path)) {
                (Some(why), _) => refuse(why.into()),
                (_, Some(theirs)) => refuse(format!("the admin has an Access application for {theirs}")),
                _ if wanted.contains(&address) => None,
                _ if wanted.len() == MAX_PER_TUNNEL => {
                    refuse(format!("a Tunnel may have {MAX_PER_TUNNEL} exempt paths over all its hostnames"))
                }
                _ => {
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

fn asked_for<'a>(view: &View<'a>, name: &Hostname) -> impl Iterator<Item = &'a str> {
    let all = view.tunnel().spec.access.iter().flat_map(|access| &access.exempt);
    let here = all.filter(move |it: &&Exemption| it.hostname.as_ref().is_none_or(|only| only == name));
    here.map(|exemption| exemption.path.trim_end_matches('/'))
}

fn refusal(view: &View, name: &Hostname) -> Option<&'static str> {
    let settings = &view.config.settings;
    if settings.require_access {
        Some("the admin requires a login in front of every Tunnel")
    } else if settings.default_access().is_some() {
        Some("the admin gives every Tunnel a login")
    } else if view.tunnel().spec.routed(name).is_some_and(|entry| entry.access.is_some()) {
        Some("its Ingress gives that hostname a login of its own")
    } else {
        name.is_wildcard().then_some("under a wildcard it would open that path at other people's hostnames too")
    }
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
