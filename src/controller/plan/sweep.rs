//! Finds and deletes *orphans*: what this install made in Cloudflare for Tunnels that are gone.
//!
//! A finalizer leaves no orphans. They come from a released Tunnel, a stripped finalizer, a restore, or a call that
//! landed after its Tunnel had gone.

use std::collections::BTreeSet;

use super::builder::Plan;
use crate::{
    cloudflare::{App, Id, Record, TunnelId},
    controller::{
        config::Config,
        observed::{Known, Marked, TunnelFacts, World, ZoneLookup},
        step::{Failure, Live, Step},
        time::Moment,
    },
    resource::{Hostname, HostnameStatus, Phase, Uid},
};

#[derive(Clone, Copy)]
pub enum Orphan<'a> {
    Record(&'a Id, &'a Record),
    App(&'a App),
    /// The Access policies with this mark.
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

/// The live Tunnels, which decide what is an orphan.
struct Owners<'a> {
    config: &'a Config,
    world: &'a World,
    /// A fresh listing of Tunnels, which may have some that the watch has not brought yet.
    live: Option<&'a Live>,
}

impl Owners<'_> {
    /// Whether the Tunnel with this uid is gone, or should have no Cloudflare tunnel.
    fn is_gone(&self, uid: &Uid) -> bool {
        let Some(facts) = self.world.tunnels.get(uid) else {
            return self.live.is_none_or(|live| !live.uids.contains(uid));
        };
        // A queued Tunnel that has asked for nothing can have a tunnel only from a call that landed late.
        let status = facts.object.status_or_empty();
        has_failed(facts) || (status.phase == Some(Phase::Pending) && !status.uses_cloudflare)
    }

    /// Whether the Tunnel with this mark wants a hostname. `counts` says which entries of its status are enough.
    fn wants(&self, mark: &str, name: &Hostname, counts: fn(&HostnameStatus) -> bool) -> bool {
        match self.world.owner_of(mark) {
            Some(facts) if has_failed(facts) => false,
            Some(facts) if facts.object.status_or_empty().hostnames.is_empty() => {
                self.config.may_ask_for(&facts.object, name)
            }
            Some(facts) => facts.object.status_or_empty().hostname(name).is_some_and(counts),
            None => self.live.is_some_and(|live| live.marks.contains(mark)),
        }
    }
}

fn has_failed(facts: &TunnelFacts) -> bool {
    facts.object.status_or_empty().phase == Some(Phase::Failed)
}

/// Lists the orphans, records first. With `live`, what belongs to a Tunnel that the watch has not brought is spared.
pub fn find<'a>(config: &Config, world: &'a World, live: Option<&Live>) -> Vec<Orphan<'a>> {
    let account = &world.account;
    let owners = Owners { config, world, live };
    let mut orphans = Vec::new();
    let mut tunnels_in_use = BTreeSet::new();
    let mut serving_records = BTreeSet::new();
    for (zone, record) in marked_records(config, world) {
        // A record that someone has pointed away from any tunnel is left alone, whatever its comment.
        let Some(target) = record.tunnel() else { continue };
        match account.maker(&target) {
            // After a restore, a record serves from the old cluster until the Tunnel of the same name can.
            Known::Seen(_) if owners.wants(record.mark(), &record.name, |_| true) => {
                tunnels_in_use.insert(target);
                serving_records.insert((&record.name, record.mark()));
            }
            Known::Seen(uid) if owners.is_gone(uid) => orphans.push(Orphan::Record(zone, record)),
            _ => {}
        }
    }
    let prefix = config.install.comment_prefix();
    // A Tunnel that only waits for a hostname must not keep its holder from having a login.
    let is_needed = |name: Hostname, mark: &str| {
        serving_records.contains(&(&name, mark))
            || owners.wants(mark, &name, |recorded| recorded.held || recorded.published)
    };
    let apps = account.apps.seen_with_prefix(&prefix).filter(|&(address, app)| {
        *address == App::address(&app.domain)
            && !app.addresses().any(|covered| is_needed(covered.split_path().0, app.mark()))
    });
    orphans.extend(apps.map(|(_, app)| Orphan::App(app)));
    let is_unused = |mark: &&String| {
        let may_use = |facts: &TunnelFacts| facts.object.status_or_empty().uses_access;
        account.apps.names_marked(mark).next().is_none() && !world.owner_of(mark).is_some_and(may_use)
    };
    orphans.extend(account.policies.last().into_iter().flatten().filter(is_unused).map(|mark| Orphan::Policies(mark)));
    let tunnels = account.tunnels.iter().filter(|(id, uid)| owners.is_gone(uid) && !tunnels_in_use.contains(id));
    orphans.extend(tunnels.map(|(id, _)| Orphan::Tunnel(id)));
    orphans
}

