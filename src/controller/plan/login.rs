//! The Access application of a hostname.

use std::collections::BTreeMap;

use super::{
    builder::{Plan, Timer},
    foreign_apps, groups,
    record::{self, Found},
    sharing, tunnel,
    view::View,
};
use crate::{
    cloudflare::{App, Organization, Policies, Rule},
    controller::{
        observed::{Known, Marked, Whereabouts},
        step::{Key, Step},
    },
    resource::{Hostname, InstallId, Problem, Reason, Tunnel},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Login {
    NotNeeded,
    /// With the audience of its tokens.
    InPlace(String),
    /// With why it is late.
    Pending(Option<Problem>),
    /// With whether that was seen since the Tunnel last changed.
    InTheWay(Problem, bool),
}

/// Who may pass at a hostname. None if it needs no application.
pub fn policies_at(view: &View, name: &Hostname) -> Option<Policies> {
    if view.protects(name) {
        return Some(view.policies(name));
    }
    // An application on a wildcard covers every name one label below it, whoever serves that name.
    let wildcard = name.wildcard()?;
    let is_declared_public = view.config.login_policy(name).is_declared_public();
    let is_foreign = |other: &Tunnel| is_declared_public || other.namespace_name() != view.tunnel().namespace_name();
    let holder = view.ledger.holder(&wildcard).and_then(|uid| view.world.tunnels.get(uid)).map(|facts| &*facts.object);
    let is_coming = holder.filter(|holder| is_foreign(holder)).is_some_and(|it| {
        view.config.access_at(it, &wildcard).is_some() || (it.state().protected && it.spec.router.is_none())
    });
    let is_anothers = |app: &App| {
        if view.is_this_installs(app) {
            return view.world.owner_of(app.mark()).is_none_or(|owner| is_foreign(&owner.object));
        }
        // One that someone has renamed is known by its audience.
        let mut owners = view.world.tunnels.values().filter(|facts| facts.audiences.get(&wildcard) == Some(&app.aud));
        !app.policies.is_bypass() && owners.any(|owner| is_foreign(&owner.object))
    };
    let is_needed =
        foreign_apps::covering(view, name).is_none() && (is_coming || view.apps().possible(&wildcard).any(is_anothers));
    is_needed.then(Policies::bypass)
}

/// The TEAM that cloudflared checks tokens against.
pub fn team<'a>(view: &View<'a>) -> Option<&'a str> {
    let checks = view.facts.last_rules().into_iter().flat_map(|rules| &rules.ingress);
    let in_rules = checks.filter_map(|rule: &Rule| rule.origin_request.access.as_ref()).map(|check| &check.team_name);
    let in_status = view.status().access.iter().map(|access| &access.team);
    let read = view.world.account.organization.last().map(Organization::team);
    read.or_else(|| in_status.chain(in_rules).next().map(String::as_str))
}

/// Puts the namespace with the fewest applications to write first, so that one team's many keep no other waiting.
pub fn sort_by_turn(view: &View, names: &mut [&Hostname]) {
    let namespace = |name: &Hostname| view.world.namespace_for(view.tunnel(), name);
    let mut backlogs: BTreeMap<Option<&str>, usize> = BTreeMap::new();
    for name in names.iter().filter(|name| view.is_a_gateways() && view.protects(name)) {
        let is_in_place = view.apps().last(name).is_some_and(|app| app.policies.is_like(&view.policies(name)));
        *backlogs.entry(namespace(name)).or_default() += usize::from(!is_in_place);
    }
    names.sort_by_cached_key(|&name| (backlogs.get(&namespace(name)).copied(), name));
}

