//! Durations as Go writes them.

use std::time::Duration;

/// Parses a duration such as `1m30s` or `500ms`. None if the text is empty, negative or not a duration.
pub fn milliseconds(text: &str) -> Option<u64> {
    let parsed: kube::core::Duration = text.parse().ok()?;
    if text.is_empty() || parsed.is_negative() {
        return None;
    }
    // The parser works in floating point, so the result is rounded. Zero means no limit, so only zero gives zero.
    let duration = Duration::from(parsed);
    let rounded = (duration.as_nanos() + 500_000) / 1_000_000;
    u64::try_from(rounded.max(u128::from(!duration.is_zero()))).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_the_sum_of_its_parts() {
        assert_eq!(["500ms", "1m30s", "1h1ms", "0s"].map(milliseconds), [500, 90_000, 3_600_001, 0].map(Some));
        assert_eq!(["1.5s", "1001ms", "1us"].map(milliseconds), [1500, 1001, 1].map(Some));
        assert_eq!(["1d", "", "s", "1m30", "-1s"].map(milliseconds), [None; 5]);
    }
}
