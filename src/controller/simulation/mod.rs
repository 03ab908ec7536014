//! The real engine, translator and router lookup against a small Kubernetes and a small Cloudflare, on a virtual clock.
//!
//! A seed fixes everything, the order in which calls land included, so a failure replays and
//! shrinks. The scenarios and the oracle are the sandbox's, and the chaos run uses them too.
//!
//! `cargo simulate` is the long run. docs/reliability.md says more.

mod cache;
mod calls;
mod cloudflare;
mod cluster;
mod faults;
mod leader;
mod pods;
mod run;
mod sources;
mod tokens;
mod translator;
mod visitors;
mod world;

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use sandbox::scenario::setting;

use self::{
    leader::OperatorSettings,
    run::{OPERATIONS, Tally, Violation},
};

/// The last lines of a failing run that are shown.
const TRACE_LINES: usize = 400;

#[test]
fn the_invariants_hold_through_random_operations_and_faults() {
    let operations = setting("SIMULATION_OPERATIONS", 3000);
    let first_seed = setting("SIMULATION_SEED", 0);
    let values = OperatorSettings::new(&[]);
    let results = run_in_parallel(&values, first_seed..first_seed + operations.div_ceil(OPERATIONS));

    if let Some(failed) = results.iter().filter_map(|result| result.as_ref().err()).min_by_key(|failed| failed.seed) {
        panic!("{}", describe_failure(&values, first_seed, failed));
    }
    let mut tally = Tally::default();
    for part in results.into_iter().flatten() {
        tally.add(part);
    }
    println!("{:>9} {:>9}", "times", "calls hit");
    for (kind, count) in &tally.operations {
        println!("{count:>9} {:>9}  {kind}", tally.faults.get(kind).map(u64::to_string).unwrap_or_default());
    }
    let done: u64 = tally.operations.values().sum();
    println!("{done} operations; {} requests had to be served, and were", tally.requests);
    let [taken, put_back] = tally.hand_overs;
    println!("{taken} records were taken over, and {put_back} put back");
    assert!(done >= operations && tally.requests > done && put_back > 0, "the oracle judged too little");
}

struct FailedSeed {
    seed: u64,
    violation: Violation,
}

/// Runs the seeds on every core, and returns each thread's result. A failure stops all threads from taking more seeds.
fn run_in_parallel(values: &OperatorSettings, seeds: Range<u64>) -> Vec<Result<Tally, FailedSeed>> {
    let next_seed = AtomicU64::new(seeds.start);
    let work = || {
        let mut tally = Tally::default();
        loop {
            let seed = next_seed.fetch_add(1, Ordering::Relaxed);
            if seed >= seeds.end {
                return Ok(tally);
            }
            match run::run(values, seed, &BTreeSet::new(), false) {
                Ok(part) => tally.add(part),
                Err(violation) => {
                    next_seed.store(seeds.end, Ordering::Relaxed);
                    return Err(FailedSeed { seed, violation });
                }
            }
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).collect()
    })
}

/// Shrinks the failed run, and returns the end of its trace with the broken invariant.
fn describe_failure(values: &OperatorSettings, first_seed: u64, FailedSeed { seed, violation }: &FailedSeed) -> String {
    let Violation { what, trace, .. } = run::shrink(values, *seed, violation);
    let done = (seed - first_seed) * OPERATIONS + violation.after;
    let shown_lines = setting("SIMULATION_TRACE", TRACE_LINES as u64) as usize;
    let trace = trace[trace.len().saturating_sub(shown_lines)..].join("\n");
    format!("{trace}\n\nSIMULATION_SEED={seed} broke invariant {what}\nafter {done} operations in all")
}
