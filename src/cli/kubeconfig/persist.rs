//! Reads and writes an auth-provider's settings in the kubeconfig, which other programs share.

use std::{
    collections::BTreeMap,
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{MetadataExt, fchown},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tempfile::{NamedTempFile, TempPath};
use tokio::time::{Instant, sleep};

use super::{file, load::name_of};
use crate::{cli::document, wire};

/// As long as another process's refresh can take.
const TURN_PATIENCE: Duration = Duration::from_secs(45);
/// kubectl holds its lock only while it writes.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(50);
/// How many places are tried for an edit before the file is written afresh.
const MAX_PLACES: usize = 16;

pub type Settings = BTreeMap<String, String>;

/// One user's entry in one file.
pub struct Entry {
    path: PathBuf,
    user: String,
}

impl Entry {
    pub fn new(path: &Path, user: &str) -> Self {
        Self { path: path.into(), user: user.into() }
    }

    /// Keeps other runs of the plugin waiting until it is dropped. The folder is what is locked,
    /// since the file gets replaced.
    pub async fn take_turn(&self) -> Option<File> {
        let folder = File::open(self.path.canonicalize().ok()?.parent()?).ok()?;
        let deadline = Instant::now() + TURN_PATIENCE;
        while matches!(folder.try_lock(), Err(TryLockError::WouldBlock)) && Instant::now() < deadline {
            sleep(RETRY).await;
        }
        Some(folder)
    }

    pub fn read(&self) -> Option<Settings> {
        let mut root = document::parse(&self.text().ok()?).ok()?;
        document::decode(settings(&mut root, &self.user)?).ok()
    }

    pub async fn write(&self, changes: &Settings) -> Result<()> {
        let write = async {
            let _lock = self.lock().await?;
            replace(&self.path, &edit(&self.text()?, &self.user, changes)?).map_err(anyhow::Error::from)
        };
        write.await.with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn text(&self) -> Result<String> {
        ensure!(self.path.is_file(), "it is not a regular file");
        wire::text(&file::read(&self.path)?)
    }

    /// kubectl's own lock: a file that exists for as long as the write takes.
    async fn lock(&self) -> Result<TempPath> {
        let (path, deadline) = (self.path.with_added_extension("lock"), Instant::now() + LOCK_PATIENCE);
        loop {
            match File::create_new(&path) {
                Ok(_) => return Ok(TempPath::try_from_path(path)?),
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
                Err(_) if Instant::now() >= deadline => bail!("{} is in the way", path.display()),
                Err(_) => sleep(RETRY).await,
            }
        }
    }
}

fn settings<'a>(root: &'a mut Value, user: &str) -> Option<&'a mut Value> {
    let entry = root.get_mut("users")?.as_array_mut()?.iter_mut().find(|entry| name_of(entry) == user)?;
    entry.pointer_mut("/user/auth-provider/config").filter(|settings| settings.is_object())
}

/// Changes the values where they stand, so that comments and layout stay. An edit counts only if
/// the text then parses to exactly what is wanted; otherwise all is written afresh, as kubectl does.
fn edit(text: &str, user: &str, changes: &Settings) -> Result<String> {
    let (mut wanted, is_json) = (document::parse(text)?, serde_json::from_str::<Value>(text).is_ok());
    let mut edited = Some(text.to_owned());
    for (key, new) in changes {
        let settings = settings(&mut wanted, user).context("the user is no longer in it")?;
        let old = std::mem::replace(&mut settings[key], new.as_str().into());
        let is_right = |text: &String| document::parse(text).is_ok_and(|parsed| parsed == wanted);
        edited = edited.and_then(|text| match old.as_str().filter(|old| !old.is_empty()) {
            Some(old) => substitutions(&text, old, new).take(MAX_PLACES).find(is_right),
            None => insertions(&text, key, new).take(MAX_PLACES).find(is_right).filter(|_| !is_json),
        });
    }
    let text = match edited {
        Some(text) => text,
        None if is_json => serde_json::to_string_pretty(&wanted)? + "\n",
        None => serde_saphyr::to_string(&wanted)?,
    };
    ensure!(document::parse(&text)? == wanted, "it would not stay the same in all else");
    Ok(text)
}

fn substitutions(text: &str, old: &str, new: &str) -> impl Iterator<Item = String> {
    text.match_indices(old).map(move |(at, _)| [&text[..at], new, &text[at + old.len()..]].concat())
}

/// A new line above one that every provider's settings have.
fn insertions(text: &str, key: &str, new: &str) -> impl Iterator<Item = String> {
    let line_end = if text.contains("\r\n") { "\r\n" } else { "\n" };
    text.match_indices("idp-issuer-url:").map(move |(at, _)| {
        let (before, after) = text.split_at(at);
        let indent = before.rsplit('\n').next().unwrap_or_default();
        format!("{before}{key}: {}{line_end}{indent}{after}", Value::from(new))
    })
}

/// A reader sees all of the old file or all of the new. A link, the mode and the owner stay.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = path.canonicalize()?;
    // A file that is read-only is not replaced either.
    let before = File::options().write(true).open(&path)?.metadata()?;
    let mut fresh = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    fresh.write_all(text.as_bytes())?;
    fresh.as_file().set_permissions(before.permissions())?;
    fresh.as_file().sync_all()?;
    let keeps_its_owner = fchown(fresh.as_file(), Some(before.uid()), Some(before.gid())).is_ok();
    if keeps_its_owner && before.nlink() == 1 && fresh.persist(&path).is_ok() {
        return Ok(());
    }
    // A file that is mounted into a container, for one, can only be written in place.
    fs::write(&path, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn user(name: &str, tokens: &str) -> String {
        format!(
            "- name: {name} # a note\n  user:\n    auth-provider:\n      config:\n        {tokens}idp-issuer-url: x\n"
        )
    }

    fn renewed(text: &str) -> String {
        edit(text, "me", &[("id-token".into(), "new".into())].into()).unwrap()
    }

    #[test]
    fn only_this_users_token_changes_though_another_has_the_same() {
        let file = |token| format!("users:\n{}{}", user("other", "id-token: old\n        "), user("me", token));
        assert_eq!(renewed(&file("id-token: 'old'\n        ")), file("id-token: 'new'\n        "));
        assert_eq!(renewed(&file("")), file("id-token: \"new\"\n        "));
    }

    #[test]
    fn settings_that_are_shared_by_an_anchor_are_written_afresh() {
        let text = "users:\n- {name: other, user: &both {auth-provider: {config: {id-token: old}}}}\n\
                    - {name: me, user: *both}";
        let mut root = document::parse(&renewed(text)).unwrap();
        assert_eq!(settings(&mut root, "other").unwrap()["id-token"], "old");
        assert_eq!(settings(&mut root, "me").unwrap()["id-token"], "new");
    }
}
