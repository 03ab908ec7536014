//! The users of basic authentication, from flags, the environment and a file. No error quotes one.

use std::{env, fs::File, io, path::Path};

use anyhow::{Context, Result, bail, ensure};

use super::args::AppArgs;
use crate::{
    cli::{cloudflared::PASSWORD_VARIABLE, document},
    wire,
};

const MAX_FILE_BYTES: u64 = 64 << 10;

/// Each user and password.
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
        users.extend(in_file(path)?);
    }
    let is_sound = |(user, password): &(String, String)| {
        !user.is_empty() && !password.is_empty() && user.len() + password.len() <= 256
    };
    ensure!(
        users.iter().all(is_sound),
        "basic authentication needs a user and a password, of at most 256 bytes together"
    );
    Ok(users)
}

fn in_file(path: &Path) -> Result<Vec<(String, String)>> {
    let form = || format!("{} must name a user, in at most 64 KiB", path.display());
    let bytes = match File::open(path).and_then(|file| document::read_within(MAX_FILE_BYTES, file)) {
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => bail!("{}", form()),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let (text, mut users) = (wire::text(&bytes)?, Vec::new());
    for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty() && !line.starts_with('#'))
    {
        let is_hashed = |(_, it): &(&str, &str)| ["$apr1$", "$2y$", "{SHA}"].iter().any(|start| it.starts_with(start));
        let pair = line.split_once(':').filter(|pair| !is_hashed(pair));
        let (user, password) =
            pair.with_context(|| format!("line {number} of {} is not USER:PASSWORD, in plain text", path.display()))?;
        users.push((user.into(), password.into()));
    }
    ensure!(!users.is_empty(), "{}", form());
    Ok(users)
}
