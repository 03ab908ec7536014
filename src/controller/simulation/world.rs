//! The models, the operator and the oracle on one virtual clock.

use std::{collections::BTreeMap, time::Duration};

use rand::{SeedableRng, rngs::StdRng};
use sandbox::scenario::{Action, NAMESPACES, Name, Oracle, Outage, Picture, Story};

use super::{
    calls::{self, Calls, Fate},
    cloudflare::Cloudflare,
    cluster::Cluster,
    leader::{Leader, Values},
    pods::Conditions,
    tokens, translator,
    visitors::Visitors,
};
use crate::{
    cloudflare::Error,
    controller::{
        engine::{Event, Task},
        step::{Fact, Failure, Step},
        time::seconds,
    },
    resource::Hostname,
    routing::{self, ObjectId, Plan, WriteResults},
};

pub type Verdict = Result<(), String>;

pub struct World {
    pub time: Duration,
    pub rng: StdRng,
    pub story: Story,
    pub picture: Picture,
    pub oracle: Oracle,
    pub cluster: Cluster,
    pub cloudflare: Cloudflare,
    pub calls: Calls,
    pub values: Values,
    /// What happened, if that is wanted.
    pub trace: Option<Vec<String>>,
    leader: Option<Leader>,
    /// When the next leader may start.
    leader_due: Duration,
    /// Counts the leaders, so that a reply goes only to the one that called.
    term: u64,
    queue: BTreeMap<(Duration, u64), Happening>,
    sequence: u64,
    /// What the watches of the engine and of the translator are bringing.
    watched: (Vec<Event>, Vec<routing::Event>),
    next_tick: Duration,
    pub visitors: Visitors,
}

enum Happening {
    /// A call reaches its server.
    Arrival(u64, Task, Fate),
    Reply(u64, Task, Result<Fact, Failure>),
    /// The writes for a parent reach the API server.
    Writes(u64, ObjectId, Box<Plan>),
    Written(u64, ObjectId, WriteResults),
    Watch,
}

impl World {
    pub fn new(values: Values) -> Self {
        let (time, story, picture, cloudflare, calls, trace) = Default::default();
        let (leader, leader_due, term, queue, sequence, watched, next_tick) = Default::default();
        let mut world = Self {
            rng: StdRng::seed_from_u64(0),
            oracle: Oracle::new(seconds(2), true),
            visitors: Visitors::default(),
            time,
            story,
            picture,
            cluster: Cluster::new(),
            cloudflare,
            calls,
            values,
            trace,
            leader,
            leader_due,
            term,
            queue,
            sequence,
            watched,
            next_tick,
        };
        world.paint();
        world
    }

    pub fn act(&mut self, action: &Action) -> Verdict {
        self.log(|| format!("{action:?}"));
        self.picture.time = self.time;
        self.oracle.note(&mut self.story, &self.picture, action);
        let (cluster, now) = (&mut self.cluster, self.time);
        match action {
            Action::Put(name, spec) => cluster.put(*name, spec, now),
            Action::Delete(name) | Action::Replace { old: name, .. } => cluster.withdraw(*name, now),
            Action::Abandon(name) => {
                cluster.tunnels.get_mut(name).and_then(|it| it.client.as_mut()).unwrap().is_dead = true
            }
            Action::RestartPods(name) => {
                cluster.tunnels.get_mut(name).unwrap().objects.restart(now);
                cluster.touch(*name);
            }
            Action::Service(namespace, name, state) => cluster.sources.set_service(namespace, name, *state),
            Action::Authority(namespace, spares) => cluster.sources.set_authority(namespace, *spares),
            Action::Meddle(meddling, host) => {
                // After a restore, only its record and its application tell the operator of a hostname.
                if !meddling.is_harmless() && self.picture.record(host).is_some() && self.picture.server(host).is_none()
                {
                    self.visitors.cache.excuse(&Hostname::verbatim(host));
                }
                self.cloudflare.meddle(*meddling, host);
            }
            Action::Tidy => self.cloudflare.tidy(),
            Action::Call(target, fault, skip) => self.calls.arm(*target, *fault, *skip),
            Action::Outage(_) => {}
            Action::Heal(_) => self.calls.disarm(),
            Action::Crash => self.end_term(seconds(1)),
            Action::NewLeader => self.end_term(seconds(15)),
            Action::Slip(_) | Action::DefaultLogin(_) => {
                (self.values.slip, self.values.default_login) = (self.story.slip, self.story.default_login);
                self.end_term(seconds(1));
            }
            Action::Restore(names) => self.restore(names),
            Action::Wait(length) => return self.pass(*length),
        }
        self.after_change()
    }

