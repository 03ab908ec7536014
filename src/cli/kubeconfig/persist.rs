//! Reads and writes an auth-provider's settings in the kubeconfig, which other programs share.

use std::{
    collections::HashMap,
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
const REFRESH_LOCK_WAIT: Duration = Duration::from_secs(45);
/// kubectl holds its lock only while it writes.
const WRITE_LOCK_WAIT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(50);

pub type Settings = HashMap<String, String>;

/// One user's entry in one file.
pub struct UserEntry {
    path: PathBuf,
    user: String,
}

impl UserEntry {
    pub fn new(path: &Path, user: &str) -> Self {
        Self { path: path.into(), user: user.into() }
    }

    /// Keeps other runs of the plugin waiting until the result is dropped. The lock is on the folder,
    /// since the file gets replaced.
    pub async fn lock_for_refresh(&self) -> Option<File> {
        let folder = File::open(self.path.canonicalize().ok()?.parent()?).ok()?;
        let deadline = Instant::now() + REFRESH_LOCK_WAIT;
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
        let (path, deadline) = (self.path.with_added_extension("lock"), Instant::now() + WRITE_LOCK_WAIT);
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

/// Like kubectl, this writes the whole file afresh as YAML, without its comments.
fn edit(text: &str, user: &str, changes: &Settings) -> Result<String> {
    let mut root = document::parse(text)?;
    let settings = settings(&mut root, user).context("the user is no longer in it")?;
    for (key, value) in changes {
        settings[key] = value.as_str().into();
    }
    Ok(serde_saphyr::to_string(&root)?)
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

    #[test]
    fn only_this_users_token_changes_though_another_shares_it_by_an_anchor() {
        let text = "users:\n- {name: other, user: &both {auth-provider: {config: {id-token: old}}}}\n\
                    - {name: me, user: *both}\nx: ['yes', '007', '1e3', '', 'null', 'a: b', 1, true]";
        let renewed = edit(text, "me", &[("id-token".into(), "new".into())].into()).unwrap();
        let mut root = document::parse(&renewed).unwrap();
        assert_eq!(settings(&mut root, "other").unwrap()["id-token"], "old");
        assert_eq!(settings(&mut root, "me").unwrap()["id-token"], "new");
        assert_eq!(root["x"], document::parse(text).unwrap()["x"]);
    }
}
