//! Which Tunnels hold each hostname and quota slot, and which wait for one.
//!
//! A hostname, an owner's quota and the install's capacity are all pools of places. A freed place
//! goes straight to the oldest waiter, so a newcomer can never slip in between.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use chrono::{DateTime, Utc};

use crate::resource::{Hostname, Tunnel, Uid};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pool {
    Install,
    Namespace(String),
    Owner(String),
    Hostname(Hostname),
}

/// Lowering a limit evicts no Tunnel.
#[derive(Clone, Copy)]
pub struct Limits {
    pub per_install: usize,
    pub per_namespace: usize,
    pub per_owner: usize,
    pub hostnames_per_namespace: usize,
}

/// A Tunnel's position in every queue. The oldest Tunnel sorts first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket {
    created_at: DateTime<Utc>,
    /// Creation times are whole seconds, so the order of arrival breaks ties.
    arrival: u64,
    uid: Uid,
}

#[derive(Default)]
struct Places {
    holders: BTreeSet<Uid>,
    waiters: BTreeSet<Ticket>,
}

/// A Tunnel that holds or waits for at least one place.
struct Member {
    ticket: Ticket,
    namespace: Arc<str>,
    belongs_to_gateway: bool,
    /// The hostnames that count against the namespace of a Gateway's route, and not against the Tunnel's.
    charged_namespaces: BTreeMap<Hostname, Arc<str>>,
    /// The pools that the Tunnel holds a place in or waits for.
    pools: BTreeSet<Pool>,
    /// The hostnames that the Tunnel holds only until their records are gone.
    leaving: BTreeSet<Hostname>,
}

pub struct Ledger {
    limits: Limits,
    pools: BTreeMap<Pool, Places>,
    members: BTreeMap<Uid, Member>,
    /// How many hostnames each namespace holds or waits for.
    hostnames: BTreeMap<Arc<str>, usize>,
    arrivals: u64,
    affected: Vec<Uid>,
}