    /// Lets time go by, and judges the world after everything that changes it.
    pub fn pass(&mut self, length: Duration) -> Verdict {
        let end = self.time + length;
        for turns in 0.. {
            assert!(turns < 100_000 + 1000 * length.as_secs(), "the operator spins: {:#?}", self.trace);
            let poll = self.leader.as_ref().and_then(|leader| {
                let of_engine = leader.engine.next_poll().map(|moment| leader.began + moment.0);
                of_engine.into_iter().chain(leader.translator.next_due()).min()
            });
            let queued = self.queue.first_key_value().map(|((at, _), _)| *at);
            let next = poll.into_iter().chain(queued).fold(self.next_tick, Duration::min);
            if next > end {
                break;
            }
            self.time = self.time.max(next);
            if Some(next) == queued {
                let (_, happening) = self.queue.pop_first().unwrap();
                self.happen(happening)?;
            } else if Some(next) == poll {
                self.poll();
            } else {
                self.tick()?;
            }
        }
        self.time = end;
        Ok(())
    }

    fn happen(&mut self, happening: Happening) -> Verdict {
        match happening {
            Happening::Arrival(term, task, fate) => return self.arrive(term, task, fate),
            Happening::Reply(term, task, result) => {
                if let Some(leader) = self.leader.as_mut().filter(|_| term == self.term) {
                    leader.engine.complete(task, result, leader.now(self.time));
                }
            }
            Happening::Watch if self.is_down(Outage::Watches) || self.is_down(Outage::ApiServer) => {}
            Happening::Watch => {
                let (for_engine, for_translator) = std::mem::take(&mut self.watched);
                if let Some(leader) = &mut self.leader {
                    for_engine.into_iter().for_each(|event| leader.engine.observe(event, leader.now(self.time)));
                    for_translator.into_iter().for_each(|event| leader.translator.state.observe(event));
                }
            }
            Happening::Writes(term, parent, plan) => return self.write(term, parent, *plan),
            Happening::Written(term, parent, outcome) => {
                if let Some(leader) = self.leader.as_mut().filter(|_| term == self.term) {
                    leader.translator.finish(parent, outcome, self.time);
                }
            }
        }
        self.poll();
        Ok(())
    }

    fn write(&mut self, term: u64, parent: ObjectId, plan: Plan) -> Verdict {
        let is_reachable = !self.is_down(Outage::ApiServer);
        self.log(|| {
            let (table, tunnel) =
                (plan.router.as_ref().map(|it| it.table.revision % 10_000_000), format!("{:?}", plan.tunnel));
            format!("    {parent} writes table {table:?} and {tunnel:.400} {}", if is_reachable { "" } else { "FAILS" })
        });
        let outcome = translator::write(plan, &mut self.cluster, is_reachable, self.time);
        let latency = self.calls.latency(&Step::Refresh, &mut self.rng);
        self.schedule(latency, Happening::Written(term, parent, outcome));
        self.calls.last_write = self.time;
        self.after_change()
    }

