//! Plans the Cloudflare Access application of a hostname: its *login*.
//!
//! A protected hostname needs an application with its policies. A public hostname needs a *bypass*, an application that
//! lets everyone through, if the login on another namespace's wildcard would cover it.

use std::collections::BTreeMap;

use super::{
    builder::{Delay, Plan, Timer},
    foreign_apps, groups,
    record::{self, RecordState},
    sharing, tunnel,
    view::View,
};
use crate::{
    cloudflare::{App, Organization, Policies, Rule},
    controller::{
        observed::{Known, Marked, ZoneLookup},
        step::{Key, Step},
    },
    resource::{Hostname, InstallId, Problem, Reason, Tunnel},
};

/// The state of a hostname's Access application.
#[derive(Clone, Debug, PartialEq)]
pub enum Login {
    NotNeeded,
    /// Holds the audience of the application's tokens.
    InPlace(String),
    /// Holds the cause of the delay, if there is one to report.
    Pending(Option<Problem>),
    /// Someone else's application prevents the login.
    Conflict {
        problem: Problem,
        /// Whether the conflict was seen since the Tunnel last changed.
        is_confirmed: bool,
    },
}

/// The policies that a hostname's application should have. None if the hostname needs no application.
pub fn policies_at(view: &View, name: &Hostname) -> Option<Policies> {
    if view.protects(name) {
        return Some(view.policies(name));
    }
    // An application on a wildcard covers every name one label below it, whoever serves that name.
    let wildcard = name.wildcard()?;
    let is_declared_public = view.config.login_policy(name).is_declared_public();
    let is_foreign = |other: &Tunnel| is_declared_public || other.namespace_name() != view.tunnel().namespace_name();
    let holder = view.ledger.holder(&wildcard).and_then(|uid| view.world.tunnels.get(uid)).map(|facts| &*facts.object);
    let will_have_login = holder.filter(|holder| is_foreign(holder)).is_some_and(|holder| {
        view.config.access_at(holder, &wildcard).is_some()
            || (holder.status_or_empty().protected && holder.spec.router.is_none())
    });
    let is_foreign_login = |app: &App| {
        if view.has_install_mark(app) {
            return view.world.owner_of(app.mark()).is_none_or(|owner| is_foreign(&owner.object));
        }
        // An application that someone has renamed is recognised by its audience.
        let mut owners = view.world.tunnels.values().filter(|facts| facts.audiences.get(&wildcard) == Some(&app.aud));
        !app.policies.is_bypass() && owners.any(|owner| is_foreign(&owner.object))
    };
    let is_needed = foreign_apps::covering(view, name).is_none()
        && (will_have_login || view.apps().possible(&wildcard).any(is_foreign_login));
    is_needed.then(Policies::bypass)
}

/// The Access team name that cloudflared checks tokens against.
pub fn team<'a>(view: &View<'a>) -> Option<&'a str> {
    let checks = view.facts.last_rules().into_iter().flat_map(|rules| &rules.ingress);
    let in_rules = checks.filter_map(|rule: &Rule| rule.origin_request.access.as_ref()).map(|check| &check.team_name);
    let in_status = view.status().access.iter().map(|access| &access.team);
    let read = view.world.account.organization.last().map(Organization::team);
    read.or_else(|| in_status.chain(in_rules).next().map(String::as_str))
}

/// Puts the namespace with the fewest applications to write first, so that a long backlog delays no other namespace.
pub fn sort_by_backlog(view: &View, names: &mut [&Hostname]) {
    let namespace = |name: &Hostname| view.world.namespace_for(view.tunnel(), name);
    let mut backlogs: BTreeMap<Option<&str>, usize> = BTreeMap::new();
    for name in names.iter().filter(|name| view.belongs_to_gateway() && view.protects(name)) {
        let is_in_place = view.apps().last(name).is_some_and(|app| app.policies.is_like(&view.policies(name)));
        *backlogs.entry(namespace(name)).or_default() += usize::from(!is_in_place);
    }
    names.sort_by_cached_key(|&name| (backlogs.get(&namespace(name)).copied(), name));
}

