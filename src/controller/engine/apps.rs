//! Updates the observed state of Access applications when a step starts or ends.
//!
//! Applications are stored by address. An application that serves several hostnames is stored under each of them.

use std::collections::{BTreeMap, BTreeSet};

use super::task::Affected;
use crate::{
    cloudflare::{App, Listing},
    controller::{
        config::Config,
        observed::{Known, Marked, Observed, Table, World, WriteOutcome},
        step::Step,
        time::Moment,
    },
    resource::{Hostname, Tunnel, Uid},
};

pub fn begin(world: &mut World, step: &Step) {
    let apps = &mut world.account.apps;
    let new = if let Step::CreateApp(_, new) | Step::UpdateApp(_, _, new) = step { Some(&**new) } else { None };
    for address in written_addresses(apps, step) {
        apps.change(&address, |row| row.begin_write(if_serving(new, &address)));
    }
}

/// `written` is Cloudflare's reply. Returns the addresses that the step wrote.
pub fn end(world: &mut World, step: &Step, written: Option<&App>, outcome: WriteOutcome, now: Moment) -> Vec<Hostname> {
    let apps = &mut world.account.apps;
    let addresses = written_addresses(apps, step);
    for address in &addresses {
        apps.change(address, |row| match written {
            Some(_) => *row = Observed::sure(if_serving(written, address), now),
            None => row.end_write(outcome, now),
        });
    }
    addresses
}

fn written_addresses(apps: &Table<App>, step: &Step) -> Vec<Hostname> {
    match step {
        Step::CreateApp(subject, _) => vec![subject.clone()],
        Step::UpdateApp(subject, old, _) | Step::DeleteApp(subject, old) => {
            apps.addresses_of(old).into_iter().filter(|address| address != subject).chain([subject.clone()]).collect()
        }
        _ => Vec::new(),
    }
}

/// The application, if it serves the address.
fn if_serving(app: Option<&App>, address: &Hostname) -> Option<App> {
    app.filter(|app| app.addresses().any(|other| other == *address)).cloned()
}

/// Takes in a listing of the account's applications, including those that other people made.
pub fn list(config: &Config, world: &mut World, listing: Listing<App>, began: Moment, now: Moment) -> Affected {
    let is_whole = listing.gap.is_none();
    let prefix = config.install.comment_prefix();
    let audiences = world.tunnels.iter().flat_map(|(uid, facts)| facts.audiences.values().map(move |aud| (aud, uid)));
    let by_audience: BTreeMap<&String, &Uid> = audiences.collect();
    let mut listed = BTreeMap::new();
    let mut foreign_logins = BTreeSet::new();
    let mut foreign_paths = BTreeMap::new();
    for app in &listing.items {
        let owner = world.owner_of(&app.name).or_else(|| world.tunnels.get(*by_audience.get(&app.aud)?));
        let is_foreign = owner.is_none() && !app.name.starts_with(&prefix);
        let is_foreign_login = is_foreign && !app.policies.is_bypass();
        for (index, address) in app.addresses().enumerate() {
            if is_foreign_login && address.as_str().contains(['*', '/']) {
                foreign_logins.insert(address.clone());
            }
            if is_foreign && address.has_path() {
                foreign_paths.insert(address.clone(), is_foreign_login.then(|| app.aud.clone()));
            }
            // A destination that an admin added is not the Tunnel's to remove.
            // An empty application stands in for it, and blocks the address.
            let is_owners_address = owner.map(|facts| &facts.object).is_some_and(|tunnel| {
                tunnel.status_or_empty().hostname(&address).is_some()
                    || config.may_ask_for(tunnel, &address)
                    || is_stray(config, world, tunnel, app, &address)
            });
            listed.insert(address, if index == 0 || is_owners_address { app.clone() } else { App::default() });
        }
    }
    for (address, app) in listed.iter().filter(|(address, _)| !address.has_path()) {
        if let Some(facts) = world.owner_of_mut(&app.name) {
            facts.audiences.insert(address.clone(), app.aud.clone());
        }
    }

    let account = &mut world.account;
    if !is_whole {
        // A partial listing does not show that anything is gone.
        foreign_logins.extend(account.foreign_logins.iter().cloned());
        foreign_paths.extend(account.foreign_paths.clone());
    }
    let all_tunnels = foreign_logins != account.foreign_logins || foreign_paths != account.foreign_paths;
    account.foreign_logins = foreign_logins;
    account.foreign_paths = foreign_paths;
    Affected { hostnames: account.apps.apply_listing(listed, is_whole, began, now), all_tunnels, tunnels: Vec::new() }
}

/// Whether a Tunnel once gave its shared application a hostname that it has since forgotten: through
/// a restore, or a write that landed late. A hostname that someone else's record serves is never a stray.
fn is_stray(config: &Config, world: &World, tunnel: &Tunnel, app: &App, name: &Hostname) -> bool {
    let (domains, prefix) = (&config.domains, config.install.comment_prefix());
    let serving = match world.account.records_for(domains, name).map(|records| records.get(name)) {
        Some(Known::Seen(record)) => Some(record),
        Some(Known::Absent) => world.account.wildcard_over(domains, name),
        _ => return false,
    };
    app.has_shared_hostname(name)
        && domains.check(name, tunnel.namespace_name()).is_ok()
        && serving.is_none_or(|record| record.mark().starts_with(&prefix))
}