/// `may_write` is false while another of the Tunnel's applications is being written.
pub fn ensure(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    policies: Policies,
    found: &Found,
    may_write: bool,
) -> Login {
    let apps = view.apps();
    if view.protects(name) && team(view).is_none() {
        plan.awaits_quietly(Key::App(name.clone()));
        return Login::Pending(plan.ask(Step::ReadOrganization));
    }
    if let Err(problem) = groups::require_known(view, plan, name) {
        plan.awaits_quietly(Key::App(name.clone()));
        return view.vouched_audience(name).cloned().map_or(Login::Pending(problem), Login::InPlace);
    }
    let can_pass = |app: &App| !sharing::is_shared(view, app) && !sharing::is_asked_for(view.tunnel());
    let old = match apps.get(name) {
        Known::Unknown => {
            let vouched = view.vouched_audience(name).cloned();
            let bypassed =
                (!view.protects(name) && view.status().uses_access && view.is_published(name)).then(String::new);
            return match vouched.or(bypassed).filter(|_| apps.is_unread(name)) {
                Some(audience) => Login::InPlace(audience),
                None => Login::Pending(plan.ask(Step::ListApps).or(plan.awaits(Key::App(name.clone())))),
            };
        }
        Known::Changing => return Login::Pending(plan.awaits(Key::App(name.clone()))),
        Known::Seen(app) if is_own(view, name, app) && must_move(view, name, app) => {
            return Login::Pending(remove(view, plan, name).err().flatten());
        }
        Known::Seen(app) if view.bears_mark(app) && app.policies.is_like(&policies) && !app.redirects_too_often() => {
            return Login::InPlace(app.aud.clone());
        }
        Known::Seen(app) if is_own(view, name, app) => Some(app),
        // The old holder's rules trust its tokens, so it changes hands only with the same policies.
        Known::Seen(app) if is_handed_over(view, name, app) && app.policies.is_like(&policies) && can_pass(app) => {
            Some(app)
        }
        Known::Seen(app) if is_handed_over(view, name, app) => return Login::Pending(None),
        Known::Seen(_) if !view.protects(name) => return Login::NotNeeded,
        // A Tunnel that was made under another install id is held back, and its status stands.
        Known::Seen(app) if tunnel::proven(view).is_none() && has_audience(view, name, app) => {
            return if app.policies.is_like(&policies) {
                Login::InPlace(app.aud.clone())
            } else {
                Login::Pending(None)
            };
        }
        Known::Seen(_) => {
            let message = format!(
                "{name} already has an Access application that is not this Tunnel's: delete it in Cloudflare, or choose another name"
            );
            let is_confirmed = record::watch_conflict(view, plan, name, apps, Step::ListApps);
            return Login::InTheWay(Problem::new(Reason::AccessConflict, message), is_confirmed);
        }
        Known::Absent => None,
    };

    let base = old.or_else(|| sharing::to_join(view));
    if let Some(login) = defer_to_foreign_app(view, plan, name, (old, base), &policies) {
        return login;
    }
    let failure = plan.awaits(Key::App(name.clone()));
    let fresh = require_fresh(view, plan, name);
    let harmless = match old {
        None => require_harmless(view, plan, name, found),
        Some(_) if view.protects(name) => Ok(()),
        Some(_) => require_unchecked(view, plan, name),
    };
    let has_its_policies = old.is_some_and(|app| is_own(view, name, app) && app.policies.is_like(&policies));
    let may_write = may_write && tunnel::proven(view).is_some() && base.is_none_or(|app| !plan.is_rewriting(app));
    let problem = match fresh.and(harmless) {
        Ok(()) if may_write => plan.write(match base {
            Some(app) => {
                let new = sharing::with(view, app, name).rewritten(&view.facts.mark, &policies);
                Step::UpdateApp(name.clone(), app.clone().into(), new.into())
            }
            None => Step::CreateApp(name.clone(), App::new(&view.facts.mark, name.as_str(), policies).into()),
        }),
        Ok(()) => None,
        Err(problem) => problem,
    };
    match old.filter(|_| has_its_policies) {
        Some(app) => Login::InPlace(app.aud.clone()),
        None => Login::Pending(problem.or(failure)),
    }
}

/// A hostname does not leave an application that it could not be given again.
fn must_move(view: &View, name: &Hostname, app: &App) -> bool {
    sharing::is_misplaced(view, app) && foreign_apps::objection(view, name).is_none()
}

/// Under someone else's application no login is made. One that stands already goes on serving,
/// and may not come to let in anyone new. `base` is the application that would be written.
fn defer_to_foreign_app(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    (old, base): (Option<&App>, Option<&App>),
    policies: &Policies,
) -> Option<Login> {
    let widened = base.filter(|app| !policies.is_within(&app.policies)).map(|app| view.apps().addresses_of(app));
    let mut gaining = old.is_none().then(|| name.clone()).into_iter().chain(widened.into_iter().flatten());
    let problem = gaining.find_map(|name| foreign_apps::objection(view, &name))?;
    let is_confirmed = record::watch_conflict(view, plan, name, view.apps(), Step::ListApps);
    Some(match old {
        Some(app) if app.policies.is_within(policies) => Login::Pending(Some(problem)),
        _ => Login::InTheWay(problem, is_confirmed),
    })
}

/// Deletes the policies that the Tunnel's applications leave behind. Says whether they are gone.
pub fn remove_policies(view: &View, plan: &mut Plan) -> bool {
    let step = Step::DeletePolicies(view.facts.mark.clone());
    let is_refused = plan.failure(&step.key()).is_some_and(|failure| failure.is_lasting());
    // They guard nothing, so a token that has lost Access does not hold up the Tunnel. The sweep will have them.
    if is_refused && view.world.token_refusal.is_none() {
        plan.awaits_quietly(step.key());
        return true;
    }
    if view.facts.policies_since.is_some() {
        plan.ask(step);
    }
    view.facts.policies_since.is_none()
}

