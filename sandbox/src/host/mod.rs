//! What happens outside a sandbox: building its programs and making its namespaces.

mod binaries;
pub mod namespaces;
mod tools;

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

pub use self::binaries::Profile;

/// Set by Cargo at run time. The value at compile time is wrong in a copy of the target folder.
pub const REPOSITORY_VARIABLE: &str = "CARGO_MANIFEST_DIR";

/// Everything that a sandbox needs from outside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kit {
    pub repository: PathBuf,
    /// The folder with Kubernetes, helm and cloudflared.
    pub tools: PathBuf,
    pub edge: PathBuf,
    pub binaries: binaries::Binaries,
    /// An empty folder, on which each sandbox mounts its own files.
    pub mount_point: PathBuf,
}

impl Kit {
    /// Builds whatever is missing or stale.
    pub fn build(profile: Profile) -> Result<Self> {
        namespaces::check()?;
        let repository = repository()?;
        let cache = cache()?;
        let mount_point = cache.join("run");
        fs::create_dir_all(&mount_point).with_context(|| format!("cannot create {}", mount_point.display()))?;
        let sources = repository.join("sandbox/tools");
        Ok(Self {
            tools: tools::build_pinned(&sources, &cache)?,
            edge: tools::build_edge(&sources, &cache)?,
            binaries: binaries::build(&repository, profile)?,
            mount_point,
            repository,
        })
    }
}

pub fn repository() -> Result<PathBuf> {
    let start = env::var_os(REPOSITORY_VARIABLE).unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into());
    let root = Path::new(&start).ancestors().find(|folder| folder.join("sandbox/tools/go.mod").exists());
    Ok(root.context("cannot find the repository; start this with `cargo sandbox`")?.into())
}

fn cache() -> Result<PathBuf> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = chosen.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(base.context("set HOME or XDG_CACHE_HOME")?.join("tunnel-operator-sandbox"))
}

/// The user's `PATH`, and the folders with `ip` and `chroot`, which it often lacks.
pub fn system_path() -> String {
    format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into()))
}

pub fn require(program: &str, remedy: &str) -> Result<()> {
    let found = env::split_paths(&system_path()).any(|folder| folder.join(program).is_file());
    ensure!(found, "the sandbox needs `{program}`: {remedy}");
    Ok(())
}

/// Runs a short command, and turns its complaint into an error.
pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