/// Creates or updates a hostname's application so that it has `policies`.
/// `may_write` is false while another of the Tunnel's applications is being written.
pub fn ensure(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    policies: Policies,
    record_state: &RecordState,
    may_write: bool,
) -> Login {
    if view.protects(name) && team(view).is_none() {
        plan.awaits_quietly(Key::App(name.clone()));
        return Login::Pending(plan.ask(Step::ReadOrganization));
    }
    if let Err(delay) = groups::require_known(view, plan, name) {
        plan.awaits_quietly(Key::App(name.clone()));
        return view.trusted_audience(name).cloned().map_or(Login::Pending(delay.cause), Login::InPlace);
    }
    let old = match inspect_app(view, plan, name, &policies) {
        AppState::NoWrite(login) => return login,
        AppState::Absent => None,
        AppState::Outdated(app) => Some(app),
    };

    let base = old.or_else(|| sharing::to_join(view));
    if let Some(login) = defer_to_foreign_app(view, plan, name, old, base, &policies) {
        return login;
    }
    let failure = plan.awaits(Key::App(name.clone()));
    let fresh = require_fresh(view, plan, name);
    let safe = match old {
        None => require_no_lockout(view, plan, name, record_state),
        Some(_) if view.protects(name) => Ok(()),
        Some(_) => require_no_token_check(view, plan, name),
    };
    let has_wanted_policies = old.is_some_and(|app| is_own(view, name, app) && app.policies.is_like(&policies));
    let may_write = may_write && tunnel::proven(view).is_some() && base.is_none_or(|app| !plan.is_rewriting(app));
    let problem = match fresh.and(safe) {
        Ok(()) if may_write => plan.write(match base {
            Some(app) => {
                let new = sharing::with_hostname(view, app, name).rewritten(&view.facts.mark, &policies);
                Step::UpdateApp(name.clone(), app.clone().into(), new.into())
            }
            None => Step::CreateApp(name.clone(), App::new(&view.facts.mark, name.as_str(), policies).into()),
        }),
        Ok(()) => None,
        Err(delay) => delay.cause,
    };
    match old.filter(|_| has_wanted_policies) {
        Some(app) => Login::InPlace(app.aud.clone()),
        None => Login::Pending(problem.or(failure)),
    }
}

/// Whether a hostname's application has to be created or updated.
enum AppState<'a> {
    /// Neither is called for now, and this is the state of the login.
    NoWrite(Login),
    Absent,
    Outdated(&'a App),
}

fn inspect_app<'a>(view: &View<'a>, plan: &mut Plan, name: &Hostname, policies: &Policies) -> AppState<'a> {
    let app = match view.apps().get(name) {
        Known::Unknown => return AppState::NoWrite(login_while_unknown(view, plan, name)),
        Known::Changing => return AppState::NoWrite(Login::Pending(plan.awaits(Key::App(name.clone())))),
        Known::Absent => return AppState::Absent,
        Known::Seen(app) => app,
    };
    let has_wanted_policies = app.policies.is_like(policies);
    if is_own(view, name, app) {
        if must_move(view, name, app) {
            return AppState::NoWrite(Login::Pending(Delay::cause_of(remove(view, plan, name))));
        }
        if view.has_own_mark(app) && has_wanted_policies && !app.redirects_too_often() {
            return AppState::NoWrite(Login::InPlace(app.aud.clone()));
        }
        return AppState::Outdated(app);
    }
    if is_handed_over(view, name, app) {
        // The old holder's rules trust the application's tokens, so it changes hands only with the same policies.
        if has_wanted_policies && !sharing::is_shared(view, app) && !sharing::is_requested(view.tunnel()) {
            return AppState::Outdated(app);
        }
        return AppState::NoWrite(Login::Pending(None));
    }
    if !view.protects(name) {
        return AppState::NoWrite(Login::NotNeeded);
    }
    // A Tunnel that was made under another install id is held back, and keeps its status.
    if tunnel::proven(view).is_none() && has_audience(view, name, app) {
        let login = if has_wanted_policies { Login::InPlace(app.aud.clone()) } else { Login::Pending(None) };
        return AppState::NoWrite(login);
    }
    let message = format!(
        "{name} already has an Access application that is not this Tunnel's: delete it in Cloudflare, or choose another name"
    );
    let is_confirmed = record::watch_conflict(view, plan, name, view.apps(), Step::ListApps);
    AppState::NoWrite(Login::Conflict { problem: Problem::new(Reason::AccessConflict, message), is_confirmed })
}

