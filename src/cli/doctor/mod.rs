//! `doctor`: checks everything that `up` needs.

mod checks;
mod finding;
mod operator;

use std::io::{self, Write};

use anyhow::{Result, ensure};
use crossterm::style::Color;

use self::finding::{Check, Finding};
use super::{
    cloudflared,
    cluster::Connection,
    text::{self, Format, printable},
};

#[derive(clap::Args)]
pub struct Args {
    /// How to print the findings
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value_t)]
    output: Format,
    #[command(flatten)]
    cloudflared: cloudflared::Location,
}

pub async fn run(args: Args, connection: &Connection) -> Result<()> {
    let checks = checks::all(connection, &args.cloudflared).await;
    match args.output {
        Format::Json => text::print_json(&checks)?,
        Format::Table => checks.iter().try_for_each(print)?,
    }
    let failed = checks.iter().filter(|check| matches!(check.finding, Finding::Failed { .. })).count();
    ensure!(failed == 0, "{failed} of {} checks failed", checks.len());
    Ok(())
}

fn print(Check { check, finding }: &Check) -> io::Result<()> {
    let (mark, color, detail, fix) = match finding {
        Finding::Ok { detail } => ("✓", Color::Green, detail.as_str(), None),
        Finding::Warning { detail, fix } => ("!", Color::Yellow, detail.as_str(), Some(fix)),
        Finding::Failed { detail, fix } => ("✗", Color::Red, detail.as_str(), Some(fix)),
        Finding::Skipped => ("-", Color::DarkGrey, "not checked", None),
    };
    let mut stdout = io::stdout();
    writeln!(stdout, "{} {check:12} {}", text::paint(mark, color, &io::stdout()), printable(detail))?;
    fix.map_or(Ok(()), |fix| writeln!(stdout, "{:15}{}", "", printable(fix)))
}