/// Tries once to delete each orphan. Returns whether that is done.
/// A tunnel or an application goes only after its records, so no hostname is left leading nowhere or without its login.
pub fn delete(
    config: &Config,
    world: &World,
    orphans: &[Orphan],
    (began, now): (Moment, Moment),
    plan: &mut Plan,
) -> bool {
    let account = &world.account;
    let remaining_records: Vec<&Record> =
        account.records.values().flat_map(|records| records.possible_marked()).collect();
    let is_ours = |record: &Record| record.tunnel().is_some_and(|id| account.maker(&id) != Known::Absent);
    // The cache outlives a record and a login, so each goes only once its hostnames are purged.
    let purge_step = |name: Hostname| {
        let ZoneLookup::Found(zone, _) = account.locate(&config.domains, &name) else { return None };
        let is_stale = !name.is_wildcard() && !name.has_path() && !account.was_purged_since(&name, began);
        let step = Step::Purge(zone.id.clone(), name);
        (is_stale && !plan.failure(&step.key()).is_some_and(Failure::is_permanent)).then_some(step)
    };
    let next_step = |orphan: &Orphan| match *orphan {
        Orphan::Record(zone, record) => {
            if !account.records.get(zone)?.is_fresh(&record.name, began, now) {
                return None;
            }
            Some(purge_step(record.name.clone()).unwrap_or_else(|| withdrawal(config, world, zone, record)))
        }
        Orphan::App(app) => {
            let address = App::address(&app.domain);
            let is_guarded =
                |record: &Record| app.addresses().any(|covered| covered == record.name) && record.mark() == app.mark();
            let guards_a_record = remaining_records.iter().any(|record| is_guarded(record) && is_ours(record));
            if guards_a_record || !account.apps.is_fresh(&address, began, now) {
                return None;
            }
            Some(app.addresses().find_map(purge_step).unwrap_or_else(|| Step::DeleteApp(address, app.clone().into())))
        }
        Orphan::Policies(mark) => Some(Step::DeletePolicies(mark.into())),
        Orphan::Tunnel(id) => {
            let prefix = config.install.comment_prefix();
            let is_target =
                remaining_records.iter().any(|record| record.serves(id) && record.mark().starts_with(&prefix));
            (!is_target).then(|| Step::DeleteTunnel(id.clone()))
        }
    };
    let steps = orphans.iter().filter_map(next_step).collect();
    ask_once(steps, began, plan)
}

/// The next step towards deleting a record, or towards putting back the one that it replaced.
fn withdrawal(config: &Config, world: &World, zone: &Id, record: &Record) -> Step {
    let (hand_overs, name) = (&config.settings.hand_over, &record.name);
    let delete = Step::DeleteRecord(zone.clone(), record.clone().into());
    let Some(target) = record.tunnel().filter(|_| !hand_overs.is_empty()) else { return delete };
    if !world.account.backups.contains_key(&target) {
        return Step::ReadRecordBackups(target);
    }
    let replaced = world.account.backup(&target, name).unwrap_or_default();
    match Record::restored(name, replaced).filter(|old| hand_overs.include(None, name, old)) {
        Some(old) => Step::UpdateRecord(zone.clone(), record.clone().into(), old.into()),
        None => delete,
    }
}

/// Asks for each step that has not failed since `began`. Returns true if none is left.
/// A step that keeps failing therefore does not hold up the rest.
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
    let prefix = config.install.comment_prefix();
    let mut marked = Vec::new();
    for (zone, records) in &world.account.records {
        marked.extend(records.seen_with_prefix(&prefix).map(|(_, record)| (zone, record)));
    }
    marked
}
