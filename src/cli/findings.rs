//! Prints the checks of `doctor` and `explain`.

use std::io::{self, Write};

use crossterm::style::Color;

use super::text::{self, Format, printable};
use crate::wire::{Check, Finding};

pub fn print(checks: &[Check], format: Format) -> io::Result<()> {
    match format {
        Format::Json => text::print_json(&checks),
        Format::Table => checks.iter().try_for_each(print_one),
    }
}

fn print_one(Check { check, finding }: &Check) -> io::Result<()> {
    let (mark, color, detail, fix) = match finding {
        Finding::Ok { detail } => ("✓", Color::Green, detail.as_str(), None),
        Finding::Warning { detail, fix } => ("!", Color::Yellow, detail.as_str(), Some(fix)),
        Finding::Failed { detail, fix } => ("✗", Color::Red, detail.as_str(), Some(fix)),
        Finding::Skipped => ("-", Color::DarkGrey, "not checked", None),
    };
    let mut stdout = io::stdout();
    writeln!(stdout, "{} {:12} {}", text::paint(mark, color, &io::stdout()), printable(check), printable(detail))?;
    fix.map_or(Ok(()), |fix| writeln!(stdout, "{:15}{}", "", printable(fix)))
}
