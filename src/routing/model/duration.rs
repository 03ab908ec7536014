//! Durations as Go writes them, in whole units.

/// Parses a duration such as `1m30s` or `500ms`.
pub fn milliseconds(text: &str) -> Option<u64> {
    const UNITS: [(&str, u64); 4] = [("h", 3_600_000), ("ms", 1), ("m", 60_000), ("s", 1000)];
    let mut rest = text;
    let mut sum: u64 = 0;
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|it: char| !it.is_ascii_digit())?);
        let (after, length) = UNITS.into_iter().find_map(|(unit, length)| Some((after.strip_prefix(unit)?, length)))?;
        sum = sum.checked_add(u64::from(number.parse::<u32>().ok()?) * length)?;
        rest = after;
    }
    (!text.is_empty()).then_some(sum)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_the_sum_of_its_parts() {
        assert_eq!(["500ms", "1m30s", "1h1ms", "0s"].map(milliseconds), [500, 90_000, 3_600_001, 0].map(Some));
        assert_eq!(["1d", "", "s", "1m30"].map(milliseconds), [None; 4]);
    }
}
