//! Telemetry values that are validated and normalized as they are deserialized, by the rules of rs-tunnel's API.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

/// A whole number from 0 to 2^53 - 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(try_from = "f64")]
pub struct Count(pub i64);

impl Count {
    /// The most that a JavaScript client reads exactly.
    pub const MAX: i64 = (1 << 53) - 1;
}

impl TryFrom<f64> for Count {
    type Error = &'static str;

    fn try_from(number: f64) -> Result<Self, Self::Error> {
        whole(number, 0, Self::MAX).map(Self).ok_or("expected a whole number from 0 to 2^53 - 1")
    }
}

impl From<u64> for Count {
    fn from(number: u64) -> Self {
        Self(number.min(Self::MAX as u64) as i64)
    }
}

/// Milliseconds, not negative. A fraction is rounded.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(try_from = "f64")]
#[cfg_attr(feature = "operator", schema(value_type = f64))]
pub struct Millis(pub i64);

impl TryFrom<f64> for Millis {
    type Error = &'static str;

    fn try_from(number: f64) -> Result<Self, Self::Error> {
        let rounded = whole(number.round(), 0, Count::MAX).filter(|_| number >= 0.0);
        rounded.map(Self).ok_or("expected a number of milliseconds that is not negative")
    }
}

impl From<std::time::Duration> for Millis {
    fn from(time: std::time::Duration) -> Self {
        Self((time.as_secs_f64() * 1000.0).round() as i64)
    }
}

/// Milliseconds since 1970, before the year 10000.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(try_from = "f64")]
pub struct EpochMillis(pub i64);

impl TryFrom<f64> for EpochMillis {
    type Error = &'static str;

    fn try_from(number: f64) -> Result<Self, Self::Error> {
        whole(number, 0, 253_402_300_799_999).map(Self).ok_or("expected whole milliseconds since 1970")
    }
}

impl From<DateTime<Utc>> for EpochMillis {
    fn from(time: DateTime<Utc>) -> Self {
        Self(time.timestamp_millis().max(0))
    }
}

/// From 100 to 599.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(try_from = "f64")]
pub struct StatusCode(pub i64);

impl TryFrom<f64> for StatusCode {
    type Error = &'static str;

    fn try_from(number: f64) -> Result<Self, Self::Error> {
        whole(number, 100, 599).map(Self).ok_or("expected an HTTP status from 100 to 599")
    }
}

/// 1 to 16 characters. It is trimmed and put in upper case.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(try_from = "String")]
pub struct Method(pub String);

impl Method {
    pub const MAX_CHARS: usize = 16;
}

impl TryFrom<String> for Method {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.trim().is_empty() || text.chars().count() > Self::MAX_CHARS {
            return Err("expected 1 to 16 characters");
        }
        Ok(Self(uppercase_within(&text, Self::MAX_CHARS)))
    }
}

/// 1 to 512 characters. It is trimmed, cut at `?` or `#`, and given a leading `/`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(try_from = "String")]
pub struct Path(pub String);

impl Path {
    const MAX_CHARS: usize = 512;

    pub fn tidy(text: &str) -> Self {
        let path = text.trim().split(['?', '#']).next().unwrap_or_default();
        let leading_slash = if path.starts_with('/') { "" } else { "/" };
        Self(leading_slash.chars().chain(path.chars()).take(Self::MAX_CHARS).collect())
    }
}

impl TryFrom<String> for Path {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.is_empty() || text.chars().count() > Self::MAX_CHARS {
            return Err("expected 1 to 512 characters");
        }
        Ok(Self::tidy(&text))
    }
}

/// A Cloudflare data centre, in at most 16 characters. It is trimmed and put in upper case.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(utoipa::ToSchema))]
#[serde(try_from = "String")]
pub struct Region(pub String);

impl Region {
    const MAX_CHARS: usize = 16;

    pub fn tidy(text: &str) -> Self {
        Self(uppercase_within(text, Self::MAX_CHARS))
    }
}

impl TryFrom<String> for Region {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.chars().count() > Self::MAX_CHARS {
            return Err("expected at most 16 characters");
        }
        Ok(Self::tidy(&text))
    }
}

/// JSON has one kind of number, so `5.0` is whole.
fn whole(number: f64, min: i64, max: i64) -> Option<i64> {
    (number.fract() == 0.0 && (min as f64..=max as f64).contains(&number)).then_some(number as i64)
}

/// Trims text and puts it in upper case. That can add characters, so the result is cut to `max_chars`.
fn uppercase_within(text: &str, max_chars: usize) -> String {
    text.trim().to_uppercase().chars().take(max_chars).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_loses_its_query_and_gains_a_slash() {
        for (sent, kept) in [(" /a?token=1 ", "/a"), ("a#b?c", "/a"), ("?a", "/"), (" ", "/"), ("//a", "//a")] {
            assert_eq!(Path::try_from(sent.to_owned()).unwrap().0, kept);
        }
        assert_eq!(Path::try_from("é".repeat(512)).unwrap().0.chars().count(), 512);
    }

    #[test]
    fn numbers_are_refused_just_past_their_bounds() {
        assert_eq!(Count::try_from(Count::MAX as f64), Ok(Count(Count::MAX)));
        assert!([-1.0, 0.5, (Count::MAX + 1) as f64].iter().all(|&bad| Count::try_from(bad).is_err()));
        assert_eq!([0.4, 0.5].map(Millis::try_from), [Ok(Millis(0)), Ok(Millis(1))]);
        assert!(Millis::try_from(-0.1).is_err());
    }
}