    fn poll(&mut self) {
        let can_read = !self.is_down(Outage::ApiServer);
        let is_up_to_date = self.watched.1.is_empty() && self.cluster.sources.news.is_empty();
        let Some(leader) = &mut self.leader else { return };
        let (now, Leader { engine, translator, .. }) = (leader.now(self.time), leader);
        let (mut tasks, mut writes) = (Vec::new(), Vec::new());
        for turns in 0.. {
            assert!(turns < 1000, "the translator and the engine spin: {:#?}", self.trace);
            translator.exchange(engine, &self.cluster, (now, self.time));
            tasks.extend(engine.poll(now));
            translator.exchange(engine, &self.cluster, (now, self.time));
            if translator.next_due().is_none_or(|at| at > self.time) {
                break;
            }
            writes.extend(translator.poll(&self.cluster, can_read, self.time));
        }
        if is_up_to_date {
            translator.mark_translated(&mut self.cluster);
        }
        for (parent, plan) in writes {
            let latency = self.calls.latency(&Step::Refresh, &mut self.rng);
            self.schedule(latency, Happening::Writes(self.term, parent, plan.into()));
        }
        for task in tasks {
            let (latency, fate) = self.calls.send(&task, &self.story.outages, &mut self.rng, self.time);
            if let Fate::Late(timeout) = fate {
                let failure = Err(Error::timed_out().into());
                self.schedule(timeout, Happening::Reply(self.term, task.clone(), failure));
            }
            self.schedule(latency, Happening::Arrival(self.term, task, fate));
        }
    }

    fn arrive(&mut self, term: u64, task: Task, fate: Fate) -> Verdict {
        let config = self.calls.config_of(term);
        let result = self.calls.serve(
            &task,
            &fate,
            &config,
            (&mut self.cluster, &mut self.cloudflare),
            &self.story.outages,
            self.time,
        );
        let is_write = calls::is_write(&task.step);
        // A Tunnel that ends does not wait for a purge that the token may not make. It leaves a warning.
        if let (Step::Purge(_, name), Err(failure)) = (&task.step, &result)
            && failure.is_lasting()
        {
            self.visitors.cache.excuse(name);
        }
        let is_write = is_write && (!matches!(task.step, Step::ApplyWorkload(_)) || !self.cluster.news.is_empty());
        if is_write
            || result.is_err()
            || matches!(task.step, Step::ListTunnels | Step::ReadRules(_) | Step::ReadTunnel(_))
        {
            self.log(|| calls::describe(&task, &fate, &result));
        }
        match fate {
            Fate::Crash { .. } if term == self.term => self.end_term(seconds(1)),
            Fate::Late(_) | Fate::Crash { .. } => {}
            _ => {
                let latency = self.calls.latency(&task.step, &mut self.rng);
                self.schedule(latency, Happening::Reply(term, task, result));
            }
        }
        if is_write { self.after_change() } else { Ok(()) }
    }

    /// Each second: heartbeats, pods, the election and the reaper.
    fn tick(&mut self) -> Verdict {
        self.next_tick += seconds(1);
        let is_reachable = !self.is_down(Outage::ApiServer);
        let is_watching = is_reachable && !self.is_down(Outage::Watches);
        let clients = self.cluster.tunnels.values_mut().filter_map(|stored| stored.client.as_mut());
        for client in clients.filter(|client| is_reachable && !client.is_dead && self.time.as_secs().is_multiple_of(3))
        {
            client.heartbeats += 1;
        }
        let mut has_changed = self.cluster.tunnels.values().any(|stored| stored.objects.is_changing());
        if let Some(leader) = &mut self.leader {
            has_changed |= leader.reap(&mut self.cluster, is_reachable, is_watching, self.time);
        } else if is_reachable && self.time >= self.leader_due {
            self.log(|| "a leader starts".into());
            let leader = Leader::start(&self.values, &self.cluster, self.time);
            self.calls.begin_term(self.term, leader.config.clone());
            self.leader = Some(leader);
            self.watched = Default::default();
            self.poll();
        }
        if has_changed {
            return self.after_change();
        }
        if self.time.as_secs().is_multiple_of(5) || !self.picture.has_leader { self.judge() } else { Ok(()) }
    }

