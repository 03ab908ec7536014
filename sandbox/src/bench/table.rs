//! Results, and how they are shown.

use std::{fmt::Display, time::Duration};

use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub struct Row {
    what: String,
    baseline: String,
    result: String,
    target: String,
    /// None for a figure that has no target.
    holds: Option<bool>,
}

impl Row {
    pub fn new(what: impl Display, result: impl Display) -> Self {
        Self { what: what.to_string(), result: result.to_string(), ..Self::default() }
    }

    pub fn baseline(self, baseline: impl Display) -> Self {
        Self { baseline: baseline.to_string(), ..self }
    }

    pub fn target(self, target: impl Display, holds: bool) -> Self {
        Self { target: target.to_string(), holds: Some(holds), ..self }
    }

    /// `ratio` is of the result to the baseline.
    pub fn ratio_at_most(self, ratio: f64, limit: f64) -> Self {
        self.with_ratio(ratio).target(format!("≤ {limit:.1}×"), ratio <= limit)
    }

    pub fn ratio_at_least(self, ratio: f64, limit: f64) -> Self {
        self.with_ratio(ratio).target(format!("≥ {limit:.1}×"), ratio >= limit)
    }

    /// A time that may be at most `limit` times that of the baseline called `name`.
    pub fn race(what: impl Display, ours: Duration, (name, theirs): (&str, Duration), limit: f64) -> Self {
        let row = Self::new(what, time(ours)).baseline(format!("{name}: {}", time(theirs)));
        row.ratio_at_most(ours.div_duration_f64(theirs), limit)
    }

    fn with_ratio(self, ratio: f64) -> Self {
        Self { result: format!("{} ({ratio:.2}×)", self.result), ..self }
    }

    fn cells(&self) -> [&str; 5] {
        let holds = self.holds.map_or("", |holds| if holds { "yes" } else { "**no**" });
        [&self.what, &self.baseline, &self.result, &self.target, holds]
    }
}

/// Padded, so that it reads as well on a terminal as on a page.
pub fn markdown(rows: &[Row]) -> String {
    let mut lines = vec![["What", "Baseline", "Result", "Target", "Holds"]];
    lines.extend(rows.iter().map(Row::cells));
    let widths: [usize; 5] =
        std::array::from_fn(|column| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0));
    let rule = widths.map(|width| "-".repeat(width));
    lines.insert(1, rule.each_ref().map(String::as_str));

    let show = |line: &[&str; 5]| {
        let cells: String = line.iter().zip(widths).map(|(cell, width)| format!("| {cell:width$} ")).collect();
        cells + "|\n"
    };
    lines.iter().map(show).collect()
}

pub fn time(duration: Duration) -> String {
    match duration.as_secs_f64() * 1e3 {
        millis @ ..0.1 => format!("{:.1} µs", millis * 1e3),
        millis @ ..10.0 => format!("{millis:.2} ms"),
        millis @ ..1000.0 => format!("{millis:.0} ms"),
        millis => format!("{:.1} s", millis / 1e3),
    }
}

pub fn memory(mebibytes: f64) -> String {
    format!("{mebibytes:.1} MiB")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miss_stands_out_and_a_plain_figure_has_no_verdict() {
        let slow = Row::race("Wait", Duration::from_secs(2), ("it", Duration::from_millis(500)), 1.5);
        let expected = "\
| What | Baseline   | Result        | Target | Holds  |
| ---- | ---------- | ------------- | ------ | ------ |
| Wait | it: 500 ms | 2.0 s (4.00×) | ≤ 1.5× | **no** |
| Size |            | 1.0 MiB       |        |        |
";
        assert_eq!(markdown(&[slow, Row::new("Size", memory(1.0))]), expected);
    }
}
