//! The models, the operator and the oracle on one virtual clock.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::{SeedableRng, rngs::StdRng};
use sandbox::scenario::{Action, Name, Oracle, Outage, Picture, Story};

use super::{
    calls::{self, Calls, Fate},
    cloudflare::Cloudflare,
    cluster::Cluster,
    leader::{Leader, Values},
    visitors::Visitors,
};
use crate::{
    cloudflare::Error,
    controller::{
        engine::{Event, Task, Touched},
        step::{Fact, Failure, Step},
        time::seconds,
    },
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
    watched: VecDeque<Event>,
    next_tick: Duration,
    visitors: Visitors,
}

enum Happening {
    /// A call reaches its server.
    Arrival(u64, Task, Fate),
    Reply(u64, Task, Result<Fact, Failure>),
    Watch,
}

impl World {
    pub fn new(values: Values) -> Self {
        let (time, story, picture, cluster, cloudflare, calls, trace) = Default::default();
        let (leader, leader_due, term, queue, sequence, watched, next_tick) = Default::default();
        let mut world = Self {
            rng: StdRng::seed_from_u64(0),
            oracle: Oracle::new(seconds(2), true),
            visitors: Visitors::default(),
            time,
            story,
            picture,
            cluster,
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
            Action::Delete(name) | Action::Replace { old: name, .. } => cluster.delete(*name, now),
            Action::Abandon(name) => {
                cluster.tunnels.get_mut(name).and_then(|it| it.client.as_mut()).unwrap().is_dead = true
            }
            Action::RestartPods(name) => {
                cluster.tunnels.get_mut(name).unwrap().objects.restart(now);
                cluster.touch(Touched::Child, name.namespace, name.name);
            }
            Action::Service(namespace, name, state) => {
                cluster.services.insert((namespace.to_string(), name.to_string()), *state);
                cluster.touch(Touched::Service, namespace, name);
            }
            Action::Authority(namespace, spares) => {
                cluster.authorities.insert(namespace.to_string(), *spares);
                cluster.touch(Touched::Secret, namespace, "ca");
            }
            Action::Meddle(meddling, host) => self.cloudflare.meddle(*meddling, host),
            Action::Tidy => self.cloudflare.records.retain(|_, record| record.tunnel().is_some()),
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
            let poll = self.leader.as_ref().and_then(|leader| Some(leader.began + leader.engine.next_poll()?.0));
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
                for event in self.watched.drain(..) {
                    self.leader
                        .iter_mut()
                        .for_each(|leader| leader.engine.observe(event.clone(), leader.now(self.time)));
                }
            }
        }
        self.poll();
        Ok(())
    }

    fn poll(&mut self) {
        let Some(leader) = &mut self.leader else { return };
        for task in leader.engine.poll(leader.now(self.time)) {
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
            self.watched.clear();
            self.poll();
        }
        if has_changed {
            return self.after_change();
        }
        if self.time.as_secs().is_multiple_of(5) || !self.picture.has_leader { self.judge() } else { Ok(()) }
    }

    fn after_change(&mut self) -> Verdict {
        let can_start = !self.is_down(Outage::Pods);
        let stored = self.cluster.tunnels.iter_mut();
        let changed =
            stored.filter_map(|(name, it)| it.objects.advance(&self.cloudflare, can_start, self.time).then_some(*name));
        for name in changed.collect::<Vec<Name>>() {
            self.cluster.touch(Touched::Child, name.namespace, name.name);
        }
        self.cluster.ghosts.iter_mut().for_each(|(_, pod)| pod.follow(&self.cloudflare));
        self.cluster.ghosts.retain(|(_, pod)| pod.is_connected);
        self.watched.extend(self.cluster.news.drain(..));
        if !self.watched.is_empty() {
            let latency = self.calls.latency(&Step::Refresh, &mut self.rng);
            self.schedule(latency, Happening::Watch);
        }
        self.paint();
        self.judge()
    }

    fn judge(&mut self) -> Verdict {
        self.picture.time = self.time;
        self.picture.has_leader = self.leader.as_ref().is_some_and(|leader| leader.engine.health().is_some());
        self.picture.has_late_calls = self.calls.late_until >= Some(self.time);
        self.oracle.judge(&self.story, &self.picture)
    }

    fn paint(&mut self) {
        self.picture.tunnels = self.cluster.tunnels.values().map(|stored| stored.state.clone()).collect();
        self.cloudflare.paint(&mut self.picture);
        self.picture.answers = self.visitors.visit(&self.cluster, &self.cloudflare);
    }

    /// The old cluster's connectors serve on, with no operator.
    fn restore(&mut self, names: &[Name]) {
        self.end_term(seconds(1));
        for (name, stored) in std::mem::take(&mut self.cluster.tunnels) {
            self.cluster
                .ghosts
                .extend(stored.objects.deployment.and_then(|it| it.pod).map(|pod| (name.namespace, pod)));
        }
        for (position, name) in names.iter().enumerate() {
            // Creation times are whole seconds.
            let created = self.time.saturating_sub(seconds((names.len() - position) as u64));
            self.cluster.put(*name, self.story.spec(*name).unwrap(), created);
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

    fn log(&mut self, line: impl FnOnce() -> String) {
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