    pub fn after_change(&mut self) -> Verdict {
        let reaches_api_server = !self.is_down(Outage::ApiServer) && !self.is_down(Outage::Tables);
        let (conditions, mut changed) =
            (Conditions { can_start: !self.is_down(Outage::Pods), reaches_api_server }, Vec::new());
        for (name, stored) in &mut self.cluster.tunnels {
            let confirmed = stored.objects.pod().map(|pod| pod.confirmed);
            if stored.objects.advance(&self.cloudflare, conditions, self.time) {
                changed.push(*name);
            } else if confirmed != stored.objects.pod().map(|pod| pod.confirmed) {
                self.cluster.sources.set_pod(*name, stored.objects.pod());
            }
        }
        changed.into_iter().for_each(|name| self.cluster.touch(name));
        self.cluster.ghosts.iter_mut().for_each(|(_, pod)| pod.follow(&self.cloudflare));
        self.cluster.ghosts.retain(|(_, pod)| pod.is_connected);
        tokens::note_connectors(&self.cluster, &mut self.cloudflare);
        self.watched.0.append(&mut self.cluster.news);
        self.watched.1.append(&mut self.cluster.sources.news);
        if !self.watched.0.is_empty() || !self.watched.1.is_empty() {
            let latency = self.calls.latency(&Step::Refresh, &mut self.rng);
            self.schedule(latency, Happening::Watch);
        }
        self.paint();
        self.judge()
    }

    fn judge(&mut self) -> Verdict {
        self.picture.time = self.time;
        for (state, stored) in self.picture.tunnels.iter_mut().zip(self.cluster.tunnels.values()) {
            state.is_observed = stored.state.is_observed && stored.is_translated;
        }
        self.picture.has_leader = self.leader.as_ref().is_some_and(|leader| leader.engine.health().is_some());
        self.picture.has_late_calls = self.calls.late_until >= Some(self.time);
        self.oracle.judge(&self.story, &self.picture)
    }

    fn paint(&mut self) {
        self.picture.tunnels = self.cluster.tunnels.values().map(|stored| stored.state.clone()).collect();
        self.cloudflare.paint(&mut self.picture);
        self.cloudflare.purged.drain(..).for_each(|name| self.visitors.cache.purge(&name));
        self.picture.answers = self.visitors.visit(&self.cluster, &self.cloudflare);
    }

    /// The old cluster's connectors serve on, with no operator.
    fn restore(&mut self, names: &[Name]) {
        self.end_term(seconds(1));
        for (name, stored) in std::mem::take(&mut self.cluster.tunnels) {
            self.cluster.sources.set_pod(name, None);
            self.cluster
                .ghosts
                .extend(stored.objects.deployment.and_then(|it| it.pod).map(|pod| (name.namespace, pod)));
        }
        for name in NAMESPACES.into_iter().flat_map(Name::generated) {
            self.cluster.sources.set_manifests(name, Vec::new());
        }
        for (position, name) in names.iter().enumerate() {
            // Creation times are whole seconds.
            let created = self.time.saturating_sub(seconds((names.len() - position) as u64));
            let spec = self.story.spec(*name).unwrap();
            if name.is_gateway() {
                // So that a rival's route is the older.
                self.cluster.sources.set_manifests(*name, spec.manifests(*name).into_iter().rev().collect());
            }
            self.cluster.put(*name, spec, created);
        }
    }

    fn end_term(&mut self, pause: Duration) {
        (self.leader, self.leader_due, self.term) = (None, self.time + pause, self.term + 1);
    }

    fn is_down(&self, outage: Outage) -> bool {
        self.story.outages.contains(&outage)
    }

    fn schedule(&mut self, delay: Duration, happening: Happening) {
        self.sequence += 1;
        self.queue.insert((self.time + delay, self.sequence), happening);
    }

    pub fn log(&mut self, line: impl FnOnce() -> String) {
        if let Some(trace) = &mut self.trace {
            let line = line();
            // What goes round and round would push out how it began.
            if !line.starts_with(' ')
                || trace.iter().rev().take(40).filter(|earlier| earlier.ends_with(&line)).count() < 2
            {
                trace.push(format!("{:9.3} {line}", self.time.as_secs_f64()));
            }
        }
    }
}
