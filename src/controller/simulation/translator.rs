//! The real translator, with the scheduling and the writes that a Controller would do for it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use chrono::{DateTime, Utc};
use prometheus_client::registry::Registry;
use sandbox::scenario::Name;

use super::cluster::{Cluster, EPOCH};
use crate::{
    controller::{
        Config, Metrics,
        engine::{self, Engine},
        time::Now,
    },
    resource::Tunnel,
    routing::{Change, Event, Key, ObjectId, Plan, RouterWritten, State, WriteResults},
};

const RETRY: Duration = Duration::from_secs(2);

pub struct Translator {
    pub state: State,
    due: BTreeMap<ObjectId, Duration>,
    /// Those whose writes are on their way, each with whether its Tunnel is among them.
    writing: BTreeMap<ObjectId, bool>,
    /// Those whose last plan had nothing to write, until their Tunnels count as translated.
    finished: BTreeSet<ObjectId>,
}

impl Translator {
    pub fn start(config: Arc<Config>, cluster: &Cluster) -> Self {
        let mut state = State::new(config, Metrics::register(&mut Registry::default()));
        for stored in cluster.tunnels.values() {
            state.observe(Event::Tunnel(Change::Put(stored.object.clone())));
        }
        state.observe(Event::Tunnel(Change::Listed));
        let listings = Event::first_listings(cluster.sources.all()).into_iter();
        listings.filter(|event| !matches!(event, Event::Tunnel(_))).for_each(|event| state.observe(event));
        Self { state, due: BTreeMap::new(), writing: BTreeMap::new(), finished: BTreeSet::new() }
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.due.iter().filter(|(parent, _)| !self.writing.contains_key(parent)).map(|(_, at)| *at).min()
    }

    /// Passes on what the translator and the engine have to tell each other.
    pub fn exchange(&mut self, engine: &mut Engine, cluster: &Cluster, (now, time): (Now, Duration)) {
        for (uid, results) in engine.take_claim_results() {
            self.state.observe(Event::Claims(uid, results.into()));
        }
        let outbox = self.state.take_outbox();
        self.due.extend(outbox.due.into_iter().map(|parent| (parent, time)));
        for (uid, message) in outbox.messages {
            engine.observe(engine::Event::Translator(uid, message), now);
        }
        if outbox.must_list_routes {
            Event::listing("HTTPRoute", cluster.sources.all())
                .unwrap()
                .into_iter()
                .for_each(|event| self.state.observe(event));
            self.exchange(engine, cluster, (now, time));
        }
    }

    /// Plans every parent that is due, and returns those that have something to write.
    pub fn poll(&mut self, cluster: &Cluster, can_read: bool, time: Duration) -> Vec<(ObjectId, Plan)> {
        let due = self.due.extract_if(.., |parent, at| *at <= time && !self.writing.contains_key(parent));
        let (mut writes, start) = (Vec::new(), DateTime::<Utc>::from_timestamp(EPOCH, 0).unwrap());
        for parent in due.map(|(parent, _)| parent).collect::<Vec<ObjectId>>() {
            let has_read = can_read || self.state.unread_files(&parent).is_empty();
            if can_read {
                self.state.read_files(&parent, cluster.sources.all());
            }
            let stored_table = |tunnel: &Tunnel| cluster.tunnels[&cluster.name_of(&tunnel.id())?].objects.table.clone();
            let plan = self.state.plan(&parent, start + time, stored_table);
            let due_at = plan.due_at.map(|at| (at - start).to_std().unwrap());
            self.due.extend(if has_read { due_at } else { Some(time + RETRY) }.map(|at| (parent.clone(), at)));
            if plan.router.is_some() || plan.tunnel.is_some() {
                self.finished.remove(&parent);
                self.writing.insert(parent.clone(), plan.tunnel.is_some());
                writes.push((parent, plan));
            } else if parent.has_generated_tunnel() {
                self.finished.insert(parent);
            }
        }
        writes
    }

    /// To be called when the translator has seen every change.
    pub fn mark_translated(&mut self, cluster: &mut Cluster) {
        for parent in self.finished.extract_if(.., |parent| self.state.is_current(parent)) {
            let is_own = |name: &Name| Key::new(name.namespace, name.name) == parent.tunnel_key();
            let own = cluster.tunnels.iter_mut().filter(|(name, _)| is_own(name));
            own.for_each(|(_, stored)| stored.is_translated = true);
        }
    }

    pub fn finish(&mut self, parent: ObjectId, outcome: WriteResults, time: Duration) {
        if outcome.tunnel.is_some() || matches!(outcome.router, Some(Err(_))) {
            self.due.entry(parent.clone()).and_modify(|at| *at = (time + RETRY).min(*at)).or_insert(time + RETRY);
        }
        // A write of the same revision brings no further plan.
        let has_written_the_tunnel = self.writing.remove(&parent) == Some(true);
        if matches!(outcome.router, Some(Ok(_))) && !has_written_the_tunnel && parent.has_generated_tunnel() {
            self.finished.insert(parent.clone());
        }
        self.state.finish(&parent, outcome);
    }
}

/// Makes a plan's writes, unless the API server is away.
pub fn write(plan: Plan, cluster: &mut Cluster, is_reachable: bool, time: Duration) -> WriteResults {
    if !is_reachable {
        return WriteResults::failed(&plan);
    }
    let mut outcome = WriteResults::default();
    if let Some(objects) = plan.router {
        let stored = cluster.name_of(&objects.tunnel.id()).and_then(|name| cluster.tunnels.get_mut(&name));
        stored.into_iter().for_each(|stored| stored.objects.table = Some(objects.table.clone()));
        outcome.router = Some(Ok(RouterWritten { revision: objects.table.revision, cluster_ip: None }));
    }
    plan.tunnel.into_iter().for_each(|write| cluster.write(write, time));
    outcome
}
