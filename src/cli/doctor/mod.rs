//! `doctor`: checks everything that `up` needs.

mod checks;
mod operator;

use anyhow::{Result, ensure};

use super::{cloudflared, cluster::Connection, findings, text::Format};

const INSTALL: &str = "An admin must install the tunnel-operator Helm chart.";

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
    findings::print(&checks, args.output)?;
    let failed = checks.iter().filter(|check| check.finding.is_failure()).count();
    ensure!(failed == 0, "{failed} of {} checks failed", checks.len());
    Ok(())
}
