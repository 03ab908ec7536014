//! `kubectl tunnel`. It reaches Tunnels through the Kubernetes API, or through the operator after `login`.
//!
//! ```text
//! visitor → Cloudflare → cloudflared → proxy → app
//!                            ↑           ↓
//!               account ←→  up        traffic → screen, inspector
//! ```

mod account;
mod check;
mod cloudflared;
mod cluster;
mod completion;
mod decode;
mod doctor;
mod document;
mod explain;
mod find;
mod findings;
mod forwarding;
mod habits;
mod heartbeat;
mod history;
mod import;
mod inspector;
mod keepalive;
mod kubeconfig;
mod lease;
mod list;
mod login;
mod operator_api;
mod proxy;
mod screen;
mod session;
mod signals;
mod stop;
mod target;
mod terminal;
mod text;
mod traffic;
mod up;

use std::{env, io, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use self::{
    account::{Account, open_cluster},
    cluster::Connection,
};
use crate::resource::Scheme;

const EXAMPLES: &str = "\
Examples:
  kubectl tunnel login URL               if you have no kubeconfig
  kubectl tunnel up 3000                 a random URL for localhost:3000
  kubectl tunnel up 3000 --url my-app    the same URL every time
  kubectl tunnel up                      all the apps in tunnels.yaml
  kubectl tunnel up 3000 -- npm test     a URL for as long as a command runs
  kubectl tunnel up --service web:80     a Service in the cluster
  kubectl tunnel doctor                  find out why it does not work";

/// Give a port on this machine, or a Service in the cluster, a public URL
#[derive(Parser)]
#[command(name = "kubectl-tunnel", bin_name = "kubectl tunnel", version, after_help = EXAMPLES, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Subcommand)]
enum Command {
    /// Log in through your browser, in place of a kubeconfig
    Login(login::Args),
    /// End your login, and the tunnels that it opened
    Logout,
    /// Open a tunnel, and keep it until Ctrl-C
    #[command(alias = "start")]
    Up(Box<up::Args>),
    /// The same as `up`, for one HTTP target
    #[command(mut_args = up::describe_for_http)]
    Http(Box<up::Args>),
    /// Open a tunnel to a TCP port, and print the command that visitors run
    #[command(mut_args = up::describe_for_stream)]
    Tcp(Box<up::Args>),
    /// The same for SSH, on port 22 unless one is given
    #[command(mut_args = up::describe_for_stream)]
    Ssh(Box<up::Args>),
    /// List tunnels
    #[command(visible_alias = "ls")]
    List(list::Args),
    /// Stop tunnels, wherever they were started
    Stop(stop::Args),
    /// Print the requests that a tunnel has served
    Logs(history::logs::Args),
    /// Chart a tunnel's traffic over time
    Metrics(history::metrics::Args),
    /// Watch the traffic of your live tunnels
    Top(history::top::Args),
    /// Hold the lease of an existing tunnel, from a CI job for example
    Keepalive(keepalive::Args),
    /// Print Tunnels that do what a cloudflared config.yml does, and say what they cannot
    Import(import::Args),
    /// Say what the operator would make of some Ingresses and routes, before they move
    Check(check::Args),
    /// Follow a URL to its backend, and name the first thing that is wrong
    Explain(explain::Args),
    /// Check everything that a tunnel needs, and say how to fix what is missing
    Doctor(doctor::Args),
    /// Print a shell completion script
    Completion(completion::Args),
    #[command(name = "__complete", hide = true, disable_help_flag = true)]
    Complete(completion::CompleteArgs),
}

impl Cli {
    async fn run(self) -> Result<()> {
        let Self { command, connection } = self;
        match command {
            Command::Login(args) => login::login(args).await,
            Command::Logout => login::logout().await,
            Command::Up(args) => up(*args, None, &connection).await,
            Command::Http(args) => up(*args, Some(Scheme::Http), &connection).await,
            Command::Tcp(args) => up(*args, Some(Scheme::Tcp), &connection).await,
            Command::Ssh(args) => up(*args, Some(Scheme::Ssh), &connection).await,
            Command::List(args) => list::run(args, &Account::open(&connection).await?).await,
            Command::Stop(args) => stop::run(args, &Account::open(&connection).await?).await,
            Command::Logs(args) => history::logs::run(args, &Account::open(&connection).await?).await,
            Command::Metrics(args) => history::metrics::run(args, &Account::open(&connection).await?).await,
            Command::Top(args) => history::top::run(args, &Account::open(&connection).await?).await,
            Command::Keepalive(args) => keepalive::run(args, &Account::open(&connection).await?).await,
            Command::Import(args) => import::run(&args, &connection),
            Command::Check(args) => check::run(args, &connection).await,
            Command::Explain(args) => explain::run(args, open_cluster(&connection, "explain").await?).await,
            Command::Doctor(args) => doctor::run(args, &connection).await,
            Command::Completion(args) => completion::run(args),
            Command::Complete(args) => completion::for_kubectl(&args).await,
        }
    }
}

/// Bad arguments that clap cannot detect. The plugin exits with 2, as clap does.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

async fn up(args: up::Args, protocol: Option<Scheme>, connection: &Connection) -> Result<()> {
    let options = up::Options::new(&args, protocol).map_err(|error| UsageError(format!("{error:#}")))?;
    up::run(args, options, connection).await
}

/// Runs the plugin with this process's arguments.
pub fn main() -> ExitCode {
    let mut root = Cli::command();
    root.build();
    let run = async { Cli::parse_from(habits::normalize(&root, env::args_os()).map_err(UsageError)?).run().await };
    match block_on(run) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, `head` for example, has closed the pipe because it needs no more.
        Err(error) if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) => ExitCode::SUCCESS,
        Err(error) => {
            text::print_error(&error);
            match error.downcast_ref::<up::CommandFailed>() {
                Some(failure) => ExitCode::from(failure.exit_code()),
                None if error.is::<UsageError>() => ExitCode::from(2),
                None => ExitCode::FAILURE,
            }
        }
    }
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    // One thread, so that the two halves of a proxied request never wake each other across cores.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A write to a pipe that no one reads must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn the_reference_lists_the_commands_and_flags_that_there_are() {
        let mut root = Cli::command();
        root.build();
        let commands = || root.get_subcommands().filter(|command| !command.is_hide_set());
        let arguments = commands().chain([&root]).flat_map(clap::Command::get_arguments);
        let names =
            arguments.flat_map(|arg| arg.get_long().into_iter().chain(arg.get_all_aliases().unwrap_or_default()));
        let flags: BTreeSet<&str> = names.collect();

        let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/cli.md")).unwrap();
        let first_cells = page.lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
        let words: BTreeSet<&str> = first_cells.flat_map(|cell| cell.split(['`', ' '])).collect();
        assert_eq!(BTreeSet::from_iter(words.iter().filter_map(|word| word.strip_prefix("--"))), flags);
        commands().for_each(|command| assert!(words.contains(command.get_name()), "{command}"));
    }
}
