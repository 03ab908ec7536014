//! Updates the observed state of Cloudflare when a step starts and when it ends.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    apps, records,
    task::{Affected, Task},
};
use crate::{
    cloudflare::{self, Listing, Recovery, Rules, TunnelId, TunnelSummary},
    controller::{
        config::Config,
        observed::{KnownRules, Naming, Observed, Token, TunnelFacts, Unanswered, World, WriteOutcome},
        step::{Failure, Key, Step, StepOutput},
        time::Moment,
    },
    resource::{InstallId, TokenRotation, Uid, annotation},
};

/// Marks the resource that a step writes as changing.
pub fn begin(world: &mut World, uid: Option<&Uid>, step: &Step, now: Moment) {
    records::begin(world, step);
    apps::begin(world, step);
    let refuses_own_rules = world.account.refuses_own_rules;
    match (step, uid.and_then(|uid| world.tunnels.get_mut(uid))) {
        (Step::CreateRecord(_, record), Some(facts)) => {
            facts.resolutions.remove(&record.name);
        }
        (Step::CreateApp(..) | Step::UpdateApp(..) | Step::DeleteApp(..), Some(facts)) => {
            facts.policies_since = Some(now);
        }
        (&Step::CreateTunnel(has_own_rules), Some(facts)) => {
            facts.is_locally_managed = has_own_rules;
            facts.are_own_rules_refused |= !has_own_rules
                && refuses_own_rules
                && facts.object.spec.local.as_ref().is_some_and(|local| local.own_rules);
            facts.tunnel.begin_write(None);
            facts.rules = Observed::sure(Some(KnownRules::new(Arc::default())), now);
            facts.unanswered.clear();
        }
        (Step::DeleteTunnel(_), Some(facts)) => facts.tunnel.begin_write(None),
        (Step::PutRules(_, rules), Some(facts)) => facts.rules.begin_write(Some(KnownRules::new(rules.clone()))),
        _ => {}
    }
}

/// Takes in a read that serves every Tunnel.
pub fn shared(config: &Config, world: &mut World, task: &Task, fact: StepOutput, now: Moment) -> Affected {
    let account = &mut world.account;
    let began = task.began;
    let mut affected = Affected::default();
    match (&task.step, fact) {
        (_, StepOutput::Tunnels(listing)) => affected.tunnels = list_tunnels(config, world, listing, began),
        (Step::ReadTunnel(id), StepOutput::Tunnel(summary)) => {
            affected.tunnels = read_tunnel(config, world, id, summary, began)
        }
        (Step::FindZone(domain), StepOutput::Zone(zone)) => return records::find_zone(world, domain, zone, began),
        (Step::ListRecords(zone), StepOutput::Records(listing)) => {
            return records::list(world, zone, listing, began, now);
        }
        (_, StepOutput::Apps(listing)) => return apps::list(config, world, listing, began, now),
        (_, StepOutput::Policies(marks)) => account.policies.read(Some(marks), began),
        (_, StepOutput::AdmitsGuests(admits_guests)) => account.admits_guests.read(Some(admits_guests), began),
        (Step::CheckPermission, _) => account.permitted_at = Some(began),
        (_, StepOutput::Groups(groups)) => {
            affected.all_tunnels = account.groups.last().is_some_and(|last| *last != groups);
            account.groups.read(Some(groups), began);
        }
        (_, StepOutput::Organization(organization)) => {
            affected.all_tunnels = account.organization.last() != Some(&organization);
            account.organization.read(Some(organization), began);
        }
        (Step::ReadRecordBackups(id), StepOutput::RecordBackups(backups)) => {
            account.backups.insert(id.clone(), backups);
        }
        _ => {}
    }
    affected
}

/// Takes in the end of a write to a record or an application, of a purge, or of a deletion by the sweep.
pub fn of_account(world: &mut World, task: &Task, result: &Result<StepOutput, Failure>, now: Moment) -> Affected {
    let outcome = outcome(result);
    let account = &mut world.account;
    match (&task.step, result) {
        (Step::DeleteTunnel(id), Ok(_)) => {
            account.tunnels.remove(id);
        }
        (Step::DeletePolicies(mark), Ok(_)) => account.policies.amend(|marks| {
            marks.remove(mark);
        }),
        (Step::Purge(_, name), Ok(_)) => {
            account.purged_at.insert(name.clone(), task.began);
        }
        _ => {}
    }
    let written = if let Ok(StepOutput::App(app)) = result { Some(app) } else { None };
    let mut hostnames = apps::end(world, &task.step, written, outcome, now);
    hostnames.extend(records::end(world, &task.step, outcome, now));
    Affected { hostnames, ..Affected::default() }
}

