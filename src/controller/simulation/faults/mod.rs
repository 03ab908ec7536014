//! Known ways to break an invariant, each as a script. The oracle checks the invariants throughout, as in a random run.

mod closed;
mod neighbours;
mod serving;
mod status;

use std::time::Duration;

use sandbox::scenario::{Action, Backend, Name, Probe, Site, Spec, probes};

use super::{
    leader::OperatorSettings,
    run,
    world::{Verdict, World},
};
use crate::resource::{ConditionType, Problem, TunnelStatus};

const A: &str = "a.example.com";
const B: &str = "b.example.com";
const C: &str = "c.example.com";
/// In the zone that can be lost.
const ORG: &str = "a.example.org";
const FIRST: Name = Name { namespace: "red", name: "first" };
const SECOND: Name = Name { namespace: "red", name: "second" };
const NEIGHBOUR: Name = Name { namespace: "blue", name: "neighbour" };

const CHECK_INTERVAL: Duration = Duration::from_millis(50);

struct Script {
    world: World,
}

impl Script {
    /// Creates these Tunnels in order, and lets each settle.
    fn start(tunnels: &[(Name, Spec)]) -> Self {
        Self::with_flags(&[], tunnels)
    }

    fn with_flags(flags: &[&str], tunnels: &[(Name, Spec)]) -> Self {
        let mut script = Self { world: World::new(OperatorSettings::new(flags)) };
        script.world.trace = Some(Vec::new());
        for (name, spec) in tunnels {
            script.put(*name, spec.clone());
            script.wait(10);
        }
        script
    }

    #[track_caller]
    fn act(&mut self, action: Action) {
        let verdict = self.world.act(&action);
        self.check(verdict);
    }

    #[track_caller]
    fn put(&mut self, name: Name, spec: Spec) {
        self.act(Action::Put(name, spec));
    }

    #[track_caller]
    fn wait(&mut self, seconds: u64) {
        self.act(Action::Wait(Duration::from_secs(seconds)));
    }

    /// Ends the faults. The operator must then converge unaided.
    #[track_caller]
    fn settle(&mut self) {
        let verdict = run::settle(&mut self.world);
        self.check(verdict);
    }

    /// Lets `seconds` pass, and fails as soon as the condition is false.
    #[track_caller]
    fn throughout(&mut self, seconds: u64, what: &str, condition: impl Fn(&Self) -> bool) {
        let end = self.world.time + Duration::from_secs(seconds);
        while self.world.time < end {
            let verdict = self.world.pass(CHECK_INTERVAL);
            self.check(verdict);
            if !condition(self) {
                self.check(Err(format!("no longer so: {what}")));
            }
        }
    }

    /// Lets time pass until the condition is true, and fails if that takes `seconds`.
    #[track_caller]
    fn within(&mut self, seconds: u64, what: &str, condition: impl Fn(&Self) -> bool) {
        let end = self.world.time + Duration::from_secs(seconds);
        while !condition(self) {
            let verdict = self.world.pass(CHECK_INTERVAL);
            self.check(verdict);
            if self.world.time >= end {
                self.check(Err(format!("not in {seconds} s: {what}")));
            }
        }
    }

    #[track_caller]
    fn keeps_serving(&mut self, seconds: u64, host: &'static str) {
        self.throughout(seconds, &format!("{host} is served"), |script| script.serves(host));
    }

    #[track_caller]
    fn check(&self, verdict: Verdict) {
        if let Err(what) = verdict {
            panic!("{}\n{:9.3} {what}", self.world.trace.clone().unwrap().join("\n"), self.world.time.as_secs_f64());
        }
    }

    fn answer(&self, host: &'static str, path: &'static str, who: Option<&'static str>) -> Option<Backend> {
        self.world.picture.answers[probes().iter().position(|probe| *probe == Probe { host, path, who }).unwrap()]
    }

    /// Whether the hostname serves a visitor who has not logged in.
    fn serves(&self, host: &'static str) -> bool {
        self.answer(host, "/", None).is_some()
    }

    fn leads_to(&self, host: &str, name: Name) -> bool {
        self.world.picture.server(host).is_some_and(|tunnel| tunnel.is(name))
    }

    fn status(&self, name: Name) -> &TunnelStatus {
        self.world.cluster.tunnels[&name].object.status_or_empty()
    }

    /// Whether the Tunnel's Ready condition is up to date and has this reason.
    fn has_ready_reason(&self, name: Name, reason: &str) -> bool {
        self.world.picture.tunnel(name).is_some_and(|tunnel| tunnel.is_observed && tunnel.reason == reason)
    }

    fn degraded(&self, name: Name) -> Option<Problem> {
        let condition = self.status(name).condition(ConditionType::Degraded)?;
        Some(Problem::new(condition.reason.parse().ok()?, &condition.message))
    }
}

fn of_sites(sites: &[Site]) -> Spec {
    Spec { sites: sites.into(), ..Spec::default() }
}

fn owned(hosts: &[&'static str]) -> Spec {
    Spec { owner: Some("dev"), ..Spec::of(hosts) }
}

fn behind_a_login(hosts: &[&'static str]) -> Spec {
    Spec { login: Some(&[sandbox::scenario::ONE]), ..Spec::of(hosts) }
}
