//! Rewrites the command line before clap parses it. Spellings that people know from other tools, mostly
//! ngrok, are normalized, and commands or flags that the plugin lacks are answered with advice.

use std::ffi::OsString;

use clap::Command;

/// The flags that may come before the command and take a value.
pub const GLOBAL_FLAGS: [&str; 5] = ["-n", "--namespace", "--context", "--kubeconfig", "--class"];

/// Unsupported commands and flag prefixes, and what to do instead.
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

/// Puts commands and flags in the plugin's spelling. The error is the advice for an unsupported command or flag.
pub fn normalize(root: &Command, arguments: impl IntoIterator<Item = OsString>) -> Result<Vec<OsString>, String> {
    let mut normalized = Vec::new();
    let mut command: Option<&Command> = None;
    // The program's name and the value of a global flag are passed on unchanged.
    let mut is_a_value = true;
    let mut arguments = arguments.into_iter();
    while let Some(argument) = arguments.next() {
        let Some(word) = argument.to_str() else {
            is_a_value = false;
            normalized.push(argument);
            continue;
        };
        if is_a_value {
            is_a_value = false;
            normalized.push(argument);
        } else if word == "--" {
            normalized.push(argument);
            normalized.extend(arguments.by_ref());
        } else if word.starts_with(['-', '–', '—']) {
            let flag = normalize_flag(command.unwrap_or(root), word)?;
            is_a_value = GLOBAL_FLAGS.contains(&flag.as_str());
            normalized.push(flag.into());
        } else if command.is_none() {
            let name = word.to_lowercase();
            command = root.find_subcommand(&name);
            match command {
                Some(_) => normalized.push(name.into()),
                None if name == "version" => normalized.push("--version".into()),
                None => {
                    reject_unsupported(&name)?;
                    // The value of an unknown flag, such as --token, is not a target and may be a secret.
                    let follows_flag = normalized.last().is_some_and(|last| last.as_encoded_bytes().starts_with(b"-"));
                    let looks_like_target = name.contains(|c: char| c.is_ascii_digit() || "./:".contains(c));
                    if !follows_flag && looks_like_target {
                        return Err(format!("to give {word} a URL, use `kubectl tunnel up {word}`"));
                    }
                    normalized.push(argument);
                    normalized.extend(arguments.by_ref());
                }
            }
        } else {
            normalized.push(argument);
        }
    }
    Ok(normalized)
}

/// Takes one dash for two, as ngrok 2 did, a dash that an editor has lengthened, and any case.
fn normalize_flag(command: &Command, word: &str) -> Result<String, String> {
    let (name, value) = word.split_at(word.find('=').unwrap_or(word.len()));
    let name = name.trim_start_matches(['-', '–', '—']).to_lowercase().replace('_', "-");
    let mut long_names = command
        .get_arguments()
        .flat_map(|arg| arg.get_long().into_iter().chain(arg.get_all_aliases().into_iter().flatten()));
    match (name.as_str(), value.to_lowercase().as_str()) {
        ("inspect", "=false") => Ok("--no-inspect".into()),
        _ if long_names.any(|long| long == name) => Ok(format!("--{name}{value}")),
        _ => reject_unsupported(&format!("--{name}")).map(|()| word.into()),
    }
}

fn reject_unsupported(word: &str) -> Result<(), String> {
    let fits = |start: &&str| word == *start || (word.starts_with("--") && word.starts_with(start));
    match ADVICE.iter().find(|(starts, _)| starts.iter().any(fits)) {
        Some((_, advice)) => Err(format!("{word} is not needed here; {advice}")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStringExt;

    use super::*;

    #[test]
    fn a_value_that_is_not_utf_8_does_not_hide_the_command() {
        let root = Command::new("tunnel").subcommand(Command::new("up"));
        let path = OsString::from_vec(b"caf\xe9".to_vec());
        let arguments: Vec<OsString> = vec!["tunnel".into(), "--kubeconfig".into(), path, "up".into(), "3000".into()];
        assert_eq!(normalize(&root, arguments.clone()), Ok(arguments));
    }
}