/// A new leader trusts the stored status until it has read the application.
fn login_while_unknown(view: &View, plan: &mut Plan, name: &Hostname) -> Login {
    if view.apps().is_unread(name) {
        if let Some(audience) = view.trusted_audience(name) {
            return Login::InPlace(audience.clone());
        }
        // No rule checks the audience of a bypass, so an empty one will do.
        if !view.protects(name) && view.status().uses_access && view.is_published(name) {
            return Login::InPlace(String::new());
        }
    }
    Login::Pending(plan.ask(Step::ListApps).or(plan.awaits(Key::App(name.clone()))))
}

/// Whether a hostname must leave its application for another. It stays if a new login would be refused.
fn must_move(view: &View, name: &Hostname, app: &App) -> bool {
    sharing::is_misplaced(view, app) && foreign_apps::objection(view, name).is_none()
}

/// Returns the login's state if someone else's application forbids the write.
///
/// No login is created under such an application. An existing login goes on serving, but may not admit anyone new.
/// `old` is the hostname's application, and `base` is the application that would be updated.
fn defer_to_foreign_app(
    view: &View,
    plan: &mut Plan,
    name: &Hostname,
    old: Option<&App>,
    base: Option<&App>,
    policies: &Policies,
) -> Option<Login> {
    let mut gaining_access = Vec::new();
    if old.is_none() {
        gaining_access.push(name.clone());
    }
    if let Some(app) = base
        && !policies.is_within(&app.policies)
    {
        gaining_access.extend(view.apps().addresses_of(app));
    }
    let problem = gaining_access.iter().find_map(|name| foreign_apps::objection(view, name))?;
    let is_confirmed = record::watch_conflict(view, plan, name, view.apps(), Step::ListApps);
    Some(match old {
        Some(app) if app.policies.is_within(policies) => Login::Pending(Some(problem)),
        _ => Login::Conflict { problem, is_confirmed },
    })
}

/// Deletes the policies that the Tunnel's applications leave behind. Says whether they are gone.
pub fn remove_policies(view: &View, plan: &mut Plan) -> bool {
    let step = Step::DeletePolicies(view.facts.mark.clone());
    let is_refused = plan.failure(&step.key()).is_some_and(|failure| failure.is_permanent());
    // Unused policies guard nothing, so a token that has lost Access must not hold up the Tunnel.
    // The orphan sweep deletes them later.
    if is_refused && view.world.token_refusal.is_none() {
        plan.awaits_quietly(step.key());
        return true;
    }
    if view.facts.policies_since.is_some() {
        plan.ask(step);
    }
    view.facts.policies_since.is_none()
}

