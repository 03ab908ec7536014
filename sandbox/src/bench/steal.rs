//! How much CPU time a virtual machine's host keeps from it. A busy host makes every time longer.

use std::fs;

use anyhow::{Context, Result};

/// The machine's clock ticks so far.
#[derive(Clone, Copy)]
pub struct Ticks {
    stolen: u64,
    all: u64,
}

impl Ticks {
    pub fn now() -> Result<Self> {
        Self::parse(&fs::read_to_string("/proc/stat")?).context("cannot read /proc/stat")
    }

    pub fn percent_stolen_since(self, earlier: Self) -> f64 {
        100.0 * self.stolen.saturating_sub(earlier.stolen) as f64 / self.all.saturating_sub(earlier.all).max(1) as f64
    }

    /// Of the first line's numbers the eighth is the stolen time, and those after it are counted twice.
    fn parse(stat: &str) -> Option<Self> {
        let ticks: Vec<u64> = stat.split_whitespace().skip(1).take(8).map_while(|count| count.parse().ok()).collect();
        Some(Self { stolen: *ticks.get(7)?, all: ticks.iter().sum() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_time_in_between_counts() {
        let [before, after] = ["cpu  9 0 9 9 0 0 0 9 0 0\n", "cpu  49 0 19 34 0 0 0 34 7 0\n"].map(Ticks::parse);
        assert_eq!(after.unwrap().percent_stolen_since(before.unwrap()), 25.0);
    }
}
