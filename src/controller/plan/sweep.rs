//! What this install made in Cloudflare for Tunnels that are gone.
//!
//! Finalizers leave nothing. Orphans come from a release, a stripped finalizer, a restore, or a call
//! that landed after its Tunnel had gone.

use std::collections::BTreeSet;

use super::builder::Plan;
use crate::{
    cloudflare::{App, Id, Record, TunnelId},
    controller::{
        config::Config,
        observed::{Known, Marked, TunnelFacts, Whereabouts, World},
        step::{Failure, Live, Step},
        time::Moment,
    },
    resource::{Hostname, HostnameStatus, Phase, Uid},
};

#[derive(Clone, Copy)]
pub enum Orphan<'a> {
    Record(&'a Id, &'a Record),
    App(&'a App),
    /// By their mark.
    Policies(&'a str),
    Tunnel(&'a TunnelId),
}

impl<'a> Orphan<'a> {
    pub fn id(self) -> &'a str {
        match self {
            Self::Record(_, record) => &record.id,
            Self::App(app) => &app.id,
            Self::Policies(mark) => mark,
            Self::Tunnel(id) => id.as_str(),
        }
    }

    pub fn describe(self) -> String {
        match self {
            Self::Record(_, record) => format!("the DNS record {}", record.name),
            Self::App(app) => format!("the Access application for {}", app.domain),
            Self::Policies(_) => "Access policies that nothing uses".into(),
            Self::Tunnel(_) => "a tunnel whose Tunnel is gone".into(),
        }
    }
}

/// Finds out who made the tunnels that marked records lead to. Says whether that is done.
pub fn trace(config: &Config, world: &World, began: Moment, plan: &mut Plan) -> bool {
    let targets: BTreeSet<TunnelId> =
        marked_records(config, world).iter().filter_map(|(_, record)| record.tunnel()).collect();
    let unknown = targets.into_iter().filter(|id| world.account.maker(id) == Known::Unknown);
    ask_once(unknown.map(Step::ReadTunnel).collect(), began, plan)
}

/// Records come first. With `live`, what belongs to a Tunnel that the watch has not brought is spared.
pub fn find<'a>(config: &Config, world: &'a World, live: Option<&Live>) -> Vec<Orphan<'a>> {
    let account = &world.account;
    let holds_nothing = |facts: &TunnelFacts| facts.object.state().phase == Some(Phase::Failed);
    // One that has asked for nothing and is kept waiting can have a tunnel only from a call that landed late.
    let has_no_tunnel = |facts: &TunnelFacts| {
        let status = facts.object.state();
        holds_nothing(facts) || (status.phase == Some(Phase::Pending) && !status.uses_cloudflare)
    };
    let is_gone =
        |uid: &Uid| world.tunnels.get(uid).map_or(live.is_none_or(|live| !live.uids.contains(uid)), has_no_tunnel);
    let is_wanted = |mark: &str, name: &Hostname, counts: fn(&HostnameStatus) -> bool| match world.owner_of(mark) {
        Some(facts) if holds_nothing(facts) => false,
        Some(facts) if facts.object.state().hostnames.is_empty() => config.may_ask_for(&facts.object, name),
        Some(facts) => facts.object.state().hostname(name).is_some_and(counts),
        None => live.is_some_and(|live| live.marks.contains(mark)),
    };
    let (mut orphans, mut in_use, mut serving) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for (zone, record) in marked_records(config, world) {
        // A record that was pointed anywhere else is someone's work, whatever its comment.
        let Some(target) = record.tunnel() else { continue };
        match account.maker(&target) {
            // After a restore, a record serves from the old cluster until the Tunnel of the same name can.
            Known::Seen(_) if is_wanted(record.mark(), &record.name, |_| true) => {
                in_use.insert(target);
                serving.insert((&record.name, record.mark()));
            }
            Known::Seen(uid) if is_gone(uid) => orphans.push(Orphan::Record(zone, record)),
            _ => {}
        }
    }
    let prefix = config.install.comment_prefix();
    // A Tunnel that only waits for a hostname must not keep its holder from having a login.
    let is_needed = |name: Hostname, mark: &str| {
        serving.contains(&(&name, mark)) || is_wanted(mark, &name, |told| told.held || told.published)
    };
    let apps = account.apps.seen_with_prefix(&prefix).filter(|&(address, app)| {
        *address == App::address(&app.domain) && !app.addresses().any(|it| is_needed(it.split_path().0, app.mark()))
    });
    orphans.extend(apps.map(|(_, app)| Orphan::App(app)));
    let is_unused = |mark: &&String| {
        let may_use = |facts: &TunnelFacts| facts.object.state().uses_access;
        account.apps.names_marked(mark).next().is_none() && !world.owner_of(mark).is_some_and(may_use)
    };
    orphans.extend(account.policies.last().into_iter().flatten().filter(is_unused).map(|mark| Orphan::Policies(mark)));
    let tunnels = account.tunnels.iter().filter(|(id, uid)| is_gone(uid) && !in_use.contains(id));
    orphans.extend(tunnels.map(|(id, _)| Orphan::Tunnel(id)));
    orphans
}