/// Takes in the end of a step about a Tunnel's own tunnel, token, rules, names or logins.
pub fn of_tunnel(facts: &mut TunnelFacts, task: &Task, result: &Result<StepOutput, Failure>, now: Moment) {
    let is_current = |id: &TunnelId| facts.tunnel.last() == Some(id);
    match (&task.step, result) {
        (Step::CreateTunnel(_), Ok(StepOutput::Tunnel(Some(created)))) => note_created_tunnel(facts, created, now),
        (Step::DeleteTunnel(id), Ok(_)) => {
            tracing::info!(tunnel = facts.object.full_name(), tunnel_id = %id, "deleted a Cloudflare tunnel");
            facts.tunnel.end_write(WriteOutcome::Done, now);
        }
        (Step::CreateTunnel(_) | Step::DeleteTunnel(_), _) => facts.tunnel.end_write(outcome(result), now),
        (Step::RenameTunnel(_), Ok(_)) => facts.naming = Naming::Marked,
        (Step::ReadToken(id), Ok(StepOutput::Token(secret))) if is_current(id) => {
            facts.token = Some(Token { tunnel: id.clone(), secret: secret.clone() });
            facts.token_read_at = task.began;
        }
        (Step::RotateToken(id, value), Ok(StepOutput::Connectors(connectors))) if is_current(id) => {
            let completed =
                facts.rotation.take().and_then(|last| last.completed).filter(|completed| completed != value);
            facts.rotation =
                Some(TokenRotation { started: value.clone(), old_connectors: connectors.clone(), completed });
        }
        (Step::Disconnect(id, _), Ok(StepOutput::Connectors(remaining))) if is_current(id) => {
            facts.rotation = facts.rotation.as_ref().map(|rotation| TokenRotation::complete(&rotation.started));
            facts.connectors.read(Some(remaining.len()), task.began);
        }
        (Step::ListConnectors(id), Ok(StepOutput::Connectors(connectors))) if is_current(id) => {
            facts.connectors.read(Some(connectors.len()), task.began)
        }
        (Step::ReadRules(id), Ok(StepOutput::Rules(rules))) if is_current(id) => {
            facts.rules.read(Some(KnownRules::new(rules.clone().unwrap_or_default().into())), task.began);
            facts.unanswered.retain(|sent| sent.at + Unanswered::WATCHED_FOR > facts.rules.at());
        }
        (Step::PutRules(id, rules), _) if is_current(id) => end_rules_write(facts, rules, result, now),
        (Step::PutRules(..), _) => facts.rules = Observed::default(),
        (Step::CreateApp(address, _) | Step::UpdateApp(address, ..), Ok(StepOutput::App(app)))
            if !address.has_path() && app.addresses().any(|other| other == *address) =>
        {
            facts.audiences.insert(address.clone(), app.aud.clone());
        }
        (Step::UpdateRecord(..), Err(_)) if cloudflare_error(result).is_some_and(|error| error.may_land_late()) => {
            facts.record_sent_at = Some(now);
        }
        (Step::DeletePolicies(_), Ok(_)) => {
            facts.policies_since.take_if(|since| *since <= task.began);
        }
        (Step::Resolve(_, name), Ok(StepOutput::Resolution(resolution))) => {
            facts.resolutions.insert(name.clone(), (*resolution, now));
        }
        _ => {}
    }
    if matches!(task.step.key(), Key::App(_)) {
        facts.policies_since = Some(now);
    }
    doubt_tunnel_if_gone(facts, task, result, now);
}

fn note_created_tunnel(facts: &mut TunnelFacts, created: &TunnelSummary, now: Moment) {
    tracing::info!(tunnel = facts.object.full_name(), tunnel_id = %created.id, "created a Cloudflare tunnel");
    facts.tunnel = Observed::sure(Some(created.id.clone()), now);
    facts.naming = Naming::Marked;
    facts.proven = Some(created.id.clone());
    facts.token = created.token.clone().map(|secret| Token { tunnel: created.id.clone(), secret });
    // A new tunnel has no old token, so any requested rotation is complete.
    facts.rotation = facts.object.annotation(annotation::ROTATE_TOKEN).map(TokenRotation::complete);
    facts.connectors.amend(|count| *count = 0);
}

fn end_rules_write(facts: &mut TunnelFacts, rules: &Arc<Rules>, result: &Result<StepOutput, Failure>, now: Moment) {
    facts.rules.end_write(outcome(result), now);
    facts.is_locally_managed &= result.is_err();
    facts.are_own_rules_refused |=
        facts.is_locally_managed && cloudflare_error(result).is_some_and(|error| error.recovery() == Recovery::GiveUp);
    if cloudflare_error(result).is_some_and(|error| error.may_land_late()) {
        facts.unanswered.retain(|sent| sent.rules.as_ref() != Some(rules));
        facts.unanswered.push(Unanswered { at: now, rules: Some(rules.clone()) });
    }
}

/// If a call about the Cloudflare tunnel found no such tunnel, has the tunnel read again by its id.
fn doubt_tunnel_if_gone(facts: &mut TunnelFacts, task: &Task, result: &Result<StepOutput, Failure>, now: Moment) {
    let is_about_the_tunnel = matches!(task.step.key(), Key::Token | Key::ReadRules | Key::PutRules)
        || matches!(task.step, Step::RenameTunnel(_));
    if is_about_the_tunnel
        && cloudflare_error(result).is_some_and(|error| error.is_gone())
        && facts.tunnel.seen().is_some()
    {
        facts.tunnel.invalidate(now);
        facts.naming = Naming::Unlisted;
    }
}

