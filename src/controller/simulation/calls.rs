//! The simulated network between the operator and its servers: the latency of each call, and the faults that hit it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rand::{RngExt, rngs::StdRng};
use sandbox::{
    Target,
    scenario::{CallFault, Outage},
};

use super::{
    cloudflare::{Caller, Cloudflare},
    cluster::Cluster,
};
use crate::{
    cloudflare::{Error, Rule},
    controller::{
        Config,
        engine::Task,
        step::{Failure, Key, Step, StepOutput},
        time::seconds,
    },
    resource::ConditionType,
};

/// As in the real client.
const TIMEOUT: Duration = seconds(10);
const THROTTLED_FOR: Duration = seconds(5);

type StepFilter = fn(&Step) -> bool;

#[derive(Default)]
pub struct Calls {
    armed: Vec<ArmedFault>,
    /// For a scripted test: a fault for the next step that passes the filter.
    pub aimed: Option<(StepFilter, CallFault)>,
    /// The end of a rate limit.
    paused_until: Duration,
    /// When the last write that was given up on lands.
    pub late_until: Option<Duration>,
    pub last_write: Duration,
    /// How many calls were sent to Cloudflare.
    pub to_cloudflare: u64,
    /// How many calls each kind of fault hit.
    pub hit: BTreeMap<String, u64>,
    /// By term of leadership.
    configs: BTreeMap<u64, Arc<Config>>,
}

/// A fault that waits for a call to hit.
struct ArmedFault {
    target: Target,
    fault: CallFault,
    /// How many matching calls pass unharmed first.
    skip: u64,
}

/// What becomes of a call.
#[derive(Debug)]
pub enum Delivery {
    Answered,
    /// The call has no effect.
    Refused(Failure),
    /// The call takes effect, but the caller gets this failure.
    Unheard(Failure),
    /// The caller gives up after this long, before the call arrives.
    Late(Duration),
    Crash {
        has_effect: bool,
    },
}

impl Calls {
    pub fn arm(&mut self, target: Target, fault: CallFault, skip: u64) {
        self.armed.push(ArmedFault { target, fault, skip });
    }

    pub fn disarm(&mut self) {
        self.armed.clear();
    }

    pub fn begin_term(&mut self, term: u64, config: Arc<Config>) {
        self.configs.insert(term, config);
    }

    /// A call is made with the settings of the leader that sent it.
    pub fn config_of(&self, term: u64) -> Arc<Config> {
        self.configs[&term].clone()
    }

    /// The time for one direction of a call.
    pub fn latency(&self, step: &Step, rng: &mut StdRng) -> Duration {
        Duration::from_micros(if target(step) == Target::Cloudflare {
            rng.random_range(10_000..120_000)
        } else {
            rng.random_range(500..15_000)
        })
    }

    /// Returns how long the call takes to arrive, and what becomes of it.
    pub fn send(
        &mut self,
        task: &Task,
        outages: &BTreeSet<Outage>,
        rng: &mut StdRng,
        now: Duration,
    ) -> (Duration, Delivery) {
        let step = &task.step;
        let target = target(step);
        let latency = self.latency(step, rng);
        let failure = |error: Error| match target {
            Target::Cloudflare => Failure::Cloudflare(error),
            Target::Kubernetes => Failure::Kubernetes("no answer".into()),
        };
        // Name servers are no part of the API.
        if matches!(step, Step::Resolve(..)) {
            return (latency, Delivery::Answered);
        }
        if target == Target::Cloudflare && now < self.paused_until {
            return (latency, Delivery::Refused(Error::rate_limited(self.paused_until - now).into()));
        }
        self.to_cloudflare += u64::from(target == Target::Cloudflare);
        if let Some((outage, error)) = outages.iter().find_map(|outage| Some((outage, refusal(*outage, step)?))) {
            self.count(format!("outage: {outage:?}"));
            return (latency, Delivery::Refused(failure(error)));
        }
        let Some(fault) = self.take_fault(step, target) else { return (latency, Delivery::Answered) };
        self.count(format!("a call to {target:?}: {fault:?}"));
        match fault {
            CallFault::Fails => (latency, Delivery::Refused(failure(Error::refused(503, 0)))),
            CallFault::IsThrottled => {
                self.paused_until = now + THROTTLED_FOR;
                (latency, Delivery::Refused(failure(Error::rate_limited(THROTTLED_FOR))))
            }
            CallFault::Hangs => (TIMEOUT, Delivery::Refused(failure(Error::timed_out()))),
            CallFault::LandsLate => {
                let latency = TIMEOUT + Duration::from_millis(rng.random_range(100..15_000));
                self.late_until = self.late_until.max(Some(now + latency).filter(|_| is_write(step)));
                (latency, Delivery::Late(TIMEOUT))
            }
            CallFault::LosesReply => (latency, Delivery::Unheard(failure(Error::timed_out()))),
            CallFault::CrashesBefore => (latency, Delivery::Crash { has_effect: false }),
            CallFault::CrashesAfter => (latency, Delivery::Crash { has_effect: true }),
        }
    }

