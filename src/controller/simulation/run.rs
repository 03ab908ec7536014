//! Runs the random operations of one seed, and shrinks a run that fails.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use sandbox::scenario::Round;

use super::{
    leader::OperatorSettings,
    tokens,
    world::{Verdict, World},
};
use crate::controller::time::seconds;

/// Per seed.
pub const OPERATIONS: u64 = 200;
/// Longer than the longest wait between two tries at a cleanup, and a sweep after it.
const SETTLES_WITHIN: Duration = seconds(4500);
/// Long enough for two resyncs.
const QUIET_FOR: Duration = seconds(125);

#[derive(Default)]
pub struct Tally {
    pub operations: BTreeMap<String, u64>,
    /// How many calls each kind of fault hit.
    pub faults: BTreeMap<String, u64>,
    pub requests: u64,
    /// Records taken over, and put back.
    pub hand_overs: [u64; 2],
}

impl Tally {
    pub fn add(&mut self, other: Self) {
        for (sum, more) in [(&mut self.operations, other.operations), (&mut self.faults, other.faults)] {
            for (kind, count) in more {
                *sum.entry(kind).or_default() += count;
            }
        }
        self.requests += other.requests;
        self.hand_overs = [0, 1].map(|kind| self.hand_overs[kind] + other.hand_overs[kind]);
    }
}

pub struct Violation {
    /// The invariant's number, a colon, and how it was broken.
    pub what: String,
    /// How many operations had been done.
    pub after: u64,
    pub trace: Vec<String>,
}

/// Each operation has its own random generator, so that skipping one leaves the draws of the others alone.
pub fn run(values: &OperatorSettings, seed: u64, skipped: &BTreeSet<u64>, is_traced: bool) -> Result<Tally, Violation> {
    let (mut world, mut tally) = (World::new(values.clone()), Tally::default());
    world.trace = is_traced.then(Vec::new);
    let mut round = Round { is_calm: true, is_fresh: false };
    for index in 0..OPERATIONS {
        world.rng = StdRng::seed_from_u64(seed * OPERATIONS + index);
        if index.is_multiple_of(Round::LENGTH) {
            round = Round::draw(&mut world.rng);
        }
        let mut verdict = if skipped.contains(&index) { Ok(()) } else { operate(&mut world, &mut round, &mut tally) };
        round.is_fresh = false;
        if (index + 1).is_multiple_of(Round::LENGTH) {
            verdict = verdict.and_then(|()| settle(&mut world));
        }
        if let Err(what) = verdict {
            return Err(Violation { what, after: index + 1, trace: world.trace.unwrap_or_default() });
        }
    }
    Ok(Tally {
        faults: world.calls.hit,
        requests: world.oracle.requests_judged(),
        hand_overs: world.oracle.hand_overs(),
        ..tally
    })
}

fn operate(world: &mut World, round: &mut Round, tally: &mut Tally) -> Verdict {
    world.story.forget_the_gone(&world.picture);
    if !round.is_fresh
        && world.rng.random_ratio(1, 40)
        && let Some(kind) = tokens::rotate(world)
    {
        *tally.operations.entry(kind.into()).or_default() += 1;
        return world.after_change();
    }
    let operation = round.next(&world.story, &world.picture, &mut world.rng);
    *tally.operations.entry(operation.kind).or_default() += 1;
    for action in &operation.actions {
        world.act(action)?;
    }
    // Often short, so that the next operation finds the operator at work.
    let longest = [100, 1000, 1000, 5000, 5000, 60_000][world.rng.random_range(0..6)];
    let pause = Duration::from_millis(world.rng.random_range(0..longest));
    world.pass(pause)
}

/// Ends the faults, and waits until the operator has converged unaided and has stopped writing.
pub fn settle(world: &mut World) -> Verdict {
    if let Some(outage) = Round::lasting_outage(&world.story) {
        for action in &Round::end(&world.story, Some(outage)) {
            world.act(action)?;
        }
        until_at_rest(world, Duration::ZERO)?;
    }
    for action in &Round::end(&world.story, None) {
        world.act(action)?;
    }
    until_at_rest(world, QUIET_FOR)?;
    world.oracle.start_afresh();
    Ok(())
}

fn until_at_rest(world: &mut World, quiet_for: Duration) -> Verdict {
    let began = world.time;
    loop {
        world.pass(seconds(25))?;
        let quiet_until = world.calls.last_write.max(began) + quiet_for;
        let verdict = check_at_rest(world, quiet_until);
        if verdict.is_ok() || world.time >= began + SETTLES_WITHIN {
            return verdict;
        }
    }
}

fn check_at_rest(world: &mut World, quiet_until: Duration) -> Verdict {
    world.oracle.is_at_rest(&world.story, &world.picture)?;
    no_stray_policy(world)?;
    tokens::judge(world)?;
    world.visitors.cache.judge(&world.story)?;
    if quiet_until <= world.time { Ok(()) } else { Err("5: the operator goes on writing".into()) }
}

/// Checks that no unused Access policy is left. An outage excuses one, because the sweep waits for a lost zone.
fn no_stray_policy(world: &World) -> Verdict {
    let is_used = |mark: &&String| world.cloudflare.apps.iter().any(|app| app.name == **mark);
    let install = world.values.config().install;
    let may_be_used = |mark: &&String| {
        let mut tunnels = world.cluster.tunnels.values().map(|stored| &stored.object);
        tunnels.any(|tunnel| tunnel.status_or_empty().uses_access && install.record_comment(tunnel) == **mark)
    };
    match world.cloudflare.policies.iter().find(|mark| !is_used(mark) && !may_be_used(mark)) {
        Some(mark) if world.story.outages.is_empty() => Err(format!("1: the policies of {mark} are left")),
        _ => Ok(()),
    }
}

/// Leaves out operations for as long as the same invariant is still broken.
pub fn shrink(values: &OperatorSettings, seed: u64, violation: &Violation) -> Violation {
    let invariant = |violation: &Violation| violation.what.split(':').next().map(String::from);
    let mut skipped: BTreeSet<u64> = (violation.after..OPERATIONS).collect();
    for length in [50, 20, 8, 3, 1] {
        for start in (0..violation.after).step_by(length) {
            let fewer: BTreeSet<u64> = skipped.iter().copied().chain((start..).take(length)).collect();
            if fewer != skipped
                && run(values, seed, &fewer, false).is_err_and(|other| invariant(&other) == invariant(violation))
            {
                skipped = fewer;
            }
        }
    }
    run(values, seed, &skipped, true).err().unwrap()
}