impl Ledger {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            pools: BTreeMap::new(),
            members: BTreeMap::new(),
            hostnames: BTreeMap::new(),
            arrivals: 0,
            affected: Vec::new(),
        }
    }

    pub fn capacity(&self, pool: &Pool) -> usize {
        match pool {
            Pool::Install => self.limits.per_install,
            Pool::Namespace(_) => self.limits.per_namespace,
            Pool::Owner(_) => self.limits.per_owner,
            Pool::Hostname(_) => 1,
        }
    }

    /// The limit, if the namespace may not ask for another hostname.
    pub fn hostname_limit_reached(&self, namespace: &str) -> Option<usize> {
        Some(self.limits.hostnames_per_namespace).filter(|limit| self.hostnames.get(namespace) >= Some(limit))
    }

    pub fn holders(&self, pool: &Pool) -> impl Iterator<Item = &Uid> + use<'_> {
        self.pools.get(pool).into_iter().flat_map(|places| &places.holders)
    }

    pub fn holder(&self, name: &Hostname) -> Option<&Uid> {
        self.holders(&Pool::Hostname(name.clone())).next()
    }

    /// The holder of a hostname, then the Tunnels that wait for it, in order.
    pub fn line(&self, name: &Hostname) -> impl Iterator<Item = &Uid> + use<'_> {
        let places = self.pools.get(&Pool::Hostname(name.clone())).into_iter();
        places.flat_map(|places| places.holders.iter().chain(places.waiters.iter().map(|ticket| &ticket.uid)))
    }

    /// Every hostname that is held, with its holder.
    pub fn hostnames(&self) -> impl Iterator<Item = (&Hostname, &Uid)> {
        self.pools.iter().filter_map(|(pool, places)| match pool {
            Pool::Hostname(name) => Some((name, places.holders.first()?)),
            _ => None,
        })
    }

    /// Whether the Tunnel holds a hostname that no one waits for, on behalf of that namespace.
    pub fn holds_uncontested(&self, uid: &Uid, name: &Hostname, namespace: &str) -> bool {
        let is_alone = |places: &Places| places.waiters.is_empty() && places.holders.contains(uid);
        let is_charged =
            |member: &Member| **member.charged_namespaces.get(name).unwrap_or(&member.namespace) == *namespace;
        self.pools.get(&Pool::Hostname(name.clone())).is_some_and(is_alone)
            && self.members.get(uid).is_some_and(is_charged)
    }

    /// The hostnames that the Tunnel holds while others wait for them.
    pub fn contested<'a>(&'a self, uid: &'a Uid) -> impl Iterator<Item = &'a Hostname> {
        self.pools.iter().filter_map(move |(pool, places)| match pool {
            Pool::Hostname(name) if !places.waiters.is_empty() && places.holders.contains(uid) => Some(name),
            _ => None,
        })
    }

    pub fn is_leaving(&self, uid: &Uid, name: &Hostname) -> bool {
        self.members.get(uid).is_some_and(|member| member.leaving.contains(name))
    }

    /// Takes a place if there is one, and otherwise joins the queue. Returns whether the Tunnel holds a place.
    pub fn acquire(&mut self, tunnel: &Tunnel, pool: Pool) -> bool {
        let (capacity, is_hostname) = (self.capacity(&pool), matches!(pool, Pool::Hostname(_)));
        let ticket = self.enter(tunnel, &pool);
        let places = self.pools.entry(pool).or_default();
        let granted = places.holders.contains(&ticket.uid) || places.holders.len() < capacity;
        if granted {
            places.holders.insert(ticket.uid);
        } else if places.waiters.insert(ticket) && is_hostname {
            // The holder may want to hand it over.
            self.affected.extend(places.holders.iter().cloned());
        }
        granted
    }

    /// Counts a hostname that the Tunnel holds or waits for against the namespace of the route that asks for it.
    pub fn charge(&mut self, uid: &Uid, name: &Hostname, namespace: &Arc<str>) {
        let Some(member) = self.members.get_mut(uid) else { return };
        let before = member.charged_namespaces.get(name).unwrap_or(&member.namespace).clone();
        if before != *namespace {
            member.charged_namespaces.insert(name.clone(), namespace.clone());
            *self.hostnames.entry(namespace.clone()).or_default() += 1;
            self.discharge(&before);
        }
    }

    /// Records a slot that an earlier leader granted, even if the pool has shrunk since.
    pub fn restore(&mut self, tunnel: &Tunnel, pool: Pool) {
        let ticket = self.enter(tunnel, &pool);
        self.pools.entry(pool).or_default().holders.insert(ticket.uid);
    }

    /// Gives up the places, and leaves the queues, for which `keep(pool, held)` is false. A pool is also kept
    /// if `keep(pool, false)` is true, so a Tunnel never gives up a place that it would queue for.
    pub fn retain(&mut self, uid: &Uid, keep: impl Fn(&Pool, bool) -> bool) {
        let Some(mut member) = self.members.remove(uid) else { return };
        let holds = |pool: &Pool| self.pools.get(pool).is_some_and(|places| places.holders.contains(uid));
        let released: Vec<Pool> =
            member.pools.extract_if(.., |pool| !keep(pool, false) && !keep(pool, holds(pool))).collect();
        for pool in released {
            self.leave(&mut member, &pool);
        }
        if !member.pools.is_empty() {
            self.members.insert(uid.clone(), member);
        }
    }

    /// Notes which of its hostnames a Tunnel no longer wants.
    pub fn note_wanted(&mut self, uid: &Uid, is_wanted: impl Fn(&Hostname) -> bool) {
        let Some(member) = self.members.get_mut(uid) else { return };
        let names =
            member.pools.iter().filter_map(|pool| if let Pool::Hostname(name) = pool { Some(name) } else { None });
        member.leaving = names.filter(|name| !is_wanted(name)).cloned().collect();
    }

    /// Swaps a holder with a waiter, whatever their ages.
    pub fn swap(&mut self, name: &Hostname, from: &Uid, to: &Uid) {
        let places = self.pools.get_mut(&Pool::Hostname(name.clone()));
        let (Some(places), Some(old), Some(new)) = (places, self.members.get(from), self.members.get(to)) else {
            return;
        };
        if places.holders.contains(from) && places.waiters.remove(&new.ticket) {
            places.holders = [to.clone()].into();
            places.waiters.insert(old.ticket.clone());
            self.affected.extend([from.clone(), to.clone()]);
        }
    }

    /// The Tunnels whose claims another Tunnel's change has affected since the last call.
    pub fn take_affected(&mut self) -> Vec<Uid> {
        std::mem::take(&mut self.affected)
    }

    /// Records that the Tunnel holds or waits for a place in the pool.
    fn enter(&mut self, tunnel: &Tunnel, pool: &Pool) -> Ticket {
        self.arrivals += 1;
        let member = self.members.entry(tunnel.id()).or_insert_with_key(|uid| Member {
            ticket: Ticket { created_at: tunnel.created_at(), arrival: self.arrivals, uid: uid.clone() },
            namespace: tunnel.namespace_name().into(),
            belongs_to_gateway: tunnel.spec.belongs_to_gateway(),
            charged_namespaces: BTreeMap::new(),
            pools: BTreeSet::new(),
            leaving: BTreeSet::new(),
        });
        if !member.pools.contains(pool) {
            member.pools.insert(pool.clone());
            if let Pool::Hostname(_) = pool {
                *self.hostnames.entry(member.namespace.clone()).or_default() += 1;
            }
        }
        member.ticket.clone()
    }

    /// Takes one hostname off a namespace's count. If the namespace was at its limit, its Tunnels may now claim again.
    fn discharge(&mut self, namespace: &str) {
        if self.hostname_limit_reached(namespace).is_some() {
            let gateways = self.members.iter().filter(|(_, member)| member.belongs_to_gateway).map(|(uid, _)| uid);
            let neighbours: Vec<Uid> =
                self.holders(&Pool::Namespace(namespace.into())).chain(gateways).cloned().collect();
            self.affected.extend(neighbours);
        }
        match self.hostnames.get_mut(namespace) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                self.hostnames.remove(namespace);
            }
        }
    }

    fn leave(&mut self, Member { ticket, namespace, charged_namespaces, .. }: &mut Member, pool: &Pool) {
        let (capacity, is_hostname) = (self.capacity(pool), matches!(pool, Pool::Hostname(_)));
        if let Pool::Hostname(name) = pool {
            let charged = charged_namespaces.remove(name).unwrap_or_else(|| namespace.clone());
            self.discharge(&charged);
        }
        let Some(places) = self.pools.get_mut(pool) else { return };
        places.holders.remove(&ticket.uid);
        places.waiters.remove(ticket);
        while places.holders.len() < capacity
            && let Some(Ticket { uid: next, .. }) = places.waiters.pop_first()
        {
            places.holders.insert(next.clone());
            self.affected.push(next);
        }
        // A Tunnel with an owner may queue only behind a holder that is letting go, so each waiter is judged again.
        if is_hostname {
            self.affected.extend(places.waiters.iter().map(|waiter| &waiter.uid).chain(&places.holders).cloned());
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

    fn ledger(per_install: usize, per_owner: usize) -> Ledger {
        Ledger::new(Limits { per_install, per_owner, per_namespace: 9, hostnames_per_namespace: 9 })
    }

    fn born_at(second: i64) -> Tunnel {
        let mut tunnel = Tunnel::fixture("dev", &second.to_string(), serde_json::json!({}));
        tunnel.metadata.creation_timestamp = Some(Time(Timestamp::from_second(second).unwrap()));
        tunnel
    }

    #[test]
    fn the_holder_keeps_its_place_and_the_oldest_waiter_is_next() {
        let (mut ledger, pool) = (ledger(9, 9), Pool::Hostname("a.example.com".parse().unwrap()));
        let granted = [3, 2, 1].map(|age| ledger.acquire(&born_at(age), pool.clone()));
        assert_eq!(granted, [true, false, false]);

        ledger.retain(&born_at(3).id(), |_, _| false);
        assert_eq!(ledger.holders(&pool).collect::<Vec<_>>(), [&born_at(1).id()]);
        assert!([1, 2].iter().all(|&age| ledger.affected.contains(&born_at(age).id())));
        assert!(!ledger.acquire(&born_at(0), pool));
    }

    #[test]
    fn a_lowered_quota_evicts_no_one_and_admits_no_one() {
        let (mut ledger, pool) = (ledger(9, 1), Pool::Owner("dev".into()));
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
            let (mut ledger, mut inside) = (ledger(3, 1), BTreeSet::new());
            for (tunnel, joins) in steps {
                if joins {
                    ledger.acquire(&born_at(tunnel), Pool::Install);
                    inside.insert(tunnel);
                } else {
                    ledger.retain(&born_at(tunnel).id(), |_, _| false);
                    inside.remove(&tunnel);
                }
                prop_assert_eq!(ledger.holders(&Pool::Install).count(), inside.len().min(3));
                prop_assert_eq!(ledger.members.len(), inside.len());
            }
        }
    }
}
