//! A measured number, and how it is written.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figure {
    /// Only for ranking it among its repeats.
    pub value: f64,
    text: String,
}

impl Figure {
    pub fn new(value: f64, decimals: usize, unit: &str) -> Self {
        Self { value, text: format!("{value:.decimals$}{unit}") }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

pub fn count(count: usize) -> Figure {
    Figure::new(count as f64, 0, "")
}

pub fn memory(mebibytes: f64) -> Figure {
    Figure::new(mebibytes, 1, " MiB")
}

pub fn time(duration: Duration) -> Figure {
    let value = duration.as_secs_f64() * 1e3;
    let written = match value {
        ..0.1 => Figure::new(value * 1e3, 1, " µs"),
        0.1..10.0 => Figure::new(value, 2, " ms"),
        10.0..1000.0 => Figure::new(value, 0, " ms"),
        _ => Figure::new(value / 1e3, 1, " s"),
    };
    Figure { value, ..written }
}
