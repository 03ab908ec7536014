//! The main process of a sandbox. It starts every part and does its task; when it exits, the
//! rest ends with it.

mod boot;

use std::{ffi::OsString, io::IsTerminal, process::ExitCode};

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
};

#[derive(Subcommand)]
pub enum Task {
    Demo,
    Run {
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Print the environment as JSON, and stay until standard input closes
    Hold,
}

pub async fn main(blueprint: Blueprint, task: Task) -> Result<ExitCode> {
    ensure!(std::os::unix::process::parent_id() == 1, "this runs only in a sandbox's own namespaces");
    let layout = boot::furnish(&blueprint)?;
    let (parts, mut failure) = Parts::new(layout.clone());

    let work = async {
        // A test starts its own, so that it can stop it.
        let values = &blueprint.setup.values;
        let wants_postgres = values.iter().any(|value| value == Postgres::CHART_VALUE) && !matches!(task, Task::Hold);
        let _postgres = if wants_postgres { Some(Postgres::for_the_operator().await?) } else { None };
        let environment = tokio::select! {
            started = boot::start(&blueprint, &layout, &parts) => started?,
            _ = ctrl_c() => return Ok(INTERRUPTED.into()),
            _ = input_closed(), if matches!(task, Task::Hold) => return Ok(ExitCode::FAILURE),
        };
        perform(task, &blueprint.kit, &environment).await
    };
    let result = tokio::select! {
        result = work => result,
        Some(error) = failure.recv() => Err(error),
    };
    result.map_err(|error| anyhow!("{error:#}\n{}", layout.log_tails(&[fixed::RELEASE_NAMESPACE])))
}

async fn perform(task: Task, kit: &Kit, environment: &Environment) -> Result<ExitCode> {
    match task {
        Task::Run { command } => run(&command, environment).await,
        Task::Hold => {
            println!("{}", serde_json::to_string(environment)?);
            input_closed().await;
            Ok(ExitCode::SUCCESS)
        }
        Task::Demo => {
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
    }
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

async fn input_closed() {
    io::copy(&mut io::stdin(), &mut io::sink()).await.ok();
}
