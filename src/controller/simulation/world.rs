//! The event loop of the simulation. It runs the operator and the models of Kubernetes and Cloudflare on one virtual
//! clock, and has the oracle check the invariants after each change.

use std::{collections::BTreeMap, time::Duration};

use rand::{SeedableRng, rngs::StdRng};
use sandbox::scenario::{Action, NAMESPACES, Name, Oracle, Outage, Picture, Story};

use super::{
    calls::{self, Calls, Delivery},
    cloudflare::Cloudflare,
    cluster::Cluster,
    leader::{Leader, OperatorSettings},
    pods::Conditions,
    tokens, translator,
    visitors::Visitors,
};
use crate::{
    cloudflare::Error,
    controller::{
        engine::{Event, Task},
        step::{Failure, Step, StepOutput},
        time::seconds,
    },
    resource::Hostname,
    routing::{self, ObjectId, Plan, WriteResults},
};

/// An error says which invariant was broken, and how.
pub type Verdict = Result<(), String>;

pub struct World {
    pub time: Duration,
    pub rng: StdRng,
    /// What users and admins have asked for, and the current outages.
    pub story: Story,
    /// The state of the models, in the form that the oracle reads.
    pub picture: Picture,
    pub oracle: Oracle,
    pub cluster: Cluster,
    pub cloudflare: Cloudflare,
    pub calls: Calls,
    pub values: OperatorSettings,
    /// A log of what happened. None unless tracing is on.
    pub trace: Option<Vec<String>>,
    leader: Option<Leader>,
    /// When the next leader may start.
    leader_due: Duration,
    /// Counts the leaders, so that a reply goes only to the one that called.
    term: u64,
    /// By the time that each is due, then by `sequence`.
    queue: BTreeMap<(Duration, u64), InFlight>,
    sequence: u64,
    /// Watch events that are on their way to the engine.
    engine_events: Vec<Event>,
    /// Watch events that are on their way to the translator.
    translator_events: Vec<routing::Event>,
    next_tick: Duration,
    pub visitors: Visitors,
}

/// Something in flight. `term` is the term of the leader that made the call.
enum InFlight {
    /// A call reaches its server.
    Arrival { term: u64, task: Task, delivery: Delivery },
    /// A call's result reaches the engine.
    Reply { term: u64, task: Task, result: Result<StepOutput, Failure> },
    /// The translator's writes for a parent reach the API server.
    Writes { term: u64, parent: ObjectId, plan: Box<Plan> },
    /// The results of those writes reach the translator.
    Written { term: u64, parent: ObjectId, results: WriteResults },
    /// The watches deliver their events.
    Watch,
}

impl World {
    pub fn new(values: OperatorSettings) -> Self {
        let mut world = Self {
            time: Duration::ZERO,
            rng: StdRng::seed_from_u64(0),
            story: Story::default(),
            picture: Picture::default(),
            oracle: Oracle::new(seconds(2), true),
            cluster: Cluster::new(),
            cloudflare: Cloudflare::default(),
            calls: Calls::default(),
            values,
            trace: None,
            leader: None,
            leader_due: Duration::ZERO,
            term: 0,
            queue: BTreeMap::new(),
            sequence: 0,
            engine_events: Vec::new(),
            translator_events: Vec::new(),
            next_tick: Duration::ZERO,
            visitors: Visitors::default(),
        };
        world.update_picture();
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
                cluster.tunnels.get_mut(name).and_then(|stored| stored.client.as_mut()).unwrap().is_dead = true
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
            Action::Misconfiguration(_) | Action::DefaultLogin(_) => {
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
        for iterations in 0.. {
            assert!(iterations < 100_000 + 1000 * length.as_secs(), "the operator spins: {:#?}", self.trace);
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
                let (_, in_flight) = self.queue.pop_first().unwrap();
                self.deliver(in_flight)?;
            } else if Some(next) == poll {
                self.poll();
            } else {
                self.tick()?;
            }
        }
        self.time = end;
        Ok(())
    }