/// Tries each once, and says whether that is done. No hostname is left leading nowhere or without its login.
pub fn delete(
    config: &Config,
    world: &World,
    doomed: &[Orphan],
    (began, now): (Moment, Moment),
    plan: &mut Plan,
) -> bool {
    let account = &world.account;
    let standing: Vec<&Record> = account.records.values().flat_map(|it| it.possible_marked()).collect();
    let is_ours = |record: &Record| record.tunnel().is_some_and(|id| account.maker(&id) != Known::Absent);
    // The cache outlives a record and a login, so each goes only once its hostnames are purged.
    let purge = |name: Hostname| {
        let Whereabouts::In(zone, _) = account.locate(&config.domains, &name) else { return None };
        let is_stale = !name.is_wildcard() && !name.has_path() && !account.was_purged_since(&name, began);
        let step = Step::Purge(zone.id.clone(), name);
        (is_stale && !plan.failure(&step.key()).is_some_and(Failure::is_lasting)).then_some(step)
    };
    let step = |orphan: &Orphan| match *orphan {
        Orphan::Record(zone, record) => (account.records.get(zone)?.is_fresh(&record.name, began, now))
            .then(|| purge(record.name.clone()).unwrap_or_else(|| withdrawal(config, world, zone, record))),
        Orphan::App(app) => {
            let address = App::address(&app.domain);
            let is_guarded =
                |record: &Record| app.addresses().any(|it| it == record.name) && record.mark() == app.mark();
            let guards = standing.iter().any(|record| is_guarded(record) && is_ours(record));
            (!guards && account.apps.is_fresh(&address, began, now)).then(|| {
                app.addresses().find_map(purge).unwrap_or_else(|| Step::DeleteApp(address, app.clone().into()))
            })
        }
        Orphan::Policies(mark) => Some(Step::DeletePolicies(mark.into())),
        Orphan::Tunnel(id) => {
            let prefix = config.install.comment_prefix();
            let is_target = standing.iter().any(|record| record.serves(id) && record.mark().starts_with(&prefix));
            (!is_target).then(|| Step::DeleteTunnel(id.clone()))
        }
    };
    let steps = doomed.iter().filter_map(step).collect();
    ask_once(steps, began, plan)
}

/// The next step towards deleting a record, or towards putting back the one that it replaced.
fn withdrawal(config: &Config, world: &World, zone: &Id, record: &Record) -> Step {
    let (hand_overs, name) = (&config.settings.hand_over, &record.name);
    let delete = Step::DeleteRecord(zone.clone(), record.clone().into());
    let Some(target) = record.tunnel().filter(|_| !hand_overs.is_empty()) else { return delete };
    if !world.account.memos.contains_key(&target) {
        return Step::ReadMemos(target);
    }
    let replaced = world.account.memo(&target, name).unwrap_or_default();
    match Record::restored(name, replaced).filter(|old| hand_overs.include(None, name, old)) {
        Some(old) => Step::UpdateRecord(zone.clone(), record.clone().into(), old.into()),
        None => delete,
    }
}

/// One that Cloudflare will not part with must not shield the rest.
pub fn ask_once(steps: Vec<Step>, began: Moment, plan: &mut Plan) -> bool {
    let mut is_done = true;
    for step in steps {
        if plan.failed(&step.key()).is_none_or(|failed| failed.at < began) {
            plan.check(step);
            is_done = false;
        }
    }
    is_done
}

fn marked_records<'a>(config: &Config, world: &'a World) -> Vec<(&'a Id, &'a Record)> {
    let (prefix, mut marked) = (config.install.comment_prefix(), Vec::new());
    for (zone, records) in &world.account.records {
        marked.extend(records.seen_with_prefix(&prefix).map(|(_, record)| (zone, record)));
    }
    marked
}
