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
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use sandbox::scenario::setting;

use self::{
    leader::Values,
    run::{OPERATIONS, Tally, Violation},
};

/// The last lines of a failing run that are shown.
const TRACE_LINES: usize = 400;

#[test]
fn the_invariants_hold_through_random_operations_and_faults() {
    let (operations, first) = (setting("SIMULATION_OPERATIONS", 3000), setting("SIMULATION_SEED", 0));
    let (values, next, end) = (Values::new(&[]), AtomicU64::new(first), first + operations.div_ceil(OPERATIONS));
    let work = || -> Result<Tally, (u64, Violation)> {
        let mut tally = Tally::default();
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&seed| seed < end) {
            let outcome = run::run(&values, seed, &BTreeSet::new(), false);
            tally.add(
                outcome.inspect_err(|_| next.store(end, Ordering::Relaxed)).map_err(|violation| (seed, violation))?,
            );
        }
        Ok(tally)
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let outcomes: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).collect()
    });

    if let Some((seed, violation)) =
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).min_by_key(|(seed, _)| *seed)
    {
        let (Violation { what, trace, .. }, done) =
            (run::shrink(&values, *seed, violation), (seed - first) * OPERATIONS + violation.after);
        let trace =
            trace[trace.len().saturating_sub(setting("SIMULATION_TRACE", TRACE_LINES as u64) as usize)..].join("\n");
        panic!("{trace}\n\nSIMULATION_SEED={seed} broke invariant {what}\nafter {done} operations in all");
    }
    let mut tally = Tally::default();
    outcomes.into_iter().flatten().for_each(|part| tally.add(part));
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
