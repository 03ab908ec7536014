//! The simulation's scenarios and oracle, on a real API server and with real requests through cloudflared.
//!
//! `CHAOS_OPERATIONS=2000 CHAOS_SEED=1 cargo test --test e2e chaos -- --ignored --nocapture` is the long run.
//! The timing of real processes is not repeatable, so a seed does not replay a failure.

mod cluster;
mod dashboard;
mod faults;
mod picture;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use sandbox::scenario::{Action, HOSTS, Name, Oracle, Picture, Round, Spec, Story, setting};

use self::{cluster::Tenants, faults::Faults};
use crate::support::*;

/// How long the operator and cloudflared may take to show a change, on a busy machine.
const LAG: Duration = Duration::from_secs(5);
/// Longer than the waits between five tries at a cleanup.
const SETTLES_WITHIN: Duration = Duration::from_secs(500);
/// The simulation's longer waits would take too much real time.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Long enough for two resyncs.
const QUIET_FOR: Duration = Duration::from_secs(5);

struct Chaos {
    world: World,
    began: Instant,
    story: Story,
    picture: Picture,
    oracle: Oracle,
    tenants: Tenants,
    faults: Faults,
    log: Vec<String>,
}

#[test]
#[ignore = "takes minutes"]
fn the_invariants_hold_through_random_operations_and_faults() {
    let (operations, seed) = (setting("CHAOS_OPERATIONS", Round::LENGTH), setting("CHAOS_SEED", 1));
    let values = [
        "driftIntervalSec=2",
        "maxActiveTunnels=2",
        "connector.drainSec=2",
        "sweep.graceSec=10",
        "foreignWildcards=warn",
    ];
    sandbox::test::isolated_with_within(
        seconds(600 + 6 * operations),
        crate::gateway::support::setup(&values),
        async |world| {
            let mut chaos = Chaos::start(world).await;
            let (mut rng, mut done) = (StdRng::seed_from_u64(seed), BTreeMap::<String, u64>::new());
            for _ in 0..operations.div_ceil(Round::LENGTH) {
                let mut round = Round::draw(&mut rng);
                for _ in 0..Round::LENGTH {
                    chaos.story.forget_the_gone(&chaos.picture);
                    let mut rng = StdRng::seed_from_u64(rng.random());
                    let operation = round.next(&chaos.story, &chaos.picture, &mut rng);
                    // That waits for a code, which would confirm a slip in the domains too.
                    if operation.actions.contains(&Action::DefaultLogin(None)) {
                        continue;
                    }
                    *done.entry(operation.kind).or_default() += 1;
                    chaos.act(&operation.actions).await;
                    // Often short, so that the next finds the operator in the middle of something.
                    let longest = [100, 100, 1000, 1000, 1000, 6000][rng.random_range(0..6)];
                    chaos.watch(Duration::from_millis(rng.random_range(0..longest))).await;
                }
                chaos.settle().await;
            }
            // A short run may never have had a Tunnel that served for long enough to be held to it.
            if chaos.oracle.requests_judged() == 0 {
                chaos.act(&[Action::Put(Name { namespace: "red", name: "last" }, Spec::of(&HOSTS[..8]))]).await;
                chaos.settle().await;
                chaos.watch(2 * LAG).await;
            }
            assert!(!chaos.world.operator_log().await.contains(fixed::API_TOKEN));
            done.iter().for_each(|(kind, count)| println!("{count:>6}  {kind}"));
            let (done, requests, hits) =
                (done.values().sum::<u64>(), chaos.oracle.requests_judged(), chaos.faults.hits);
            println!(
                "seed {seed}: {done} operations, {hits} calls failed; {requests} requests had to be served, and were"
            );
            assert!(requests > 0, "the oracle judged nothing");
        },
    );
}

impl Chaos {
    async fn start(world: World) -> Self {
        let (story, oracle) = (Story::default(), Oracle::new(LAG, false));
        let (tenants, faults) = (Tenants::start(&world).await, Faults::start(&world, &story).await);
        let (picture, log) = Default::default();
        let mut chaos = Self { world, began: Instant::now(), story, picture, oracle, tenants, faults, log };
        chaos.look().await;
        chaos
    }

    async fn act(&mut self, actions: &[Action]) {
        for action in actions {
            self.picture.time = self.began.elapsed();
            self.log.push(format!("{:8.2} {action:?}", self.picture.time.as_secs_f64()));
            self.oracle.note(&mut self.story, &self.picture, action);
            match action {
                Action::Meddle(meddling, host) => dashboard::meddle(&self.world, *meddling, host).await,
                Action::Tidy => dashboard::tidy(&self.world).await,
                Action::Wait(length) => self.watch(LONGEST_WAIT.min(*length)).await,
                _ => {
                    self.tenants.act(action, &self.story).await;
                    self.faults.act(action, &self.story).await;
                }
            }
            self.look().await;
        }
    }

    /// Visits every hostname, and judges what it finds.
    async fn look(&mut self) {
        self.picture = picture::take(&self.world, &self.story, self.began.elapsed()).await;
        self.picture.has_late_calls = self.faults.has_late_calls().await;
        if let Err(broken) = self.oracle.judge(&self.story, &self.picture) {
            self.fail(&broken).await;
        }
    }

    async fn watch(&mut self, length: Duration) {
        let end = Instant::now() + length;
        while Instant::now() < end {
            tokio::time::sleep_until(end.min(Instant::now() + Duration::from_millis(400)).into()).await;
            self.look().await;
        }
    }

    /// Ends the faults, and waits with no nudge until all is right and nothing more is written.
    async fn settle(&mut self) {
        if let Some(outage) = Round::lasting_outage(&self.story) {
            self.act(&Round::end(&self.story, Some(outage))).await;
            self.until_at_rest(Duration::ZERO).await;
        }
        self.act(&Round::end(&self.story, None)).await;
        self.until_at_rest(QUIET_FOR).await;
        self.oracle.start_afresh();
        self.log.push(format!("{:8.2} at rest", self.picture.time.as_secs_f64()));
    }

    async fn until_at_rest(&mut self, quiet_for: Duration) {
        let (began, mut writes) = (Instant::now(), (0, Instant::now()));
        loop {
            self.watch(seconds(1)).await;
            let count = self.world.calls().await.iter().filter(|call| call.is_write()).count();
            if count != writes.0 || self.picture.has_late_calls || !self.picture.has_leader {
                writes = (count, Instant::now());
            }
            let quiet = (writes.1.elapsed() >= quiet_for).then_some(()).ok_or("5: the operator goes on writing".into());
            match self.oracle.is_at_rest(&self.story, &self.picture).and(quiet) {
                Ok(()) => return,
                Err(broken) if began.elapsed() > SETTLES_WITHIN => self.fail(&broken).await,
                Err(_) => {}
            }
        }
    }

    async fn fail(&self, broken: &str) {
        let calls = self.world.calls().await;
        let writes: Vec<_> = calls.iter().filter(|call| call.is_write()).collect();
        for call in &writes[writes.len().saturating_sub(12)..] {
            println!("{} {} {}", call.method, call.path, call.status);
        }
        println!("{}", self.world.run_kubectl(&["get", "tunnels,pods", "--all-namespaces", "-o=wide"]).await);
        self.picture.tunnels.iter().for_each(|tunnel| println!("{tunnel:?}"));
        self.picture.records.iter().for_each(|record| println!("{record:?}"));
        let log = self.log[self.log.len().saturating_sub(60)..].join("\n");
        panic!("{log}\nafter {:.2?}, invariant {broken}", self.picture.time);
    }
}
