//! Who holds each scarce thing, and who waits for it.
//!
//! A hostname, an owner's quota and the install's capacity are all pools of places. A freed place
//! goes straight to the oldest waiter, so a newcomer can never slip in between.

use std::collections::{BTreeSet, HashMap};

use chrono::{DateTime, Utc};

use crate::resource::{Hostname, Tunnel, Uid};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Pool {
    Install,
    Owner(String),
    Hostname(Hostname),
}

/// Oldest first. Creation times are whole seconds, so the order of arrival breaks ties.
type Ticket = (DateTime<Utc>, u64, Uid);

#[derive(Default)]
struct Places {
    holders: BTreeSet<Uid>,
    waiters: BTreeSet<Ticket>,
}

struct Member {
    ticket: Ticket,
    /// Those that it holds a place in or waits for.
    pools: Vec<Pool>,
}

pub struct Ledger {
    per_install: usize,
    per_owner: usize,
    pools: HashMap<Pool, Places>,
    members: HashMap<Uid, Member>,
    arrivals: u64,
    affected: Vec<Uid>,
}

impl Ledger {
    pub fn new(per_install: usize, per_owner: usize) -> Self {
        Self {
            per_install,
            per_owner,
            pools: HashMap::new(),
            members: HashMap::new(),
            arrivals: 0,
            affected: Vec::new(),
        }
    }

    pub fn capacity(&self, pool: &Pool) -> usize {
        match pool {
            Pool::Install => self.per_install,
            Pool::Owner(_) => self.per_owner,
            Pool::Hostname(_) => 1,
        }
    }

    pub fn holders(&self, pool: &Pool) -> impl Iterator<Item = &Uid> + use<'_> {
        self.pools.get(pool).into_iter().flat_map(|places| &places.holders)
    }

    pub fn holds(&self, uid: &Uid, pool: &Pool) -> bool {
        self.pools.get(pool).is_some_and(|places| places.holders.contains(uid))
    }

    /// Takes a place if there is one, and otherwise joins the queue.
    pub fn acquire(&mut self, tunnel: &Tunnel, pool: Pool) -> bool {
        let capacity = self.capacity(&pool);
        let (ticket, places) = self.enter(tunnel, pool);
        let granted = places.holders.contains(&ticket.2) || places.holders.len() < capacity;
        if granted {
            places.holders.insert(ticket.2);
        } else {
            places.waiters.insert(ticket);
        }
        granted
    }

    /// Records a place that an earlier leader granted, even if the pool has shrunk since.
    pub fn restore(&mut self, tunnel: &Tunnel, pool: Pool) {
        let (ticket, places) = self.enter(tunnel, pool);
        places.holders.insert(ticket.2);
    }

    /// Gives up the places, and leaves the queues, for which `keep(pool, held)` is false.
    pub fn retain(&mut self, uid: &Uid, keep: impl Fn(&Pool, bool) -> bool) {
        let Some(Member { ticket, pools }) = self.members.remove(uid) else { return };
        let (kept, left): (Vec<Pool>, Vec<Pool>) =
            pools.into_iter().partition(|pool| keep(pool, self.holds(uid, pool)));
        for pool in left {
            self.leave(&ticket, &pool);
        }
        if !kept.is_empty() {
            self.members.insert(uid.clone(), Member { ticket, pools: kept });
        }
    }

    /// Swaps a holder with a waiter, whatever their ages.
    pub fn hand_over(&mut self, pool: &Pool, from: &Uid, to: &Uid) {
        let (Some(places), Some(old), Some(new)) =
            (self.pools.get_mut(pool), self.members.get(from), self.members.get(to))
        else {
            return;
        };
        if places.holders.contains(from) && places.waiters.remove(&new.ticket) {
            places.holders.remove(from);
            places.holders.insert(to.clone());
            places.waiters.insert(old.ticket.clone());
            self.affected.extend([from.clone(), to.clone()]);
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &Uid> {
        self.members.keys()
    }

    /// Those whose standing was changed by someone else, since the last call.
    pub fn take_affected(&mut self) -> Vec<Uid> {
        std::mem::take(&mut self.affected)
    }

    fn enter(&mut self, tunnel: &Tunnel, pool: Pool) -> (Ticket, &mut Places) {
        self.arrivals += 1;
        let ticket = (tunnel.created_at(), self.arrivals, tunnel.id());
        let member = self.members.entry(tunnel.id()).or_insert(Member { ticket, pools: Vec::new() });
        if !member.pools.contains(&pool) {
            member.pools.push(pool.clone());
        }
        (member.ticket.clone(), self.pools.entry(pool).or_default())
    }

    fn leave(&mut self, ticket: &Ticket, pool: &Pool) {
        let capacity = self.capacity(pool);
        let Some(places) = self.pools.get_mut(pool) else { return };
        places.holders.remove(&ticket.2);
        places.waiters.remove(ticket);
        while places.holders.len() < capacity
            && let Some((_, _, next)) = places.waiters.pop_first()
        {
            places.holders.insert(next.clone());
            self.affected.push(next);
            // Those who were let wait for a stopping holder may not wait for this one.
            if let Pool::Hostname(_) = pool {
                self.affected.extend(places.waiters.iter().map(|(_, _, waiter)| waiter.clone()));
            }
        }
        if places.holders.is_empty() {
            self.pools.remove(pool);
        }
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn born_at(second: i64) -> Tunnel {
        let mut tunnel = Tunnel::fixture("dev", &second.to_string(), serde_json::json!({}));
        tunnel.metadata.creation_timestamp = Some(Time(Timestamp::from_second(second).unwrap()));
        tunnel
    }

    #[test]
    fn the_holder_keeps_its_place_and_the_oldest_waiter_is_next() {
        let (mut ledger, pool) = (Ledger::new(9, 9), Pool::Hostname("a.example.com".parse().unwrap()));
        let granted = [3, 2, 1].map(|age| ledger.acquire(&born_at(age), pool.clone()));
        assert_eq!(granted, [true, false, false]);

        ledger.retain(&born_at(3).id(), |_, _| false);
        assert_eq!(ledger.holders(&pool).collect::<Vec<_>>(), [&born_at(1).id()]);
        assert_eq!(ledger.take_affected(), [born_at(1).id(), born_at(2).id()]);
        assert!(!ledger.acquire(&born_at(0), pool));
    }

    #[test]
    fn a_lowered_quota_evicts_no_one_and_admits_no_one() {
        let (mut ledger, pool) = (Ledger::new(9, 1), Pool::Owner("dev".into()));
        ledger.restore(&born_at(1), pool.clone());
        ledger.restore(&born_at(2), pool.clone());
        assert!(ledger.acquire(&born_at(2), pool.clone()));
        assert!(!ledger.acquire(&born_at(3), pool));

        ledger.retain(&born_at(1).id(), |_, _| false);
        assert_eq!(ledger.take_affected(), []);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 64, ..Default::default() })]

        #[test]
        fn a_pool_is_never_overfull_and_never_idle_with_waiters(steps in prop::collection::vec((0..8_i64, any::<bool>()), 0..60)) {
            let (mut ledger, mut inside) = (Ledger::new(3, 1), BTreeSet::new());
            for (tunnel, joins) in steps {
                if joins {
                    ledger.acquire(&born_at(tunnel), Pool::Install);
                    inside.insert(tunnel);
                } else {
                    ledger.retain(&born_at(tunnel).id(), |_, _| false);
                    inside.remove(&tunnel);
                }
                prop_assert_eq!(ledger.holders(&Pool::Install).count(), inside.len().min(3));
                prop_assert_eq!(ledger.members().count(), inside.len());
            }
        }
    }
}