fn cloudflare_error(result: &Result<StepOutput, Failure>) -> Option<&cloudflare::Error> {
    result.as_ref().err()?.cloudflare()
}

fn outcome(result: &Result<StepOutput, Failure>) -> WriteOutcome {
    match cloudflare_error(result) {
        _ if result.is_ok() => WriteOutcome::Done,
        Some(error) if error.recovery() != Recovery::Retry && !error.is_name_taken() && !error.is_gone() => {
            WriteOutcome::Refused
        }
        _ => WriteOutcome::Unsure,
    }
}

/// Takes in a listing of this install's Cloudflare tunnels. Returns the Tunnels whose observed state changed.
fn list_tunnels(config: &Config, world: &mut World, listing: Listing<TunnelSummary>, began: Moment) -> Vec<Uid> {
    let is_whole = listing.gap.is_none();
    let listed: BTreeMap<Uid, TunnelSummary> =
        listing.items.into_iter().filter_map(|tunnel| Some((config.install.uid_in(&tunnel.name)?, tunnel))).collect();
    let mut affected = Vec::new();
    for (uid, facts) in world.tunnels.iter_mut().filter(|(_, facts)| facts.tunnel.accepts_read(began)) {
        let was_sure = facts.tunnel.is_sure();
        let old_id = facts.tunnel.last().cloned();
        let old_naming = facts.naming.clone();
        match (listed.get(uid), facts.tunnel.last()) {
            (Some(summary), _) => {
                facts.is_locally_managed = summary.is_locally_managed();
                set_tunnel(facts, Some(summary.id.clone()), Naming::Marked, began);
            }
            _ if !is_whole || matches!(facts.naming, Naming::MarkedBy(_)) => {}
            (None, None) => set_tunnel(facts, None, Naming::Marked, began),
            // The tunnel may have been renamed, or the token may not be allowed to see it.
            (None, Some(_)) => {
                facts.tunnel.invalidate(began);
                facts.naming = Naming::Unlisted;
            }
        }
        if facts.tunnel.is_sure() != was_sure || facts.tunnel.last() != old_id.as_ref() || facts.naming != old_naming {
            affected.push(uid.clone());
        }
    }
    if is_whole {
        world.account.tunnels_listed_at = Some(began);
        world.account.tunnels.clear();
    }
    world.account.tunnels.extend(listed.into_iter().map(|(uid, tunnel)| (tunnel.id, uid)));
    affected
}

/// Takes in a read of a Cloudflare tunnel by its id, which is needed when a listing lacks the tunnel.
/// Returns the Tunnels that had the id.
fn read_tunnel(
    config: &Config,
    world: &mut World,
    id: &TunnelId,
    summary: Option<TunnelSummary>,
    began: Moment,
) -> Vec<Uid> {
    let mark = summary.as_ref().and_then(|tunnel| InstallId::read_tunnel_name(&tunnel.name));
    let mut maker = mark.clone().filter(|(install, _)| *install == config.install).map(|(_, uid)| uid);
    let mut affected = Vec::new();
    for (uid, facts) in &mut world.tunnels {
        if facts.tunnel.last() != Some(id) || facts.naming != Naming::Unlisted || !facts.tunnel.accepts_read(began) {
            continue;
        }
        // Only the token in the Secret can show that an unmarked tunnel was renamed.
        if mark.is_none() && facts.workload.last().is_none() {
            continue;
        }
        // A status can be copied to another Tunnel, but the Secret that was made for this one cannot.
        let has_token = facts.token.as_ref().is_some_and(|token| token.tunnel == *id);
        let naming = match &mark {
            Some((install, made_for)) if made_for == uid && *install == config.install => Some(Naming::Marked),
            Some((install, made_for)) if made_for == uid && !config.is_confirmed() => {
                Some(Naming::MarkedBy(install.clone()))
            }
            None if has_token || facts.proven.as_ref() == Some(id) => Some(Naming::Renamed),
            _ => None,
        };
        if naming == Some(Naming::Renamed) {
            maker = Some(uid.clone());
        }
        match naming.filter(|_| summary.as_ref().is_some_and(|tunnel| tunnel.deleted_at.is_none())) {
            Some(naming) => set_tunnel(facts, Some(id.clone()), naming, began),
            None => set_tunnel(facts, None, Naming::Marked, began),
        }
        affected.push(uid.clone());
    }
    let recorded_maker = world.account.makers.entry(id.clone()).or_default();
    if maker.is_some() {
        *recorded_maker = maker;
    }
    affected
}

fn set_tunnel(facts: &mut TunnelFacts, id: Option<TunnelId>, naming: Naming, began: Moment) {
    if facts.tunnel.last() != id.as_ref() {
        facts.rules = Observed::default();
    }
    if id.is_some() {
        facts.proven = id.clone();
    }
    facts.tunnel.read(id, began);
    facts.naming = naming;
}
