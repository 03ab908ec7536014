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
    let (mark, color) = match finding {
        Finding::Ok { .. } => ("✓", Color::Green),
        Finding::Warning { .. } => ("!", Color::Yellow),
        Finding::Failed { .. } => ("✗", Color::Red),
        Finding::Skipped => ("-", Color::DarkGrey),
    };
    let detail = match finding {
        Finding::Ok { detail } | Finding::Warning { detail, .. } | Finding::Failed { detail, .. } => detail.as_str(),
        Finding::Skipped => "not checked",
    };
    let mut stdout = io::stdout();
    writeln!(stdout, "{} {:12} {}", text::paint(mark, color, &io::stdout()), printable(check), printable(detail))?;
    if let Finding::Warning { fix, .. } | Finding::Failed { fix, .. } = finding {
        writeln!(stdout, "{:15}{}", "", printable(fix))?;
    }
    Ok(())
}