    fn deliver(&mut self, in_flight: InFlight) -> Verdict {
        match in_flight {
            InFlight::Arrival { term, task, delivery } => return self.arrive(term, task, delivery),
            InFlight::Reply { term, task, result } => {
                if let Some(leader) = self.leader.as_mut().filter(|_| term == self.term) {
                    leader.engine.complete(task, result, leader.now(self.time));
                }
            }
            InFlight::Watch if self.is_down(Outage::Watches) || self.is_down(Outage::ApiServer) => {}
            InFlight::Watch => {
                let for_engine = std::mem::take(&mut self.engine_events);
                let for_translator = std::mem::take(&mut self.translator_events);
                if let Some(leader) = &mut self.leader {
                    for event in for_engine {
                        leader.engine.observe(event, leader.now(self.time));
                    }
                    for event in for_translator {
                        leader.translator.state.observe(event);
                    }
                }
            }
            InFlight::Writes { term, parent, plan } => return self.write(term, parent, *plan),
            InFlight::Written { term, parent, results } => {
                if let Some(leader) = self.leader.as_mut().filter(|_| term == self.term) {
                    leader.translator.finish(parent, results, self.time);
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
                (plan.router.as_ref().map(|router| router.table.revision % 10_000_000), format!("{:?}", plan.tunnel));
            format!("    {parent} writes table {table:?} and {tunnel:.400} {}", if is_reachable { "" } else { "FAILS" })
        });
        let results = translator::write(plan, &mut self.cluster, is_reachable, self.time);
        let latency = self.calls.latency(&Step::Refresh, &mut self.rng);
        self.schedule(latency, InFlight::Written { term, parent, results });
        self.calls.last_write = self.time;
        self.after_change()
    }

    /// Runs the engine and the translator until neither has work due, and sends their calls.
    fn poll(&mut self) {
        let can_read = !self.is_down(Outage::ApiServer);
        let is_up_to_date = self.translator_events.is_empty() && self.cluster.sources.pending_events.is_empty();
        let Some(leader) = &mut self.leader else { return };
        let (now, Leader { engine, translator, .. }) = (leader.now(self.time), leader);
        let (mut tasks, mut writes) = (Vec::new(), Vec::new());
        for iterations in 0.. {
            assert!(iterations < 1000, "the translator and the engine spin: {:#?}", self.trace);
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
            self.schedule(latency, InFlight::Writes { term: self.term, parent, plan: plan.into() });
        }
        for task in tasks {
            let (latency, delivery) = self.calls.send(&task, &self.story.outages, &mut self.rng, self.time);
            if let Delivery::Late(timeout) = delivery {
                let failure = Err(Error::timed_out().into());
                self.schedule(timeout, InFlight::Reply { term: self.term, task: task.clone(), result: failure });
            }
            self.schedule(latency, InFlight::Arrival { term: self.term, task, delivery });
        }
    }

    fn arrive(&mut self, term: u64, task: Task, delivery: Delivery) -> Verdict {
        let config = self.calls.config_of(term);
        let result = self.calls.serve(
            &task,
            &delivery,
            &config,
            (&mut self.cluster, &mut self.cloudflare),
            &self.story.outages,
            self.time,
        );
        let is_write = calls::is_write(&task.step);
        // A Tunnel that ends does not wait for a purge that the token may not make. It leaves a warning.
        if let (Step::Purge(_, name), Err(failure)) = (&task.step, &result)
            && failure.is_permanent()
        {
            self.visitors.cache.excuse(name);
        }
        let is_write =
            is_write && (!matches!(task.step, Step::ApplyWorkload(_)) || !self.cluster.pending_events.is_empty());
        if is_write
            || result.is_err()
            || matches!(task.step, Step::ListTunnels | Step::ReadRules(_) | Step::ReadTunnel(_))
        {
            self.log(|| calls::describe(&task, &delivery, &result));
        }
        match delivery {
            Delivery::Crash { .. } if term == self.term => self.end_term(seconds(1)),
            Delivery::Late(_) | Delivery::Crash { .. } => {}
            _ => {
                let latency = self.calls.latency(&task.step, &mut self.rng);
                self.schedule(latency, InFlight::Reply { term, task, result });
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
            self.engine_events.clear();
            self.translator_events.clear();
            self.poll();
        }
        if has_changed {
            return self.after_change();
        }
        if self.time.as_secs().is_multiple_of(5) || !self.picture.has_leader { self.judge() } else { Ok(()) }
    }

    /// Lets the pods react to a change, schedules its watch events, and checks the invariants.
    pub fn after_change(&mut self) -> Verdict {
        let reaches_api_server = !self.is_down(Outage::ApiServer) && !self.is_down(Outage::Tables);
        let conditions = Conditions { can_start: !self.is_down(Outage::Pods), reaches_api_server };
        let mut changed = Vec::new();
        for (name, stored) in &mut self.cluster.tunnels {
            let confirmed = stored.objects.pod().map(|pod| pod.confirmed);
            if stored.objects.advance(&self.cloudflare, conditions, self.time) {
                changed.push(*name);
            } else if confirmed != stored.objects.pod().map(|pod| pod.confirmed) {
                self.cluster.sources.set_pod(*name, stored.objects.pod());
            }
        }
        for name in changed {
            self.cluster.touch(name);
        }
        for (_, pod) in &mut self.cluster.lost_cluster_pods {
            pod.follow(&self.cloudflare);
        }
        self.cluster.lost_cluster_pods.retain(|(_, pod)| pod.is_connected);
        tokens::note_connectors(&self.cluster, &mut self.cloudflare);
        self.engine_events.append(&mut self.cluster.pending_events);
        self.translator_events.append(&mut self.cluster.sources.pending_events);
        if !self.engine_events.is_empty() || !self.translator_events.is_empty() {
            let latency = self.calls.latency(&Step::Refresh, &mut self.rng);
            self.schedule(latency, InFlight::Watch);
        }
        self.update_picture();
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

    fn update_picture(&mut self) {
        self.picture.tunnels = self.cluster.tunnels.values().map(|stored| stored.state.clone()).collect();
        self.cloudflare.update_picture(&mut self.picture);
        for name in self.cloudflare.purged.drain(..) {
            self.visitors.cache.purge(&name);
        }
        self.picture.answers = self.visitors.visit(&self.cluster, &self.cloudflare);
    }

    /// Replaces the cluster with one restored from a backup. The old cluster's connectors serve on, with no operator.
    fn restore(&mut self, names: &[Name]) {
        self.end_term(seconds(1));
        for (name, stored) in std::mem::take(&mut self.cluster.tunnels) {
            self.cluster.sources.set_pod(name, None);
            self.cluster.lost_cluster_pods.extend(
                stored.objects.deployment.and_then(|deployment| deployment.pod).map(|pod| (name.namespace, pod)),
            );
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
        self.leader = None;
        self.leader_due = self.time + pause;
        self.term += 1;
    }

    fn is_down(&self, outage: Outage) -> bool {
        self.story.outages.contains(&outage)
    }

    fn schedule(&mut self, delay: Duration, in_flight: InFlight) {
        self.sequence += 1;
        self.queue.insert((self.time + delay, self.sequence), in_flight);
    }

    pub fn log(&mut self, line: impl FnOnce() -> String) {
        if let Some(trace) = &mut self.trace {
            let line = line();
            // Repeated calls are left out, or a retry loop would push its own cause out of the shown trace.
            if !line.starts_with(' ')
                || trace.iter().rev().take(40).filter(|earlier| earlier.ends_with(&line)).count() < 2
            {
                trace.push(format!("{:9.3} {line}", self.time.as_secs_f64()));
            }
        }
    }
}
