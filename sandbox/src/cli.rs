//! The `cargo sandbox` command.

use std::{ffi::OsString, process::ExitCode, time::Duration};

use anyhow::Result;
use clap::{Parser, Subcommand};
use tokio::{process::Command, runtime, signal::ctrl_c, time::timeout};

use crate::{
    Postgres,
    bench::{self, Group},
    conformance, contract,
    exit::{INTERRUPTED, exit_code},
    host::{self, Kit, Profile, namespaces},
    init,
    inside::{self, Task},
    setup::{GatewayApi, Install, Setup, VERSIONS_VARIABLE, Versions},
    whoami,
};

/// How long a command has to clean up after Ctrl-C.
const GRACE: Duration = Duration::from_secs(15);

/// A local cluster and a simulated Cloudflare. With no command, shows a Tunnel being applied,
/// served and deleted, and then opens a shell inside.
#[derive(Parser)]
#[command(bin_name = "cargo sandbox")]
struct Cli {
    /// A value for the chart, as for `helm install`
    #[arg(long = "set", value_name = "KEY=VALUE", global = true)]
    values: Vec<String>,
    /// Keep history in PostgreSQL, which must be installed, in place of SQLite
    #[arg(long, global = true)]
    postgres: bool,
    /// Of Kubernetes, kubectl and Helm [default: newest]
    #[arg(long, global = true, env = VERSIONS_VARIABLE)]
    versions: Option<Versions>,
    /// Install this commit's chart and operator, in place of the working tree's
    #[arg(long, global = true, value_name = "COMMIT")]
    from_release: Option<String>,
    /// Start with no operator, to install the chart by hand
    #[arg(long, global = true, conflicts_with = "from_release")]
    no_install: bool,
    /// Build the Dockerfile's image with buildah, on stand-in bases, and run the operator and routers from it
    #[arg(long, global = true)]
    image: bool,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Run a command in a fresh sandbox, once the operator is ready, and exit with its status
    Run {
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Measure release builds against their targets, in about 12 minutes for each repeat, and print the table
    Bench {
        /// Run this group alone. May be repeated
        #[arg(long, value_name = "GROUP")]
        only: Vec<Group>,
        /// How often to run each group. The table shows the median run
        #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
        repeats: u8,
    },
    /// Check what the operator assumes of Cloudflare's API against a real account, and print what held
    Contract(contract::Account),
    /// Run the Gateway API's conformance suite, and write its reports to docs/conformance
    Conformance(conformance::Options),
    /// Run one group of benchmarks in this sandbox, and print its rows as JSON
    #[command(hide = true)]
    Measure { group: Group },
    /// Be the main process of a sandbox
    #[command(hide = true)]
    Inside {
        #[arg(long)]
        blueprint: String,
        #[command(subcommand)]
        task: Task,
    },
    /// Be a pod of the image traefik/whoami
    #[command(hide = true)]
    Whoami(whoami::Options),
    /// Be a pod that does nothing
    #[command(hide = true)]
    Idle {
        #[arg(last = true)]
        _ignored: Vec<OsString>,
    },
}

pub fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(Cli { mut values, postgres, versions, from_release, no_install, image, action }: Cli) -> Result<ExitCode> {
    if matches!(action, Some(Action::Inside { .. })) && std::process::id() == 1 {
        return init::run().map(exit_code);
    }
    values.extend(postgres.then(|| Postgres::CHART_VALUE.into()));
    let install =
        if no_install { Install::Nothing } else { from_release.map_or(Install::WorkingTree, Install::Release) };
    let setup = Setup { versions, install, values, gateway_api: GatewayApi::Installed, conformance: false, image };
    let runtime = runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let code = runtime.block_on(async {
        match action {
            None => launch(&setup, vec!["demo".into()]).await,
            Some(Action::Run { command }) => launch_command(&setup, command).await,
            Some(Action::Bench { only, repeats }) => bench::run(&only, repeats, setup).await,
            Some(Action::Contract(account)) => contract::run(account).await,
            Some(Action::Conformance(options)) => conform(&options).await,
            Some(Action::Idle { .. }) => std::future::pending().await,
            Some(Action::Measure { group }) => bench::measure(group).await.map(|()| ExitCode::SUCCESS),
            Some(Action::Inside { blueprint, task }) => inside::main(serde_json::from_str(&blueprint)?, task).await,
            Some(Action::Whoami(options)) => whoami::serve(options).await.map(|()| ExitCode::SUCCESS),
        }
    });
    // Tasks that were dropped one by one would complain of each other's absence.
    std::mem::forget(runtime);
    code
}

async fn conform(options: &conformance::Options) -> Result<ExitCode> {
    std::env::set_current_dir(host::repository()?)?;
    for way in options.ways() {
        let code = launch_command(&options.setup(way), options.command(way)).await?;
        if code != ExitCode::SUCCESS {
            return Ok(code);
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn launch_command(setup: &Setup, command: Vec<OsString>) -> Result<ExitCode> {
    launch(setup, [vec!["run".into(), "--".into()], command].concat()).await
}

async fn launch(setup: &Setup, task: Vec<OsString>) -> Result<ExitCode> {
    let mut command = namespaces::create(&Kit::build(Profile::Debug)?.blueprint(setup)?)?;
    let mut sandbox = Command::from(namespaces::tied_to_this_thread(command.args(task))).spawn()?;
    tokio::select! {
        status = sandbox.wait() => return Ok(exit_code(status?)),
        interrupt = ctrl_c() => interrupt?,
    }
    // The terminal has told the processes inside too.
    match timeout(GRACE, sandbox.wait()).await {
        Ok(status) => Ok(exit_code(status?)),
        Err(_) => Ok(INTERRUPTED.into()),
    }
}
