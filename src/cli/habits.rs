//! What people type out of habit, most of it ngrok's: taken as it is meant, or answered with our way.

use std::ffi::OsString;

use clap::Command;

/// Ours that come before the command and take a value.
pub const GLOBAL: [&str; 5] = ["-n", "--namespace", "--context", "--kubeconfig", "--class"];

/// The start of a command or a flag that we lack, and what to do instead.
const ADVICE: [(&[&str], &str); 10] = [
    (
        &["authtoken", "config", "--authtoken"],
        "there is no token to copy: your kubeconfig signs you in, or `kubectl tunnel login URL` does",
    ),
    (
        &["https"],
        "the URL is always https: use `kubectl tunnel up PORT`, or `up https://localhost:PORT` if your app speaks it",
    ),
    (&["diagnose"], "use `kubectl tunnel doctor`"),
    (
        &["tls"],
        "Cloudflare ends the visitor's TLS: use `kubectl tunnel up https://localhost:PORT`, or `kubectl tunnel tcp PORT`",
    ),
    (&["--oauth", "--oidc"], "for a login, use --allow dev@example.com or --allow @example.com"),
    (&["--region"], "leave it out: Cloudflare chooses the nearest"),
    (&["--log"], "use -o plain or -o json, and --verbose for cloudflared's log"),
    (&["--remote-addr"], "a tcp tunnel has a hostname and no public port: choose the name with --url"),
    (&["--traffic-policy", "--policy"], "use --allow, --basic-auth, --cidr-allow and the flags for headers"),
    (&["--scheme", "--bind-tls"], "leave it out: the URL is always https"),
];

/// Puts commands and flags in our spelling. Err is for one that we lack.
pub fn tidy(root: &Command, arguments: impl IntoIterator<Item = OsString>) -> Result<Vec<OsString>, String> {
    let (mut tidied, mut command, mut is_a_value) = (Vec::new(), None::<&Command>, true);
    let mut arguments = arguments.into_iter();
    while let Some(argument) = arguments.next() {
        let Some(word) = argument.to_str().filter(|_| !std::mem::take(&mut is_a_value)) else {
            tidied.push(argument);
            continue;
        };
        if word == "--" {
            tidied.extend([argument].into_iter().chain(arguments.by_ref()));
        } else if word.starts_with(['-', '–', '—']) {
            let flag = flag(command.unwrap_or(root), word)?;
            is_a_value = GLOBAL.contains(&flag.as_str());
            tidied.push(flag.into());
        } else if command.is_none() {
            let name = word.to_lowercase();
            command = root.find_subcommand(&name);
            match command {
                Some(_) => tidied.push(name.into()),
                None if name == "version" => tidied.push("--version".into()),
                None => {
                    advise(&name)?;
                    // The value of a flag that we lack, such as --token, is no target and may be a secret.
                    let follows_flag = tidied.last().is_some_and(|last| last.as_encoded_bytes().starts_with(b"-"));
                    if !follows_flag && name.contains(|it: char| it.is_ascii_digit() || "./:".contains(it)) {
                        return Err(format!("to give {word} a URL, use `kubectl tunnel up {word}`"));
                    }
                    tidied.extend([argument].into_iter().chain(arguments.by_ref()));
                }
            }
        } else {
            tidied.push(argument);
        }
    }
    Ok(tidied)
}

/// Takes one dash for two, as ngrok 2 did, a dash that an editor has lengthened, and any case.
fn flag(command: &Command, word: &str) -> Result<String, String> {
    let (name, value) = word.split_at(word.find('=').unwrap_or(word.len()));
    let name = name.trim_start_matches(['-', '–', '—']).to_lowercase().replace('_', "-");
    let mut known = command
        .get_arguments()
        .flat_map(|it| it.get_long().into_iter().chain(it.get_all_aliases().into_iter().flatten()));
    match (name.as_str(), value.to_lowercase().as_str()) {
        ("inspect", "=false") => Ok("--no-inspect".into()),
        _ if known.any(|it| it == name) => Ok(format!("--{name}{value}")),
        _ => advise(&format!("--{name}")).map(|()| word.into()),
    }
}

fn advise(word: &str) -> Result<(), String> {
    let fits = |start: &&str| word == *start || (word.starts_with("--") && word.starts_with(start));
    ADVICE
        .iter()
        .find(|(starts, _)| starts.iter().any(fits))
        .map_or(Ok(()), |(_, advice)| Err(format!("{word} is not needed here; {advice}")))
}
