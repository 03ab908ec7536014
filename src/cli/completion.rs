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

/// How long listing the tunnels may take. The shell waits meanwhile.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
/// kubectl completes a plugin by running `kubectl_complete-tunnel`. This is that script.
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
    // clap's script completes commands and flags. The hook adds the names of tunnels.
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
pub struct CompleteArgs {
    /// Only the names of tunnels, for a shell's own script
    #[arg(long)]
    names: bool,
    /// What follows `kubectl tunnel`. The last word is the one to complete.
    words: Vec<String>,
}

/// Answers in Cobra's protocol: a line for each candidate, then `:4`, which turns file names off.
pub async fn for_kubectl(args: &CompleteArgs) -> Result<()> {
    let (partial, before) = match args.words.split_last() {
        Some((last, before)) => (last.as_str(), before),
        None => ("", &[][..]),
    };
    let mut root = Cli::command();
    root.build();
    let command = before.iter().find_map(|word| root.find_subcommand(word)).unwrap_or(&root);
    let option = option_being_typed(command, before.last());
    let takes_a_tunnel =
        command.get_positionals().any(|arg| arg.get_value_names().is_some_and(|names| names == ["TUNNEL"]));
    let mut completions = Vec::new();
    if takes_a_tunnel && option.is_none() && !partial.starts_with('-') {
        completions = timeout(LOOKUP_TIMEOUT, tunnel_names(before)).await.ok().and_then(Result::ok).unwrap_or_default();
    }
    if completions.is_empty() && !args.names {
        completions = candidates(command, option);
    }
    let mut stdout = io::stdout();
    for completion in completions.iter().filter(|completion| completion.starts_with(partial)) {
        writeln!(stdout, "{completion}")?;
    }
    if !args.names {
        writeln!(stdout, ":4")?;
    }
    Ok(())
}

/// The names and hostnames in the namespace that the words so far choose.
async fn tunnel_names(before: &[String]) -> Result<Vec<String>> {
    let is_global = |word: &String| habits::GLOBAL_FLAGS.contains(&word.split('=').next().unwrap_or_default());
    let is_a_value = |index: usize| index > 0 && is_global(&before[index - 1]) && !before[index - 1].contains('=');
    let flags = before.iter().enumerate().filter(|&(index, word)| is_global(word) || is_a_value(index));
    let words = ["kubectl-tunnel", "list"].into_iter().chain(flags.map(|(_, word)| word.as_str()));
    let account = Account::open(&Cli::try_parse_from(words)?.connection).await?;
    let mut names = BTreeSet::new();
    for tunnel in account.list(false).await? {
        names.extend(
            tunnel.status_or_empty().held_hostnames().filter(|name| !name.is_wildcard()).map(ToString::to_string),
        );
        names.insert(tunnel.name_any());
    }
    Ok(names.into_iter().collect())
}

fn long(arg: &Arg) -> Option<String> {
    arg.get_long().map(|name| format!("--{name}"))
}

/// The option whose value is being typed.
fn option_being_typed<'a>(command: &'a Command, previous: Option<&String>) -> Option<&'a Arg> {
    command.get_opts().find(|arg| {
        let short = arg.get_short().map(|letter| format!("-{letter}"));
        [long(arg), short].iter().flatten().any(|spelling| Some(spelling) == previous)
    })
}

/// The possible values of `option`, or with no option the command's subcommands, positional values and flags.
fn candidates(command: &Command, option: Option<&Arg>) -> Vec<String> {
    let values = |arg: &Arg| arg.get_possible_values().iter().map(|value| value.get_name().into()).collect::<Vec<_>>();
    if let Some(option) = option {
        return values(option);
    }
    let commands = command.get_subcommands().filter(|command| !command.is_hide_set());
    let commands = commands.map(|command| command.get_name().to_owned());
    commands.chain(command.get_positionals().flat_map(values)).chain(command.get_arguments().filter_map(long)).collect()
}
