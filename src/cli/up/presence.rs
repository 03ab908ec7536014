//! A lock for each running `up`. The system frees it however the process ends, so a later `up` on
//! this machine can tell at once whether a Tunnel has been abandoned.

use std::{
    fs::{self, File},
    path::PathBuf,
    time::Duration,
};

use crate::resource::Lease;

/// That of the longest lease.
const KEPT_FOR: Duration = Duration::from_secs(Lease::MAX_SECONDS as u64);

pub struct Presence {
    _locked: File,
    path: PathBuf,
}

impl Presence {
    /// None where there is no home to write in. Then heartbeats tell, more slowly.
    pub fn announce(tunnel: &str) -> Option<Self> {
        let path = folder()?.join(tunnel);
        fs::create_dir_all(folder()?).ok()?;
        for old in fs::read_dir(folder()?).ok()?.flatten() {
            let age = old.metadata().and_then(|it| it.modified()).ok().and_then(|at| at.elapsed().ok());
            if age > Some(KEPT_FOR) && Self::is_running(&old.file_name().to_string_lossy()) == Some(false) {
                fs::remove_file(old.path()).ok();
            }
        }
        let file = File::create(&path).ok()?;
        match file.try_lock() {
            Ok(()) => Some(Self { _locked: file, path }),
            // A file with no lock would say that this process has ended.
            Err(_) => fs::remove_file(path).ok().and(None),
        }
    }

    /// None if no `up` on this machine made that Tunnel.
    pub fn is_running(tunnel: &str) -> Option<bool> {
        Some(File::open(folder()?.join(tunnel)).ok()?.try_lock_shared().is_err())
    }

    /// For when its Tunnel is gone.
    pub fn withdraw(self) {
        fs::remove_file(&self.path).ok();
    }
}

fn folder() -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".kube/cache/kubectl-tunnel"))
}
