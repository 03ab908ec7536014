//! The file in which a login lasts from one command to the next. Only its owner can read it.

use std::{
    env,
    fs::{self, DirBuilder},
    io::{self, ErrorKind::NotFound},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use url::Url;

const FILE: &str = "login.json";
/// The operator itself ends a session that has 20 newer ones.
const MAX_REPLACED: usize = 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SavedLogin {
    pub url: Url,
    pub refresh_token: String,
    /// The logins that this one has replaced, newest first. An `up` may still run on them, so `logout` ends them too.
    #[serde(default)]
    replaced: Vec<SavedLogin>,
}

impl SavedLogin {
    pub fn new(url: Url, refresh_token: String, previous: Option<Self>) -> Self {
        let mut replaced = previous.map(Self::with_replaced).unwrap_or_default();
        replaced.truncate(MAX_REPLACED);
        Self { url, refresh_token, replaced }
    }

    /// This login, and then those that it has replaced.
    pub fn with_replaced(mut self) -> Vec<Self> {
        let mut all = std::mem::take(&mut self.replaced);
        all.insert(0, self);
        all
    }

    pub fn read() -> Result<Option<Self>> {
        let Some(path) = folder().map(|folder| folder.join(FILE)).filter(|path| path.exists()) else { return Ok(None) };
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        // The parser's message could quote the token.
        let saved = serde_json::from_slice(&bytes).ok();
        saved.map(Some).with_context(|| format!("{} is damaged: log in again, or log out", path.display()))
    }

    pub fn write(&self) -> Result<()> {
        let folder = folder().context("there is no home folder to keep the login in: set HOME")?;
        self.write_in(&folder).with_context(|| format!("cannot save the login in {}", folder.display()))
    }

    fn write_in(&self, folder: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        // A temporary file is private from its first byte, and takes the old file's place whole.
        let file = NamedTempFile::new_in(folder)?;
        serde_json::to_writer(&file, self)?;
        file.persist(folder.join(FILE))?;
        Ok(())
    }

    pub fn remove() -> Result<()> {
        let Some(path) = folder().map(|folder| folder.join(FILE)) else { return Ok(()) };
        match fs::remove_file(&path) {
            Err(error) if error.kind() == NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {}", path.display())),
        }
    }
}

fn folder() -> Option<PathBuf> {
    let chosen = env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(chosen.or_else(|| Some(env::home_dir()?.join(".config")))?.join("kubectl-tunnel"))
}
