//! What starting and ending a step in Cloudflare means for what is known.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    apps, records,
    task::{Concerned, Task},
};
use crate::{
    cloudflare::{self, Listing, Recovery, TunnelId, TunnelSummary},
    controller::{
        config::Config,
        observed::{KnownRules, Naming, Observed, Outcome, Token, TunnelFacts, Unanswered, World},
        step::{Fact, Failure, Key, Step},
        time::Moment,
    },
    resource::{InstallId, TokenRotation, Uid, annotation},
};

pub fn begin(world: &mut World, uid: Option<&Uid>, step: &Step, now: Moment) {
    records::begin(world, step);
    apps::begin(world, step);
    let refuses_own_rules = world.account.refuses_own_rules;
    match (step, uid.and_then(|uid| world.tunnels.get_mut(uid))) {
        (Step::CreateRecord(_, record), Some(facts)) => drop(facts.resolutions.remove(&record.name)),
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
pub fn shared(config: &Config, world: &mut World, task: &Task, fact: Fact, now: Moment) -> Concerned {
    let (account, began, mut concerned) = (&mut world.account, task.began, Concerned::default());
    match (&task.step, fact) {
        (_, Fact::Tunnels(listing)) => concerned.tunnels = list_tunnels(config, world, listing, began),
        (Step::ReadTunnel(id), Fact::Tunnel(found)) => concerned.tunnels = read_tunnel(config, world, id, found, began),
        (Step::FindZone(domain), Fact::Zone(zone)) => return records::find_zone(world, domain, zone, began),
        (Step::ListRecords(zone), Fact::Records(listing)) => return records::list(world, zone, listing, began, now),
        (_, Fact::Apps(listing)) => return apps::list(config, world, listing, began, now),
        (_, Fact::Policies(marks)) => account.policies.read(Some(marks), began),
        (_, Fact::AdmitsGuests(does)) => account.admits_guests.read(Some(does), began),
        (Step::CheckPermission, _) => account.permitted_at = Some(began),
        (_, Fact::Groups(groups)) => {
            concerned.is_everyone = account.groups.last().is_some_and(|last| *last != groups);
            account.groups.read(Some(groups), began);
        }
        (_, Fact::Organization(organization)) => {
            concerned.is_everyone = account.organization.last() != Some(&organization);
            account.organization.read(Some(organization), began);
        }
        (Step::ReadMemos(id), Fact::Memos(memos)) => drop(account.memos.insert(id.clone(), memos)),
        _ => {}
    }
    concerned
}

/// Takes in the end of a write to a record or an application, of a purge, or of a deletion by the sweep.
pub fn of_account(world: &mut World, task: &Task, result: &Result<Fact, Failure>, now: Moment) -> Concerned {
    let (outcome, account) = (outcome(result), &mut world.account);
    match (&task.step, result) {
        (Step::DeleteTunnel(id), Ok(_)) => drop(account.tunnels.remove(id)),
        (Step::DeletePolicies(mark), Ok(_)) => account.policies.amend(|marks| _ = marks.remove(mark)),
        (Step::Purge(_, name), Ok(_)) => drop(account.purged_at.insert(name.clone(), task.began)),
        _ => {}
    }
    let written = if let Ok(Fact::App(app)) = result { Some(app) } else { None };
    let mut hostnames = apps::end(world, &task.step, written, outcome, now);
    hostnames.extend(records::end(world, &task.step, outcome, now));
    Concerned { hostnames, ..Concerned::default() }
}

/// Takes in the end of a step about a Tunnel's own tunnel, token, rules, names or logins.
pub fn of_tunnel(facts: &mut TunnelFacts, task: &Task, result: &Result<Fact, Failure>, now: Moment) {
    let is_current = |id: &TunnelId| facts.tunnel.last() == Some(id);
    match (&task.step, result) {
        (Step::CreateTunnel(_), Ok(Fact::Tunnel(Some(made)))) => {
            tracing::info!(tunnel = facts.object.full_name(), tunnel_id = %made.id, "created a Cloudflare tunnel");
            (facts.tunnel, facts.naming) = (Observed::sure(Some(made.id.clone()), now), Naming::Marked);
            facts.proven = Some(made.id.clone());
            facts.token = made.token.clone().map(|secret| Token { tunnel: made.id.clone(), secret });
            // A new tunnel has no old token.
            facts.rotation = facts.object.annotation(annotation::ROTATE_TOKEN).map(TokenRotation::complete);
            facts.connectors.amend(|count| *count = 0);
        }
        (Step::DeleteTunnel(id), Ok(_)) => {
            tracing::info!(tunnel = facts.object.full_name(), tunnel_id = %id, "deleted a Cloudflare tunnel");
            facts.tunnel.end_write(Outcome::Done, now);
        }
        (Step::CreateTunnel(_) | Step::DeleteTunnel(_), _) => facts.tunnel.end_write(outcome(result), now),
        (Step::RenameTunnel(_), Ok(_)) => facts.naming = Naming::Marked,
        (Step::ReadToken(id), Ok(Fact::Token(secret))) if is_current(id) => {
            (facts.token, facts.token_read_at) =
                (Some(Token { tunnel: id.clone(), secret: secret.clone() }), task.began);
        }
        (Step::RotateToken(id, value), Ok(Fact::Connectors(connectors))) if is_current(id) => {
            let completed =
                facts.rotation.take().and_then(|last| last.completed).filter(|completed| completed != value);
            facts.rotation =
                Some(TokenRotation { started: value.clone(), old_connectors: connectors.clone(), completed });
        }
        (Step::Disconnect(id, _), Ok(Fact::Connectors(left))) if is_current(id) => {
            facts.rotation = facts.rotation.as_ref().map(|rotation| TokenRotation::complete(&rotation.started));
            facts.connectors.read(Some(left.len()), task.began);
        }
        (Step::ListConnectors(id), Ok(Fact::Connectors(connectors))) if is_current(id) => {
            facts.connectors.read(Some(connectors.len()), task.began)
        }
        (Step::ReadRules(id), Ok(Fact::Rules(rules))) if is_current(id) => {
            facts.rules.read(Some(KnownRules::new(rules.clone().unwrap_or_default().into())), task.began);
            facts.unanswered.retain(|sent| sent.at + Unanswered::WATCHED_FOR > facts.rules.at());
        }
        (Step::PutRules(id, rules), _) if is_current(id) => {
            facts.rules.end_write(outcome(result), now);
            facts.is_locally_managed &= result.is_err();
            facts.are_own_rules_refused |=
                facts.is_locally_managed && error(result).is_some_and(|error| error.recovery() == Recovery::GiveUp);
            if error(result).is_some_and(|error| error.may_land_late()) {
                facts.unanswered.retain(|sent| sent.rules.as_ref() != Some(rules));
                facts.unanswered.push(Unanswered { at: now, rules: Some(rules.clone()) });
            }
        }
        (Step::PutRules(..), _) => facts.rules = Observed::default(),
        (Step::CreateApp(at, _) | Step::UpdateApp(at, ..), Ok(Fact::App(app))) => {
            let is_there = !at.has_path() && app.addresses().any(|address| address == *at);
            facts.audiences.extend(is_there.then(|| (at.clone(), app.aud.clone())));
        }
        (Step::UpdateRecord(..), Err(_)) if error(result).is_some_and(|error| error.may_land_late()) => {
            facts.record_sent_at = Some(now);
        }
        (Step::DeletePolicies(_), Ok(_)) => drop(facts.policies_since.take_if(|since| *since <= task.began)),
        (Step::Resolve(_, name), Ok(Fact::Resolution(found))) => {
            facts.resolutions.insert(name.clone(), (*found, now));
        }
        _ => {}
    }
    if matches!(task.step.key(), Key::App(_)) {
        facts.policies_since = Some(now);
    }
    let is_about_the_tunnel = matches!(task.step.key(), Key::Token | Key::ReadRules | Key::PutRules)
        || matches!(task.step, Step::RenameTunnel(_));
    if is_about_the_tunnel && error(result).is_some_and(|error| error.is_gone()) && facts.tunnel.seen().is_some() {
        facts.tunnel.doubt(now);
        facts.naming = Naming::Unlisted;
    }
}

fn error(result: &Result<Fact, Failure>) -> Option<&cloudflare::Error> {
    result.as_ref().err()?.cloudflare()
}

fn outcome(result: &Result<Fact, Failure>) -> Outcome {
    match error(result) {
        _ if result.is_ok() => Outcome::Done,
        Some(error) if error.recovery() != Recovery::Retry && !error.is_name_taken() && !error.is_gone() => {
            Outcome::Refused
        }
        _ => Outcome::Unsure,
    }
}

fn list_tunnels(config: &Config, world: &mut World, listing: Listing<TunnelSummary>, began: Moment) -> Vec<Uid> {
    let is_whole = listing.gap.is_none();
    let listed: BTreeMap<Uid, TunnelSummary> =
        listing.items.into_iter().filter_map(|tunnel| Some((config.install.uid_in(&tunnel.name)?, tunnel))).collect();
    let mut concerned = Vec::new();
    for (uid, facts) in world.tunnels.iter_mut().filter(|(_, facts)| facts.tunnel.heeds(began)) {
        let before = (facts.tunnel.is_sure(), facts.tunnel.last().cloned(), facts.naming.clone());
        match (listed.get(uid), facts.tunnel.last()) {
            (Some(found), _) => {
                facts.is_locally_managed = found.is_locally_managed();
                set_tunnel(facts, Some(found.id.clone()), Naming::Marked, began);
            }
            _ if !is_whole || matches!(facts.naming, Naming::MarkedBy(_)) => {}
            (None, None) => set_tunnel(facts, None, Naming::Marked, began),
            // It may have been renamed, or the token may not be allowed to see it.
            (None, Some(_)) => {
                facts.tunnel.doubt(began);
                facts.naming = Naming::Unlisted;
            }
        }
        if before != (facts.tunnel.is_sure(), facts.tunnel.last().cloned(), facts.naming.clone()) {
            concerned.push(uid.clone());
        }
    }
    if is_whole {
        world.account.tunnels_listed_at = Some(began);
        world.account.tunnels.clear();
    }
    world.account.tunnels.extend(listed.into_iter().map(|(uid, tunnel)| (tunnel.id, uid)));
    concerned
}

fn read_tunnel(
    config: &Config,
    world: &mut World,
    id: &TunnelId,
    found: Option<TunnelSummary>,
    began: Moment,
) -> Vec<Uid> {
    let mark = found.as_ref().and_then(|tunnel| InstallId::read_tunnel_name(&tunnel.name));
    let mut maker = mark.clone().filter(|(install, _)| *install == config.install).map(|(_, uid)| uid);
    let mut concerned = Vec::new();
    for (uid, facts) in &mut world.tunnels {
        if facts.tunnel.last() != Some(id) || facts.naming != Naming::Unlisted || !facts.tunnel.heeds(began) {
            continue;
        }
        // Whether it was renamed cannot be told until the Secret has been read.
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
        match naming.filter(|_| found.as_ref().is_some_and(|tunnel| tunnel.deleted_at.is_none())) {
            Some(naming) => set_tunnel(facts, Some(id.clone()), naming, began),
            None => set_tunnel(facts, None, Naming::Marked, began),
        }
        concerned.push(uid.clone());
    }
    let known = world.account.makers.entry(id.clone()).or_default();
    *known = maker.or(known.take());
    concerned
}

fn set_tunnel(facts: &mut TunnelFacts, id: Option<TunnelId>, naming: Naming, began: Moment) {
    if facts.tunnel.last() != id.as_ref() {
        facts.rules = Observed::default();
    }
    facts.proven = id.clone().or(facts.proven.take());
    facts.tunnel.read(id, began);
    facts.naming = naming;
}
