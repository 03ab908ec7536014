//! Converts values to and from the column types that SQLite and PostgreSQL share: BIGINT and TEXT.

use chrono::{DateTime, Utc};
use serde::{Serialize, de::DeserializeOwned};

pub fn time(micros: i64) -> DateTime<Utc> {
    DateTime::from_timestamp_micros(micros).unwrap_or_default()
}

/// Replaces NUL characters, for which PostgreSQL would fail the whole transaction.
pub fn text(value: &str) -> String {
    value.replace('\0', "\u{fffd}")
}

pub fn to_json(value: &impl Serialize) -> sqlx::Result<String> {
    serde_json::to_string(value).map_err(|error| sqlx::Error::Encode(error.into()))
}

pub fn from_json<T: DeserializeOwned>(json: &str) -> sqlx::Result<T> {
    serde_json::from_str(json).map_err(|error| sqlx::Error::Decode(error.into()))
}
