//! `spec.ttl`: a Tunnel's time limit, such as `1h30m`.

use std::{str::FromStr, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// An age, as it was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 32, "x-kubernetes-validations" = [{
    "rule": "self.matches('^([0-9]{1,6}[dhms])+$') && self.matches('[1-9]')",
    "message": "ttl is a time above zero in whole d, h, m or s, such as 2h or 1h30m",
}]))]
pub struct Ttl(String);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a time above zero in whole d, h, m or s, such as 2h or 1h30m")]
pub struct InvalidTtl(String);

impl Ttl {
    /// A century. Much more would give a date that a status cannot hold.
    const MAX_SECONDS: u64 = 36_525 * 86_400;

    /// Rounds down to whole seconds. None if `age` is less than a second.
    pub fn of(age: Duration) -> Option<Self> {
        let (days, seconds) = (age.as_secs() / 86_400, age.as_secs() % 86_400);
        format!("{days}d{seconds}s").trim_start_matches("0d").parse().ok()
    }

    /// None for text that the schema would have refused.
    pub fn duration(&self) -> Option<Duration> {
        let parts = self.0.split_inclusive(|c: char| !c.is_ascii_digit());
        let total = parts.map(seconds_of_part).sum::<Option<u64>>()?;
        if total == 0 || self.0.len() > 32 {
            return None;
        }
        Some(Duration::from_secs(total.min(Self::MAX_SECONDS)))
    }
}

/// Parses up to six digits and a unit, such as `30m`.
fn seconds_of_part(part: &str) -> Option<u64> {
    let (digits, unit) = part.split_at_checked(part.len() - 1)?;
    let unit_seconds: u64 = match unit {
        "d" => 86_400,
        "h" => 3600,
        "m" => 60,
        "s" => 1,
        _ => return None,
    };
    if digits.len() > 6 {
        return None;
    }
    Some(digits.parse::<u64>().ok()? * unit_seconds)
}

impl FromStr for Ttl {
    type Err = InvalidTtl;

    fn from_str(text: &str) -> Result<Self, InvalidTtl> {
        let ttl = Self(text.split_whitespace().collect::<String>().to_ascii_lowercase());
        if ttl.duration().is_some() { Ok(ttl) } else { Err(InvalidTtl(text.into())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ttl_adds_its_parts() {
        for (text, seconds) in
            [("45s", 45), ("1h30m", 5400), (" 1H 30m", 5400), ("7d", 604_800), ("999999d999999d", 3_155_760_000)]
        {
            assert_eq!(text.parse::<Ttl>().unwrap().duration(), Some(Duration::from_secs(seconds)));
        }
        for bad in ["", "90", "0s", "1.5h", "-1h", "h", "2w", "1234567s", "2é"] {
            assert!(bad.parse::<Ttl>().is_err(), "{bad:?}");
        }
    }
}
