//! `cargo sandbox bench`. `docs/performance.md` has the method and the figures.
//!
//! Each run of a [`Group`] gets a fresh sandbox, in which a process of its own makes the load, takes the
//! measurements and hands its rows back as JSON.

mod duel;
mod figure;
mod groups;
mod rig;
mod samples;
mod steal;
mod table;

use std::{
    io::{self, Write},
    process::{ExitCode, Stdio},
    time::Instant,
};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use tokio::process::Command;

pub use self::groups::Group;
use self::{
    rig::Rig,
    steal::Ticks,
    table::{Row, Table},
};
use crate::{
    host::{Kit, Profile, namespaces},
    setup::Setup,
};

/// Cloudflare's cap for an account, which here is one owner's quota too.
const QUOTA: &str = "maxActiveTunnels=1000";

/// Prints the table. A missed target is a result; only a group that cannot be measured is a failure.
pub async fn run(only: &[Group], repeats: u8, mut setup: Setup) -> Result<ExitCode> {
    let groups = if only.is_empty() { Group::value_variants() } else { only };
    groups.iter().try_for_each(|group| group.check_tools())?;
    let kit = Kit::build(Profile::Release)?;
    setup.values.insert(0, QUOTA.into());

    let (mut table, mut code) = (Table::default(), ExitCode::SUCCESS);
    for &group in groups {
        let mut runs = Vec::new();
        for run in 1..=repeats {
            let (began, ticks) = (Instant::now(), Ticks::now()?);
            eprintln!("\n== {group}, run {run} of {repeats}");
            match in_fresh_sandbox(&kit, &group.setup(setup.clone()), group).await {
                Ok(rows) => runs.push(rows),
                Err(error) => {
                    eprintln!("error: {error:#}");
                    code = ExitCode::FAILURE;
                }
            }
            let stolen = Ticks::now()?.percent_stolen_since(ticks);
            eprintln!(
                "That took {} s, with {stolen:.0}% of the CPU time stolen by the host",
                began.elapsed().as_secs()
            );
        }
        table.add(&runs);
    }
    write!(io::stdout(), "{}", table.markdown())?;
    Ok(code)
}

async fn in_fresh_sandbox(kit: &Kit, setup: &Setup, group: Group) -> Result<Vec<Row>> {
    let mut command = namespaces::create(&kit.blueprint(setup)?)?;
    command.args(["run", "--", "sandbox", "measure", &group.to_string()]);
    let sandbox = Command::from(namespaces::tied_to_this_thread(&command)).stdout(Stdio::piped()).spawn()?;
    let output = sandbox.wait_with_output().await?;
    ensure!(output.status.success(), "the group {group} could not be measured");
    Ok(serde_json::from_slice(&output.stdout)?)
}

/// The part that runs inside.
pub async fn measure(group: Group) -> Result<()> {
    ensure!(std::env::var_os("SANDBOX_CONTROL_URL").is_some(), "this runs only in a sandbox");
    let rows = group.measure(&Rig::new().await?).await?;
    Ok(serde_json::to_writer(io::stdout(), &rows)?)
}