    /// Applies a call that has arrived to the model of its server, and returns what the caller gets.
    pub fn serve(
        &mut self,
        task: &Task,
        delivery: &Delivery,
        config: &Config,
        (cluster, cloudflare): (&mut Cluster, &mut Cloudflare),
        outages: &BTreeSet<Outage>,
        now: Duration,
    ) -> Result<StepOutput, Failure> {
        match delivery {
            Delivery::Refused(failure) => return Err(failure.clone()),
            Delivery::Crash { has_effect: false } => return Ok(StepOutput::Done),
            _ => {}
        }
        let events_before = cluster.pending_events.len();
        let result = match (&task.tunnel, target(&task.step)) {
            (tunnel, Target::Cloudflare) => {
                let caller = Caller {
                    prefix: config.install.tunnel_prefix(),
                    tunnel_name: tunnel.as_ref().map(|tunnel| config.install.tunnel_name(&tunnel.id())),
                    lost_zone: outages.contains(&Outage::ZoneLost).then_some("example.org"),
                    are_listings_partial: outages.contains(&Outage::Listings),
                };
                cloudflare.call(&task.step, &caller).map_err(Failure::from)
            }
            (Some(tunnel), Target::Kubernetes) => cluster.call(&task.step, tunnel, now),
            (None, Target::Kubernetes) => Ok(cluster.live(&config.install)),
        };
        // Applying what is there already is no write.
        if is_write(&task.step)
            && (!matches!(task.step, Step::ApplyWorkload(_)) || cluster.pending_events.len() > events_before)
        {
            self.last_write = now;
        }
        if let Delivery::Unheard(failure) = delivery { Err(failure.clone()) } else { result }
    }

    fn take_fault(&mut self, step: &Step, target: Target) -> Option<CallFault> {
        if let Some((_, fault)) = self.aimed.take_if(|(fits, _)| fits(step)) {
            return Some(fault);
        }
        // Most faults are aimed at writes, where they do most harm.
        let fits = |armed: &ArmedFault| {
            armed.target == target
                && (is_write(step)
                    || matches!(armed.fault, CallFault::Fails | CallFault::IsThrottled | CallFault::Hangs))
        };
        let position = self.armed.iter().position(fits)?;
        if self.armed[position].skip > 0 {
            self.armed[position].skip -= 1;
            return None;
        }
        Some(self.armed.remove(position).fault)
    }

    fn count(&mut self, kind: String) {
        *self.hit.entry(kind).or_default() += 1;
    }
}

/// The error that a step gets during an outage, if the outage affects the step.
fn refusal(outage: Outage, step: &Step) -> Option<Error> {
    use Key::*;
    let is_access = matches!(
        step.key(),
        ListApps | ListPolicies | ListLoginMethods | ListGroups | ReadOrganization | App(_) | Policies(_)
    );
    match (outage, target(step)) {
        (Outage::Cloudflare, Target::Cloudflare) | (Outage::ApiServer, Target::Kubernetes) => {
            Some(Error::refused(503, 0))
        }
        (Outage::TokenRevoked, Target::Cloudflare) => Some(Error::refused(403, 10000)),
        (Outage::Access, _) if is_access => Some(Error::refused(403, 10000)),
        _ => None,
    }
}

fn target(step: &Step) -> Target {
    use Step::*;
    match step {
        ListLive | ReadWorkload | ApplyWorkload(_) | StopConnector | RemoveWorkload | CheckPods(..) => {
            Target::Kubernetes
        }
        Refresh | AddFinalizer | RemoveFinalizer | WriteStatus(_) | Delete => Target::Kubernetes,
        _ => Target::Cloudflare,
    }
}

pub fn is_write(step: &Step) -> bool {
    use Step::*;
    !step.key().is_shared()
        && !matches!(
            step,
            ReadToken(_) | ListConnectors(_) | ReadRules(_) | Resolve(..) | ReadWorkload | CheckPods(..) | Refresh
        )
}

/// One line of a trace.
pub fn describe(task: &Task, delivery: &Delivery, result: &Result<StepOutput, Failure>) -> String {
    let what = match &task.step {
        Step::WriteStatus(status) => {
            let ready =
                status.condition(ConditionType::Ready).map(|ready| format!("{}: {}", ready.reason, ready.message));
            let flag = |is_set: bool, word: &'static str| if is_set { word } else { "" };
            let hostnames = status.hostnames.iter().map(|host| {
                format!(" {}{}{}", host.name, flag(host.held, "+held"), flag(host.published, "+published"))
            });
            let (hostnames, ruled) = (hostnames.collect::<String>(), flag(status.rules_hash.is_some(), " rules"));
            format!("WriteStatus {:?}{hostnames}{ruled} {}", status.observed_generation, ready.unwrap_or_default())
        }
        Step::PutRules(_, rules) => {
            let checked = |rule: &Rule| if rule.origin_request.access.is_some() { "+login" } else { "" };
            let lines = rules
                .ingress
                .iter()
                .map(|rule| format!(" {}{:.6}={}{}", rule.hostname, rule.path, rule.service, checked(rule)));
            format!("PutRules{}", lines.collect::<String>())
        }
        Step::ApplyWorkload(workload) => {
            format!("ApplyWorkload {:?}", workload.pods.as_ref().map(|pods| pods.table_revision))
        }
        step => format!("{} {:?}", format!("{step:?}").split('(').next().unwrap(), step.key()),
    };
    let who = task.tunnel.as_ref().map(|tunnel| tunnel.full_name()).unwrap_or_default();
    let delivery = if matches!(delivery, Delivery::Answered | Delivery::Refused(_)) {
        String::new()
    } else {
        format!(" [{:.5}]", format!("{delivery:?}"))
    };
    format!(
        "    {who} {what}{delivery} {}",
        result.as_ref().err().map(|failure| format!("FAILS {}", failure.problem())).unwrap_or_default()
    )
}