/// Takes a hostname out of the Tunnel's application, if it is in one. Err until it is gone, with why it is late.
pub fn remove(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Option<Problem>> {
    let (apps, status, key) = (view.apps(), view.status(), Key::App(name.clone()));
    match apps.get(name) {
        Known::Seen(app) if is_own(view, name, app) => {
            let failure = plan.awaits(key);
            require_fresh(view, plan, name).map_err(|problem| problem.or(failure))?;
            let old = app.clone().into();
            Err(match sharing::is_shared(view, app) {
                true if plan.is_rewriting(app) => None,
                true => plan.ask(Step::UpdateApp(name.clone(), old, sharing::without(view, app, name).into())),
                false => plan.ask(Step::DeleteApp(name.clone(), old)),
            })
        }
        Known::Seen(_) | Known::Absent => Ok(()),
        _ if !status.uses_access => Ok(()),
        Known::Changing => Err(plan.awaits(key)),
        Known::Unknown => {
            // Access has never worked for this Tunnel, which must not wait for it for ever.
            let is_refused = plan.failure(&Key::ListApps).is_some_and(|failure| failure.is_lasting());
            if is_refused && apps.is_unread(name) && !status.protected {
                return Ok(());
            }
            Err(plan.ask(Step::ListApps).or(plan.awaits(key)))
        }
    }
}

/// Set while another Tunnel's application still stands in front of a public hostname.
pub fn left_behind(view: &View, name: &Hostname) -> Option<Problem> {
    let app = view.apps().last(name).filter(|app| !view.protects(name) && !view.bears_mark(*app))?;
    let is_in_the_way = view.is_this_installs(app) && !app.policies.is_bypass() && view.is_published(name);
    is_in_the_way.then(|| {
        let message = format!("{name} still has the login of an earlier Tunnel, until that is cleaned up or swept");
        Problem::new(Reason::AccessConflict, message)
    })
}

/// By its mark or, if someone renamed it, by its audience.
pub fn is_own(view: &View, name: &Hostname, app: &App) -> bool {
    view.bears_mark(app) || (!InstallId::is_any_comment(app.mark()) && has_audience(view, name, app))
}

/// By its mark or, if someone renamed it, by the audience that the record's last holder knows.
fn is_handed_over(view: &View, name: &Hostname, app: &App) -> bool {
    let record =
        view.records_for(name).and_then(|records| records.last(name)).filter(|it| view.is_handed_over(name, *it));
    let holder =
        record.and_then(|record| view.world.owner_of(record.mark())).filter(|_| !InstallId::is_any_comment(app.mark()));
    view.is_handed_over(name, app) || holder.is_some_and(|holder| holder.audiences.get(name) == Some(&app.aud))
}

fn has_audience(view: &View, name: &Hostname, app: &App) -> bool {
    view.facts.audiences.get(name) == Some(&app.aud)
}

pub fn require_fresh(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Option<Problem>> {
    let since = plan.since(Timer::App(name.clone()));
    if view.apps().is_fresh(name, since, view.now.at) {
        return Ok(());
    }
    Err(if plan.is_backing_off(&Key::App(name.clone())) { None } else { plan.ask(Step::ListApps) })
}

/// A bypass gives visitors no token, so the rules must first stop asking for one.
fn require_unchecked(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Option<Problem>> {
    if view.facts.last_rules().is_none() {
        return Err(tunnel::proven(view).and_then(|id| plan.ask(Step::ReadRules(id.clone()))));
    }
    let mut rules = view.facts.possible_rules().flat_map(|rules| &rules.ingress);
    let is_checked = rules.any(|rule| rule.hostname == name.as_str() && rule.origin_request.access.is_some());
    if is_checked { Err(None) } else { Ok(()) }
}

/// A new application must lock out no one else's visitors.
fn require_harmless(view: &View, plan: &mut Plan, name: &Hostname, found: &Found) -> Result<(), Option<Problem>> {
    let since = plan.since(Timer::App(name.clone()));
    match (found, view.locate(name)) {
        (Found::Unknown(problem), _) => return Err(problem.clone()),
        (Found::Nothing(..), Whereabouts::In(zone, records)) if !records.was_read_since(name, since) => {
            return Err(plan.ask(Step::ListRecords(zone.id.clone())));
        }
        _ => {}
    }
    if !name.is_wildcard() {
        return Ok(());
    }
    let mut below = view.ledger.hostnames().filter(|(other, _)| other.wildcard().as_ref() == Some(name));
    let would_be_locked_out = |(other, holder): (&Hostname, _)| {
        let holder = view.other(holder).filter(|holder| holder.namespace_name() != view.tunnel().namespace_name());
        let record = view.records_for(other).and_then(|records| records.possible(other).next());
        let is_its_own =
            |holder: &Tunnel| record.is_some_and(|it| it.mark() == view.config.install.record_comment(holder));
        let is_served = holder.is_some_and(|holder| holder.state().publishes(other) || is_its_own(holder));
        is_served && view.apps().last(other).is_none()
    };
    if below.any(would_be_locked_out) { Err(None) } else { Ok(()) }
}
