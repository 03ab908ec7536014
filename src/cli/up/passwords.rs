//! The users of basic authentication, from flags, the environment and a file. No error quotes a password.

use std::{env, fs::File, io, path::Path};

use anyhow::{Context, Result, bail, ensure};

use super::args::AppArgs;
use crate::{
    cli::{cloudflared::PASSWORD_VARIABLE, document},
    wire,
};

const MAX_FILE_BYTES: u64 = 64 << 10;
/// How the hashes of htpasswd, openssl and mkpasswd begin. A hash taken for a password would let no one in.
const HASH_PREFIXES: [&str; 12] =
    ["$1$", "$2a$", "$2b$", "$2x$", "$2y$", "$5$", "$6$", "$y$", "$apr1$", "$argon2", "{SHA}", "{SSHA}"];

/// Returns (user, password) pairs.
pub fn users(args: &AppArgs) -> Result<Vec<(String, String)>> {
    let mut users = Vec::new();
    for text in &args.basic_auth {
        let missing = || {
            format!(
                "--basic-auth needs a password: write USER:PASSWORD, set {PASSWORD_VARIABLE}, or use --basic-auth-file"
            )
        };
        users.push(match text.split_once(':') {
            Some((user, password)) => (user.into(), password.into()),
            None => (text.clone(), env::var(PASSWORD_VARIABLE).ok().with_context(missing)?),
        });
    }
    if let Some(path) = &args.basic_auth_file {
        users.extend(read_file(path)?);
    }
    let is_valid = |(user, password): &(String, String)| {
        !user.trim().is_empty() && !password.trim().is_empty() && user.len() + password.len() <= 256
    };
    ensure!(
        users.iter().all(is_valid),
        "basic authentication needs a user and a password, of at most 256 bytes together"
    );
    Ok(users)
}

fn read_file(path: &Path) -> Result<Vec<(String, String)>> {
    let file_advice = || format!("{} must name a user, in at most 64 KiB", path.display());
    let bytes = match File::open(path).and_then(|file| document::read_within(MAX_FILE_BYTES, file)) {
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => bail!("{}", file_advice()),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let text = wire::text(&bytes)?.replace("\r\n", "\n");
    let mut users = Vec::new();
    let lines = (1..).zip(text.split(['\n', '\r']).map(str::trim));
    for (number, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
        let pair = line.split_once(':').map(|(user, password)| (user.trim(), password.trim()));
        let pair = pair.filter(|(_, password)| !HASH_PREFIXES.iter().any(|start| password.starts_with(start)));
        let (user, password) =
            pair.with_context(|| format!("line {number} of {} is not USER:PASSWORD, in plain text", path.display()))?;
        users.push((user.into(), password.into()));
    }
    ensure!(!users.is_empty(), "{}", file_advice());
    Ok(users)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<(String, String)>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read_file(file.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_file_means_the_same_however_it_was_typed_or_saved() {
        let expected = Ok(vec![("dev".into(), "open sesame".into()), ("ops".into(), "b".into())]);
        for text in
            ["dev: open sesame\nops : b", " dev:open sesame \t\n  # ops\nops:b\u{a0}\n", "dev:open sesame\rops:b\r"]
        {
            assert_eq!(read(text), expected, "{text:?}");
        }
        assert!(read("a:b\rdev: $6$salt$abc").unwrap_err().starts_with("line 2 of "));
    }

    #[test]
    fn a_file_has_passwords_in_plain_text_and_no_hashes() {
        assert_eq!(read("# staff\r\n\r\ndev:$a:b\r\n"), Ok(vec![("dev".into(), "$a:b".into())]));
        for hash in ["$2b$05$abc", "$6$salt$abc", "$apr1$salt$abc", "{SHA}abc="] {
            let error = read(&format!("a:b\ndev:{hash}")).unwrap_err();
            assert!(error.starts_with("line 2 of ") && !error.contains(hash), "{error}");
        }
    }
}
