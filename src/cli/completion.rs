//! Shell completions, for `kubectl-tunnel` and for `kubectl tunnel`.

use std::io::{self, Write};

use anyhow::Result;
use clap::{Arg, Command, CommandFactory, ValueEnum};
use clap_complete::Shell;

use super::Cli;

/// kubectl completes a plugin by running `kubectl_complete-tunnel`, which is this.
const KUBECTL_HELPER: &str = "#!/bin/sh\nexec kubectl-tunnel __complete -- \"$@\"\n";

#[derive(clap::Args)]
pub struct Args {
    /// A shell, to complete `kubectl-tunnel`; or kubectl, for a script that completes `kubectl tunnel`
    /// once it is on PATH as kubectl_complete-tunnel
    target: Target,
}

#[derive(Clone, Copy, ValueEnum)]
enum Target {
    Bash,
    Zsh,
    Fish,
    Kubectl,
}

pub fn run(args: Args) -> Result<()> {
    let script = match args.target {
        Target::Bash => script(Shell::Bash),
        Target::Zsh => script(Shell::Zsh),
        Target::Fish => script(Shell::Fish),
        Target::Kubectl => KUBECTL_HELPER.into(),
    };
    Ok(io::stdout().write_all(&script)?)
}

fn script(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "kubectl-tunnel", &mut script);
    script
}

#[derive(clap::Args)]
pub struct Typed {
    /// What follows `kubectl tunnel`. The last word is the one to complete.
    words: Vec<String>,
}

/// Answers in Cobra's protocol: a line for each candidate, then `:4`, which turns file names off.
pub fn for_kubectl(typed: &Typed) -> Result<()> {
    let (partial, before) = typed.words.split_last().map_or(("", &[][..]), |(last, before)| (last, before));
    let mut root = Cli::command();
    root.build();
    let command = before.iter().find_map(|word| root.find_subcommand(word)).unwrap_or(&root);
    let mut stdout = io::stdout();
    for candidate in candidates(command, before.last()).iter().filter(|candidate| candidate.starts_with(partial)) {
        writeln!(stdout, "{candidate}")?;
    }
    Ok(writeln!(stdout, ":4")?)
}

fn candidates(command: &Command, previous: Option<&String>) -> Vec<String> {
    let values = |arg: &Arg| arg.get_possible_values().iter().map(|value| value.get_name().into()).collect::<Vec<_>>();
    let long = |arg: &Arg| arg.get_long().map(|name| format!("--{name}"));
    let is_previous = |arg: &&Arg| {
        let short = arg.get_short().map(|letter| format!("-{letter}"));
        [long(arg), short].iter().flatten().any(|spelling| Some(spelling) == previous)
    };
    if let Some(option) = command.get_opts().find(is_previous) {
        return values(option);
    }
    let commands = command.get_subcommands().filter(|command| !command.is_hide_set());
    let commands = commands.map(|command| command.get_name().to_owned());
    commands.chain(command.get_positionals().flat_map(values)).chain(command.get_arguments().filter_map(long)).collect()
}
