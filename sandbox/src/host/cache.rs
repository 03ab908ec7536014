//! The folder in which all clones keep what takes long to build.

use std::{
    env,
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

pub fn folder() -> Result<PathBuf> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = chosen.or_else(|| Some(env::home_dir()?.join(".cache")));
    let folder = base.context("set HOME or XDG_CACHE_HOME")?.join("tunnel-operator-sandbox");
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(folder)
}

/// The entry of this name, which `fill` makes if it is missing. One is made at a time.
pub fn entry(name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = folder()?;
    let entry = cache.join(name);
    if entry.exists() {
        return Ok(entry);
    }
    let lock = File::create(cache.join("lock"))?;
    if lock.try_lock().is_err() {
        eprintln!("Waiting for another build of the sandbox's tools");
        lock.lock()?;
    }
    if !entry.exists() {
        // Renamed when whole, so that an interrupted build is never taken for a finished one.
        let partial = entry.with_extension("partial");
        fs::create_dir_all(&partial)?;
        fill(&partial)?;
        fs::rename(partial, &entry)?;
    }
    Ok(entry)
}
