//! Shell completions, for `kubectl-tunnel` and for `kubectl tunnel`.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    time::Duration,
};

use anyhow::Result;
use clap::{Arg, Command, CommandFactory, Parser, ValueEnum};
use clap_complete::Shell;
use kube::ResourceExt;
use tokio::time::timeout;

use super::{Cli, account::Account, habits};

/// For the names of tunnels. The shell waits meanwhile.
const LOOKUP_LIMIT: Duration = Duration::from_secs(3);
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
    let script = String::from_utf8_lossy(&script);
    // What clap wrote knows the commands and flags. This adds the names of tunnels.
    let names = "kubectl-tunnel __complete --names --";
    let hook = match shell {
        Shell::Bash => {
            let generated = script.split("complete -F ").nth(1).and_then(|rest| rest.split(' ').next()).unwrap_or(":");
            format!(
                "_kubectl_tunnel_names() {{\n    {generated} \"$@\"\n    local found=($({names} \"${{COMP_WORDS[@]:1:COMP_CWORD}}\" 2>/dev/null))\n    \
                 ((${{#found[@]}} == 0)) || COMPREPLY=(\"${{found[@]}}\")\n}}\n\
                 complete -F _kubectl_tunnel_names -o bashdefault -o default kubectl-tunnel\n"
            )
        }
        Shell::Zsh => format!(
            "_kubectl_tunnel_names() {{\n    compadd -- $({names} \"${{(@)words[2,CURRENT]}}\" 2>/dev/null) || _kubectl-tunnel \"$@\"\n}}\n\
             compdef _kubectl_tunnel_names kubectl-tunnel\n"
        ),
        _ => format!(
            "complete -c kubectl-tunnel -a '({names} (commandline -opc)[2..] \"$(commandline -ct)\" 2>/dev/null)'\n"
        ),
    };
    format!("{script}\n{hook}").into()
}

#[derive(clap::Args)]
pub struct Typed {
    /// Only the names of tunnels, for a shell's own script
    #[arg(long)]
    names: bool,
    /// What follows `kubectl tunnel`. The last word is the one to complete.
    words: Vec<String>,
}

/// Answers in Cobra's protocol: a line for each candidate, then `:4`, which turns file names off.
pub async fn for_kubectl(typed: &Typed) -> Result<()> {
    let (partial, before) = typed.words.split_last().map_or(("", &[][..]), |(last, before)| (last, before));
    let mut root = Cli::command();
    root.build();
    let command = before.iter().find_map(|word| root.find_subcommand(word)).unwrap_or(&root);
    let (option, mut stdout) = (option(command, before.last()), io::stdout());
    let takes_a_tunnel = command.get_positionals().any(|arg| arg.get_value_names().is_some_and(|it| it == ["TUNNEL"]));
    let mut found = Vec::new();
    if takes_a_tunnel && option.is_none() && !partial.starts_with('-') {
        found = timeout(LOOKUP_LIMIT, tunnels(before)).await.ok().and_then(Result::ok).unwrap_or_default();
    }
    if found.is_empty() && !typed.names {
        found = candidates(command, option);
    }
    found.iter().filter(|it| it.starts_with(partial)).try_for_each(|it| writeln!(stdout, "{it}"))?;
    if !typed.names {
        writeln!(stdout, ":4")?;
    }
    Ok(())
}

/// The names and hostnames in the namespace that the words so far choose.
async fn tunnels(before: &[String]) -> Result<Vec<String>> {
    let is_global = |word: &String| habits::GLOBAL.contains(&word.split('=').next().unwrap_or_default());
    let is_a_value = |index: usize| index > 0 && is_global(&before[index - 1]) && !before[index - 1].contains('=');
    let flags = before.iter().enumerate().filter(|&(index, word)| is_global(word) || is_a_value(index));
    let words = ["kubectl-tunnel", "list"].into_iter().chain(flags.map(|(_, word)| word.as_str()));
    let account = Account::open(&Cli::try_parse_from(words)?.connection).await?;
    let mut names = BTreeSet::new();
    for tunnel in account.list(false).await? {
        names.extend(tunnel.state().held_hostnames().filter(|name| !name.is_wildcard()).map(ToString::to_string));
        names.insert(tunnel.name_any());
    }
    Ok(names.into_iter().collect())
}

fn long(arg: &Arg) -> Option<String> {
    arg.get_long().map(|name| format!("--{name}"))
}

/// The option whose value is being typed.
fn option<'a>(command: &'a Command, previous: Option<&String>) -> Option<&'a Arg> {
    command.get_opts().find(|arg| {
        let short = arg.get_short().map(|letter| format!("-{letter}"));
        [long(arg), short].iter().flatten().any(|spelling| Some(spelling) == previous)
    })
}

fn candidates(command: &Command, option: Option<&Arg>) -> Vec<String> {
    let values = |arg: &Arg| arg.get_possible_values().iter().map(|value| value.get_name().into()).collect::<Vec<_>>();
    if let Some(option) = option {
        return values(option);
    }
    let commands = command.get_subcommands().filter(|command| !command.is_hide_set());
    let commands = commands.map(|command| command.get_name().to_owned());
    commands.chain(command.get_positionals().flat_map(values)).chain(command.get_arguments().filter_map(long)).collect()
}
