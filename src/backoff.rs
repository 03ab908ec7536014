//! How long to wait before trying again.

use std::time::Duration;

/// Exponential backoff: `initial_seconds` after the first failure, doubled after each further one, up to `max_seconds`.
pub fn doubling(initial_seconds: u64, max_seconds: u64, failures: u32) -> Duration {
    let factor = 2_u64.saturating_pow(failures.saturating_sub(1));
    Duration::from_secs(initial_seconds.saturating_mul(factor).min(max_seconds))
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
