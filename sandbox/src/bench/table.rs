//! Results, and the table that sums up their repeats.

use std::{fmt::Display, time::Duration};

use serde::{Deserialize, Serialize};

use super::figure::{Figure, memory, time};

const HEADINGS: [&str; 6] = ["What", "Baseline", "Result", "Range", "Target", "Holds"];

/// One thing, as one run measured it.
#[derive(Default, Serialize, Deserialize)]
pub struct Row {
    what: String,
    baseline: String,
    result: String,
    /// The part of the result that is compared with the target.
    figure: Figure,
    target: String,
    /// None for a figure that has no target.
    holds: Option<bool>,
}

impl Row {
    pub fn new(what: impl Display, figure: Figure) -> Self {
        Self { what: what.to_string(), result: figure.to_string(), figure, ..Self::default() }
    }

    /// Adds to the result.
    pub fn and(self, more: impl Display) -> Self {
        Self { result: format!("{}{more}", self.result), ..self }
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

    /// In MiB.
    pub fn peak(what: impl Display, peak: f64, limit: f64) -> Self {
        Self::new(what, memory(peak)).target(format!("≤ {limit} MiB"), peak <= limit)
    }

    fn with_ratio(self, ratio: f64) -> Self {
        let figure = Figure::new(ratio, 2, "×");
        Self { result: format!("{} ({figure})", self.result), figure, ..self }
    }
}

#[derive(Default)]
pub struct Table(Vec<[String; 6]>);

impl Table {
    /// Takes the runs of one group, which all have the same rows.
    pub fn add(&mut self, runs: &[Vec<Row>]) {
        let repeats = |index: usize| runs.iter().filter_map(|run| run.get(index)).collect();
        self.0.extend((0..).map_while(|index| sum_up(repeats(index))));
    }

    /// Padded, so that it reads as well on a terminal as on a page.
    pub fn markdown(mut self) -> String {
        self.0.insert(0, HEADINGS.map(String::from));
        let width = |column: usize| self.0.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        let widths: [usize; 6] = std::array::from_fn(width);
        self.0.insert(1, widths.map(|width| "-".repeat(width)));

        let show = |line: &[String; 6]| {
            let cells: String = line.iter().zip(widths).map(|(cell, width)| format!("| {cell:width$} ")).collect();
            cells + "|\n"
        };
        self.0.iter().map(show).collect()
    }
}

/// The median run, with its own baseline. The verdict counts every run, so a median hides no miss.
fn sum_up(mut repeats: Vec<&Row>) -> Option<[String; 6]> {
    repeats.sort_by(|a, b| a.figure.value.total_cmp(&b.figure.value));
    let (least, most) = (repeats.first()?.figure.to_string(), repeats.last()?.figure.to_string());
    let range = if least == most { String::new() } else { format!("{least} to {most}") };
    let Row { what, baseline, result, target, holds, .. } = repeats.get((repeats.len() - 1) / 2)?;
    let verdict = match repeats.iter().filter(|row| row.holds == Some(true)).count() {
        _ if holds.is_none() => String::new(),
        0 => "**no**".into(),
        held if held == repeats.len() => "yes".into(),
        held => format!("**{held} of {}**", repeats.len()),
    };
    Some([what.clone(), baseline.clone(), result.clone(), range, target.clone(), verdict])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_its_median_run_and_any_miss_stands_out() {
        let run = |(ours, theirs)| {
            let (ours, theirs) = (Duration::from_millis(ours), Duration::from_millis(theirs));
            let race = |what, limit| Row::race(what, ours, ("it", theirs), limit);
            vec![race("Easy", 4.0), race("Near", 2.0), race("Hard", 0.5), Row::new("Size", memory(1.0))]
        };
        let mut table = Table::default();
        table.add(&[(900, 900), (2000, 500), (300, 200)].map(run));
        let expected = "\
| What | Baseline   | Result         | Range          | Target | Holds      |
| ---- | ---------- | -------------- | -------------- | ------ | ---------- |
| Easy | it: 200 ms | 300 ms (1.50×) | 1.00× to 4.00× | ≤ 4.0× | yes        |
| Near | it: 200 ms | 300 ms (1.50×) | 1.00× to 4.00× | ≤ 2.0× | **2 of 3** |
| Hard | it: 200 ms | 300 ms (1.50×) | 1.00× to 4.00× | ≤ 0.5× | **no**     |
| Size |            | 1.0 MiB        |                |        |            |
";
        assert_eq!(table.markdown(), expected);
    }
}
