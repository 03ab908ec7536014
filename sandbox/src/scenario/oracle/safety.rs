//! Invariants 1 to 4: no leak, no theft, no false expiry, one holder and a strict quota.

use std::collections::{BTreeMap, BTreeSet};

use super::{Case, Verdict};
use crate::scenario::{
    action::{Action, Meddling},
    cast::{OLD_ADDRESS, QUOTA},
};

#[derive(Default)]
pub struct Safety {
    /// The hostnames at which someone is about to put a record of their own, or has.
    foreign: BTreeMap<&'static str, bool>,
    /// The domains at which someone else's application has been seen.
    foreign_apps: BTreeSet<String>,
    /// Set once the sweep has something to remove that no finalizer could have.
    may_have_orphans: bool,
}

impl Safety {
    pub fn note(&mut self, action: &Action) {
        match action {
            Action::Meddle(Meddling::AddForeignRecord, host) => drop(self.foreign.insert(host, false)),
            Action::Meddle(Meddling::DeleteRecord, host) => drop(self.foreign.remove(host)),
            Action::Tidy => {
                self.foreign.clear();
                self.foreign_apps.clear();
            }
            Action::Restore(_) => self.may_have_orphans = true,
            _ => {}
        }
    }

    pub fn judge(&mut self, Case { story, picture, .. }: &Case) -> Verdict {
        self.may_have_orphans |= picture.has_late_calls;
        let leaked = picture.cloudflare_tunnels.iter().find(|(id, _)| picture.maker(id).is_none());
        if let Some((_, name)) = leaked.filter(|_| !self.may_have_orphans) {
            return Err(format!("1: the tunnel {name} has outlived its Tunnel"));
        }
        for (host, was_seen) in &mut self.foreign {
            // The operator may have been first to the name.
            let is_there = picture.record(host).is_some_and(|record| {
                record.comment.is_none() && record.tunnel_id().is_none() && record.content != OLD_ADDRESS
            });
            if *was_seen && !is_there {
                return Err(format!("2: someone else's record at {host} was changed"));
            }
            *was_seen = is_there;
        }
        self.foreign_apps.extend(picture.foreign_apps.iter().cloned());
        if let Some(domain) = self.foreign_apps.iter().find(|domain| !picture.foreign_apps.contains(domain)) {
            return Err(format!("2: someone else's application at {domain} was changed"));
        }
        let mut wanted = story.wanted().map(|(name, _)| name).filter(|name| !name.is_generated());
        if let Some(name) = wanted.find(|name| picture.tunnel(*name).is_none_or(|tunnel| tunnel.is_deleted)) {
            return Err(format!("3: {name:?} was deleted, and no one asked for that"));
        }

        let (mut held, mut slots) = (BTreeSet::new(), BTreeMap::<&str, usize>::new());
        for tunnel in &picture.tunnels {
            if let Some(host) = tunnel.hostnames.iter().find(|host| host.held && !held.insert(&host.name)) {
                return Err(format!("4: two Tunnels hold {}", host.name));
            }
            if let Some(owner) = story.intent_of(tunnel).and_then(|(_, intent)| intent.spec.owner) {
                *slots.entry(owner).or_default() += usize::from(tunnel.uses_cloudflare);
            }
        }
        match slots.into_iter().find(|(_, used)| *used > QUOTA) {
            Some((owner, used)) => Err(format!("4: {owner} has {used} tunnels")),
            None => Ok(()),
        }
    }
}
