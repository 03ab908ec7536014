//! The statistics of the plugin's proxy: counters, and request durations over a sliding window.
//!
//! Requests are tallied and never kept, so memory does not grow with their rate.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::FinishedRequest;

const WINDOW_SECONDS: u64 = 300;

/// The figures at one moment. A duration is None when its window holds no request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Snapshot {
    /// Connections to the proxy since it started.
    pub ttl: u64,
    /// Connections open now.
    pub opn: u64,
    /// The mean duration of the requests that started in the last minute.
    pub rt1: Option<Duration>,
    /// The mean duration over five minutes.
    pub rt5: Option<Duration>,
    /// Nearest-rank percentiles over five minutes, to 0.1 ms or three significant digits.
    pub p50: Option<Duration>,
    pub p90: Option<Duration>,
    /// Totals since the proxy started.
    pub requests: u64,
    pub errors: u64,
    pub bytes: u64,
}

pub struct Stats {
    epoch: Instant,
    counters: Snapshot,
    /// By the second in which the requests started.
    seconds: BTreeMap<u64, Tally>,
    /// The sum of `seconds`.
    window: Tally,
}

impl Stats {
    pub fn new(epoch: Instant) -> Self {
        Self { epoch, counters: Snapshot::default(), seconds: BTreeMap::new(), window: Tally::default() }
    }

    pub fn opened(&mut self) {
        self.counters.ttl += 1;
        self.counters.opn += 1;
    }

    pub fn closed(&mut self) {
        self.counters.opn -= 1;
    }

    pub fn record(&mut self, request: &FinishedRequest, started: Instant) {
        self.counters.requests += 1;
        self.counters.errors += u64::from(request.error);
        self.counters.bytes += request.response_bytes.unwrap_or(0);
        self.seconds.entry(self.second(started)).or_default().add(request.duration);
        self.window.add(request.duration);
        self.expire(started + request.duration);
    }

    pub fn snapshot(&mut self, now: Instant) -> Snapshot {
        self.expire(now);
        let mut sum = Duration::ZERO;
        let mut count = 0;
        for (_, tally) in self.seconds.range(self.second(now).saturating_sub(59)..) {
            sum += tally.sum;
            count += tally.count;
        }
        Snapshot {
            rt1: mean(sum, count),
            rt5: self.window.mean(),
            p50: self.window.percentile(50),
            p90: self.window.percentile(90),
            ..self.counters
        }
    }

    pub fn latencies(&self, seconds: usize, now: Instant) -> Vec<Option<Duration>> {
        let now = self.second(now);
        (0..seconds as u64).rev().map(|ago| self.seconds.get(&now.checked_sub(ago)?)?.mean()).collect()
    }

    fn second(&self, time: Instant) -> u64 {
        time.duration_since(self.epoch).as_secs()
    }

    fn expire(&mut self, now: Instant) {
        let now = self.second(now);
        while let Some(oldest) = self.seconds.first_entry().filter(|oldest| oldest.key() + WINDOW_SECONDS <= now) {
            self.window.subtract(&oldest.remove());
        }
    }
}

/// The durations of a set of requests.
#[derive(Default)]
struct Tally {
    count: u64,
    sum: Duration,
    /// How many requests took each rounded number of microseconds.
    histogram: BTreeMap<u64, u64>,
}

impl Tally {
    fn add(&mut self, duration: Duration) {
        self.count += 1;
        self.sum += duration;
        *self.histogram.entry(rounded_micros(duration)).or_default() += 1;
    }

    fn subtract(&mut self, part: &Self) {
        self.count -= part.count;
        self.sum -= part.sum;
        self.histogram.retain(|micros, count| {
            *count -= part.histogram.get(micros).unwrap_or(&0);
            *count > 0
        });
    }

    fn mean(&self) -> Option<Duration> {
        mean(self.sum, self.count)
    }

    fn percentile(&self, percent: u64) -> Option<Duration> {
        let rank = (self.count * percent).div_ceil(100);
        let mut counted = 0;
        for (&micros, count) in &self.histogram {
            counted += count;
            if counted >= rank {
                return Some(Duration::from_micros(micros));
            }
        }
        None
    }
}

fn mean(sum: Duration, count: u64) -> Option<Duration> {
    sum.as_nanos().checked_div(count.into()).map(Duration::from_nanos_u128)
}

/// Rounds to 0.1 ms or three significant digits, whichever is coarser, to keep histograms small.
fn rounded_micros(duration: Duration) -> u64 {
    let micros = duration.as_micros() as u64;
    let step = 10_u64.pow(micros.max(10_000).ilog10() - 2);
    (micros + step / 2) / step * step
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn requests_leave_each_window_by_their_start_time() {
        let (epoch, ms) = (Instant::now(), |ms| Some(Duration::from_millis(ms)));
        let at = |seconds| epoch + Duration::from_secs(seconds);
        let mut stats = Stats::new(epoch);
        stats.record(&FinishedRequest::fixture(Duration::from_millis(3000)), at(0));
        stats.record(&FinishedRequest::fixture(Duration::from_millis(100)), at(30));

        let mut means = |second| [stats.snapshot(at(second)).rt1, stats.snapshot(at(second)).rt5];
        assert_eq!(means(59), [ms(1550), ms(1550)]);
        assert_eq!(means(60), [ms(100), ms(1550)]);
        assert_eq!(means(300), [None, ms(100)]);
        assert_eq!(stats.snapshot(at(330)), Snapshot { requests: 2, bytes: 20, ..Snapshot::default() });
    }

    #[test]
    fn memory_does_not_grow_with_the_number_of_requests() {
        let epoch = Instant::now();
        let mut stats = Stats::new(epoch);
        for n in 0..100_000 {
            stats.record(
                &FinishedRequest::fixture(Duration::from_micros(n % 5000)),
                epoch + Duration::from_millis(n * 10),
            );
        }
        assert_eq!((stats.seconds.len(), stats.window.histogram.len()), (300, 51));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

        #[test]
        fn percentiles_are_those_of_the_sorted_list(mut micros in prop::collection::vec(0..90_000_000_u64, 1..200)) {
            let mut tally = Tally::default();
            micros.iter().for_each(|&micros| tally.add(Duration::from_micros(micros)));
            micros.sort_unstable();
            for percent in [50, 90] {
                let exact = micros[(micros.len() * percent).div_ceil(100) - 1];
                let tallied = tally.percentile(percent as u64).unwrap().as_micros() as u64;
                prop_assert!(tallied.abs_diff(exact) <= (exact / 200).max(50), "{tallied} for {exact}");
            }
        }
    }
}
