//! Builds an earlier release from git history.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use super::{binaries, cache, run};

/// Returns a folder with the commit's `tunnel-operator`, `kubectl-tunnel` and, in `source`, its files.
pub fn build(repository: &Path, commit: &str) -> Result<PathBuf> {
    let hash = resolve(repository, commit)?;
    cache::entry(&format!("release-{hash}"), |folder| {
        eprintln!("Building release {commit} (once; about 4 minutes on 2 cores)");
        let (archive, source) = (folder.join("source.tar"), folder.join("source"));
        run(Command::new("git").current_dir(repository).args(["archive", &hash, "--output"]).arg(&archive))?;
        fs::create_dir_all(&source)?;
        // Releases share their dependencies' builds. With the commit's own file times, Cargo would
        // take another release's operator for this one's.
        run(Command::new("tar").current_dir(&source).args(["--extract", "--touch", "--file"]).arg(&archive))?;
        fs::remove_file(archive)?;

        let target = cache::folder()?.join("target");
        let mut cargo = binaries::cargo(&source);
        cargo.args(["build", "--locked", "--package=tunnel-operator", "--bins", "--target-dir"]).arg(&target);
        ensure!(cargo.env("CARGO_INCREMENTAL", "0").status()?.success(), "cargo could not build release {commit}");
        for program in ["tunnel-operator", "kubectl-tunnel"] {
            fs::copy(target.join("debug").join(program), folder.join(program))?;
        }
        Ok(())
    })
}

fn resolve(repository: &Path, commit: &str) -> Result<String> {
    let mut git = Command::new("git");
    git.current_dir(repository).args(["rev-parse", "--verify", "--end-of-options", &format!("{commit}^{{commit}}")]);
    let output = git.output().context("cannot run git")?;
    ensure!(
        output.status.success(),
        "this clone has no commit {commit}: if it is shallow, run `git fetch --unshallow`"
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}
