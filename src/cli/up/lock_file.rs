//! A lock file for each running `up`. The kernel frees the lock however the process ends, so a later
//! `up` on this machine can tell at once whether a Tunnel has been abandoned.

use std::{
    fs::{self, File},
    path::PathBuf,
    time::Duration,
};

use crate::resource::Lease;

/// How long an unlocked file is kept: until even the longest lease has lapsed.
const KEPT_FOR: Duration = Duration::from_secs(Lease::MAX_SECONDS as u64);

pub struct LockFile {
    _locked: File,
    path: PathBuf,
}

impl LockFile {
    /// Also removes old lock files. None if the file cannot be written or locked: a later `up` then
    /// has to wait for a heartbeat.
    pub fn acquire(tunnel_name: &str) -> Option<Self> {
        let path = folder()?.join(tunnel_name);
        fs::create_dir_all(folder()?).ok()?;
        for entry in fs::read_dir(folder()?).ok()?.flatten() {
            let age = entry.metadata().and_then(|metadata| metadata.modified()).ok().and_then(|at| at.elapsed().ok());
            if age > Some(KEPT_FOR) && Self::is_running(&entry.file_name().to_string_lossy()) == Some(false) {
                fs::remove_file(entry.path()).ok();
            }
        }
        let file = File::create(&path).ok()?;
        match file.try_lock() {
            Ok(()) => Some(Self { _locked: file, path }),
            // A file with no lock would say that this process has ended.
            Err(_) => {
                fs::remove_file(path).ok();
                None
            }
        }
    }

    /// None if no `up` on this machine made that Tunnel.
    pub fn is_running(tunnel_name: &str) -> Option<bool> {
        Some(File::open(folder()?.join(tunnel_name)).ok()?.try_lock_shared().is_err())
    }

    /// Call this once the Tunnel is gone.
    pub fn remove(self) {
        fs::remove_file(&self.path).ok();
    }
}

fn folder() -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".kube/cache/kubectl-tunnel"))
}
