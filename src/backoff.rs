//! How long to wait before trying again.

use std::time::Duration;

/// `first` seconds after one failure, and twice as long after each more, up to `most`.
pub fn doubling(first: u64, most: u64, failures: u32) -> Duration {
    Duration::from_secs(first.saturating_mul(2_u64.saturating_pow(failures.saturating_sub(1))).min(most))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_doubles_up_to_its_limit() {
        let waits = [1, 2, 3, 7, 8, u32::MAX].map(|failures| doubling(30, 3600, failures).as_secs());
        assert_eq!(waits, [30, 60, 120, 1920, 3600, 3600]);
    }
}
