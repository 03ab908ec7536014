//! Draws a bar chart with block characters, for `kubectl tunnel metrics`.

use std::io;

use crossterm::style::Color;

use crate::cli::text;

/// Indexed by how many eighths of a line are filled.
const BLOCKS: [&str; 9] = [" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"];
const LABEL_WIDTH: usize = 8;
const WIDEST_BAR: usize = 6;

pub struct Chart {
    /// One for each bar. None leaves a gap.
    pub values: Vec<Option<i64>>,
    /// In lines.
    pub height: usize,
    pub color: Color,
    /// Formats the highest value for the vertical axis.
    pub label: fn(i64) -> String,
    /// The labels under the left and right ends of the horizontal axis.
    pub axis_labels: [String; 2],
}

impl Chart {
    /// How many bars fit in a terminal.
    pub fn max_bars(width: usize) -> usize {
        width.saturating_sub(LABEL_WIDTH + 3).clamp(10, 120)
    }

    pub fn draw(&self, width: usize) -> String {
        let highest = self.values.iter().flatten().copied().max().unwrap_or(0).max(1);
        let bar_width = (Self::max_bars(width) / self.values.len().max(1)).clamp(1, WIDEST_BAR);
        // Rounded up, so that the smallest value still shows.
        let eighths = |value: i64| (value as f64 / highest as f64 * (self.height * 8) as f64).ceil() as usize;

        let mut chart = String::new();
        for line in (0..self.height).rev() {
            let block = |value: &Option<i64>| BLOCKS[value.map_or(0, eighths).saturating_sub(line * 8).min(8)];
            let bars: String = self.values.iter().map(|value| block(value).repeat(bar_width)).collect();
            let is_top_line = line + 1 == self.height;
            let label = if is_top_line { (self.label)(highest) } else { String::new() };
            let tick = if is_top_line { '┤' } else { '│' };
            let bars = text::paint(bars.trim_end(), self.color, &io::stdout());
            chart += &format!("{label:>LABEL_WIDTH$} {tick}{bars}\n");
        }
        let [start, end] = &self.axis_labels;
        let length = (self.values.len() * bar_width).max(start.len() + end.len() + 2);
        chart += &format!("{:>LABEL_WIDTH$} └{}\n", 0, "─".repeat(length));
        chart + &format!("{:LABEL_WIDTH$}  {start}{end:>rest$}\n", "", rest = length - start.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_to_scale_and_the_smallest_shows() {
        let values = vec![Some(1000), Some(750), None, Some(0), Some(1)];
        let axis_labels = ["a".into(), "z".into()];
        let chart =
            Chart { values, height: 2, color: Color::Reset, label: |value| value.to_string(), axis_labels }.draw(21);
        // On a terminal there is colour between the parts.
        for part in ["    1000 ┤", "██▄▄", "████    ▁▁", "       0 └──────────\n          a        z\n"]
        {
            assert!(chart.contains(part), "{part:?} is not in:\n{chart}");
        }
    }
}
