//! Taking measurements, and summing them up.

use std::{
    cmp::Ordering,
    time::{Duration, Instant},
};

use anyhow::Result;

/// Measurements of one thing.
#[derive(Default)]
pub struct Samples<T>(Vec<T>);

impl<T: Copy + Default + PartialOrd> Samples<T> {
    pub fn median(&self) -> T {
        self.percentile(50)
    }

    /// By nearest rank.
    pub fn percentile(&self, percent: usize) -> T {
        let mut sorted = self.0.clone();
        sorted.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
        sorted.get((sorted.len() * percent).div_ceil(100).saturating_sub(1)).copied().unwrap_or_default()
    }
}

impl<T> Samples<T> {
    /// Takes `count`, one after another.
    pub async fn take(count: usize, mut measure: impl AsyncFnMut(usize) -> Result<T>) -> Result<Self> {
        let mut samples = Vec::with_capacity(count);
        for round in 0..count {
            samples.push(measure(round).await?);
        }
        Ok(Self(samples))
    }

    /// The median of one part of each.
    pub fn median_of<U: Copy + Default + PartialOrd>(&self, part: impl Fn(&T) -> U) -> U {
        self.0.iter().map(part).collect::<Samples<U>>().median()
    }
}

impl<T> FromIterator<T> for Samples<T> {
    fn from_iter<I: IntoIterator<Item = T>>(samples: I) -> Self {
        Self(samples.into_iter().collect())
    }
}

pub async fn timed<T>(work: impl Future<Output = Result<T>>) -> Result<(Duration, T)> {
    let began = Instant::now();
    work.await.map(|outcome| (began.elapsed(), outcome))
}

/// The median time of each of two rivals. They take turns, so whatever else the machine does slows both.
pub async fn race<A, B>(
    rounds: usize,
    one: impl AsyncFn(usize) -> Result<A>,
    other: impl AsyncFn(usize) -> Result<B>,
) -> Result<(Duration, Duration)> {
    let times =
        Samples::take(rounds, async |round| Ok((timed(one(round)).await?.0, timed(other(round)).await?.0))).await?;
    Ok((times.median_of(|times| times.0), times.median_of(|times| times.1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let samples: Samples<u32> = (1..=200).rev().collect();
        assert_eq!([50, 99, 100].map(|percent| samples.percentile(percent)), [100, 198, 200]);
        assert_eq!(Samples::from_iter([3, 1, 2]).median(), 2);
    }
}
