//! The main process of a sandbox. It starts every part and does its task; when it exits, the
//! rest ends with it.

mod base;
mod boot;

use std::{ffi::OsString, io::IsTerminal, process::ExitCode, time::Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Subcommand;
use tokio::{io, process::Command, signal::ctrl_c};

use crate::{
    Postgres,
    cluster::parts::Parts,
    demo,
    environment::Environment,
    exit::{INTERRUPTED, exit_code},
    fixed,
    host::{Blueprint, Kit},
    layout::Layout,
};

#[derive(Subcommand)]
pub enum Task {
    Demo,
    Run {
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Start only the base, and clean it for each line of standard input
    Base,
    /// On a base that is running, start the rest. Print the environment as JSON, and stay until standard input closes
    Hold,
}

pub async fn main(blueprint: Blueprint, task: Task) -> Result<ExitCode> {
    ensure!(std::os::unix::process::parent_id() == 1, "this runs only in a sandbox's own namespaces");
    let layout = Layout::new(blueprint.kit.mount_point.clone());
    let (parts, mut failure) = Parts::new(layout.clone());
    let result = tokio::select! {
        result = perform(task, &blueprint, &layout, &parts) => result,
        Some(error) = failure.recv() => Err(error),
    };
    result.map_err(|error| anyhow!("{error:#}\n{}", layout.log_tails(&[fixed::RELEASE_NAMESPACE])))
}

async fn perform(task: Task, blueprint: &Blueprint, layout: &Layout, parts: &Parts) -> Result<ExitCode> {
    let command = match task {
        Task::Base => {
            base::start(blueprint, layout, parts).await?;
            base::hold(layout).await?;
            return Ok(ExitCode::SUCCESS);
        }
        Task::Hold => {
            let environment = boot::start(blueprint, layout, parts).await?;
            println!("{}", serde_json::to_string(&environment)?);
            io::copy(&mut io::stdin(), &mut io::sink()).await?;
            return Ok(ExitCode::SUCCESS);
        }
        Task::Run { command } => Some(command),
        Task::Demo => None,
    };
    let (environment, _postgres) = tokio::select! {
        started = start_all(blueprint, layout, parts) => started?,
        _ = ctrl_c() => return Ok(INTERRUPTED.into()),
    };
    match command {
        Some(command) => run(&command, &environment).await,
        None => show_demo(&blueprint.kit, &environment).await,
    }
}

/// With PostgreSQL, if the chart's values ask for it. A test starts its own, so that it can stop it.
async fn start_all(blueprint: &Blueprint, layout: &Layout, parts: &Parts) -> Result<(Environment, Option<Postgres>)> {
    let began = Instant::now();
    base::start(blueprint, layout, parts).await?;
    let wants_postgres = blueprint.setup.values.iter().any(|value| value == Postgres::CHART_VALUE);
    let postgres = if wants_postgres { Some(Postgres::for_the_operator().await?) } else { None };
    let environment = boot::start(blueprint, layout, parts).await?;
    eprintln!("The sandbox is ready, after {:.1} s", began.elapsed().as_secs_f32());
    Ok((environment, postgres))
}

async fn show_demo(kit: &Kit, environment: &Environment) -> Result<ExitCode> {
    tokio::select! {
        shown = demo::show(&kit.repository, environment) => shown?,
        _ = ctrl_c() => return Ok(INTERRUPTED.into()),
    }
    if std::io::stdin().is_terminal() && std::io::stdout().is_terminal() {
        eprintln!("This shell is inside the sandbox. Leaving it removes everything.");
        run(&[std::env::var_os("SHELL").unwrap_or_else(|| "sh".into())], environment).await?;
    }
    Ok(ExitCode::SUCCESS)
}

async fn run(command: &[OsString], environment: &Environment) -> Result<ExitCode> {
    let (program, args) = command.split_first().context("no command")?;
    match Command::new(program).args(args).envs(environment).status().await {
        Ok(status) => Ok(exit_code(status)),
        Err(error) => {
            eprintln!("error: cannot run {}: {error}", program.display());
            Ok(ExitCode::from(127))
        }
    }
}