/// Takes a hostname out of the Tunnel's application, and deletes an application that has no other hostname.
pub fn remove(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Delay> {
    let (apps, status, key) = (view.apps(), view.status(), Key::App(name.clone()));
    match apps.get(name) {
        Known::Seen(app) if is_own(view, name, app) => {
            let failure = plan.awaits(key);
            require_fresh(view, plan, name).map_err(|delay| Delay::new(delay.cause.or(failure)))?;
            let old = app.clone().into();
            let problem = match sharing::is_shared(view, app) {
                true if plan.is_rewriting(app) => None,
                true => plan.ask(Step::UpdateApp(name.clone(), old, sharing::without_hostname(view, app, name).into())),
                false => plan.ask(Step::DeleteApp(name.clone(), old)),
            };
            Err(Delay::new(problem))
        }
        Known::Seen(_) | Known::Absent => Ok(()),
        _ if !status.uses_access => Ok(()),
        Known::Changing => Err(Delay::new(plan.awaits(key))),
        Known::Unknown => {
            // Access has never worked for this Tunnel, which must not wait for it for ever.
            let is_refused = plan.failure(&Key::ListApps).is_some_and(|failure| failure.is_permanent());
            if is_refused && apps.is_unread(name) && !status.protected {
                return Ok(());
            }
            Err(Delay::new(plan.ask(Step::ListApps).or(plan.awaits(key))))
        }
    }
}

/// Set while another Tunnel's application still stands in front of a public hostname.
pub fn left_behind(view: &View, name: &Hostname) -> Option<Problem> {
    let app = view.apps().last(name).filter(|app| !view.protects(name) && !view.has_own_mark(*app))?;
    let is_in_the_way = view.has_install_mark(app) && !app.policies.is_bypass() && view.is_published(name);
    is_in_the_way.then(|| {
        let message = format!("{name} still has the login of an earlier Tunnel, until that is cleaned up or swept");
        Problem::new(Reason::AccessConflict, message)
    })
}

/// Whether an application is this Tunnel's: by its mark or, if someone renamed it, by its audience.
pub fn is_own(view: &View, name: &Hostname, app: &App) -> bool {
    view.has_own_mark(app) || (!InstallId::is_any_comment(app.mark()) && has_audience(view, name, app))
}

/// Whether an application belongs to a Tunnel that is handing the hostname over.
/// A renamed application is recognised by the audience that the record's last holder knows.
fn is_handed_over(view: &View, name: &Hostname, app: &App) -> bool {
    let record = view
        .records_for(name)
        .and_then(|records| records.last(name))
        .filter(|record| view.is_handed_over(name, *record));
    let holder =
        record.and_then(|record| view.world.owner_of(record.mark())).filter(|_| !InstallId::is_any_comment(app.mark()));
    view.is_handed_over(name, app) || holder.is_some_and(|holder| holder.audiences.get(name) == Some(&app.aud))
}

fn has_audience(view: &View, name: &Hostname, app: &App) -> bool {
    view.facts.audiences.get(name) == Some(&app.aud)
}

/// Requires a recent listing that began after the application came to need a change.
pub fn require_fresh(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Delay> {
    let since = plan.timer_start(Timer::App(name.clone()));
    if view.apps().is_fresh(name, since, view.now.at) {
        return Ok(());
    }
    // While the write waits out a failure, a listing would only go out of date again.
    if plan.is_backing_off(&Key::App(name.clone())) {
        return Err(Delay::IN_PROGRESS);
    }
    Err(Delay::new(plan.ask(Step::ListApps)))
}

/// A bypass gives visitors no token, so the rules must first stop asking for one.
fn require_no_token_check(view: &View, plan: &mut Plan, name: &Hostname) -> Result<(), Delay> {
    if view.facts.last_rules().is_none() {
        let Some(id) = tunnel::proven(view) else { return Err(Delay::IN_PROGRESS) };
        return Err(Delay::new(plan.ask(Step::ReadRules(id.clone()))));
    }
    let mut rules = view.facts.possible_rules().flat_map(|rules| &rules.ingress);
    let is_checked = rules.any(|rule| rule.hostname == name.as_str() && rule.origin_request.access.is_some());
    if is_checked { Err(Delay::IN_PROGRESS) } else { Ok(()) }
}

/// A new application must lock out no one else's visitors.
fn require_no_lockout(view: &View, plan: &mut Plan, name: &Hostname, record_state: &RecordState) -> Result<(), Delay> {
    let since = plan.timer_start(Timer::App(name.clone()));
    match (record_state, view.locate(name)) {
        (RecordState::Unknown(problem), _) => return Err(Delay::new(problem.clone())),
        (RecordState::Absent { .. }, ZoneLookup::Found(zone, records)) if !records.was_read_since(name, since) => {
            return Err(Delay::new(plan.ask(Step::ListRecords(zone.id.clone()))));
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
        let has_record =
            |holder: &Tunnel| record.is_some_and(|record| record.mark() == view.config.install.record_comment(holder));
        let is_served = holder.is_some_and(|holder| holder.status_or_empty().publishes(other) || has_record(holder));
        is_served && view.apps().last(other).is_none()
    };
    if below.any(would_be_locked_out) { Err(Delay::IN_PROGRESS) } else { Ok(()) }
}
