//! How long to wait before trying again.

use std::time::Duration;

/// After a passing fault: from a second up to a minute, spread so that Tunnels do not retry in step.
pub fn after_fault(failures: u32) -> Duration {
    doubling(1, 60, failures).mul_f64(rand::random_range(0.75..=1.0))
}

/// After a failed cleanup.
pub fn after_cleanup(attempts: u32) -> Duration {
    doubling(30, 3600, attempts)
}

fn doubling(first: u64, most: u64, count: u32) -> Duration {
    Duration::from_secs(first.saturating_mul(2_u64.saturating_pow(count.saturating_sub(1))).min(most))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cleanup_doubles_from_thirty_seconds_to_an_hour() {
        let waits = [1, 2, 3, 7, 8, u32::MAX].map(|attempts| after_cleanup(attempts).as_secs());
        assert_eq!(waits, [30, 60, 120, 1920, 3600, 3600]);
    }
}
