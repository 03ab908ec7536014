//! Builds this repository's programs with Cargo.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

/// What Cargo tells a program that it runs. Build scripts watch these, so passing them on to
/// another Cargo would rebuild dependencies.
const RUN_TIME_VARIABLES: [&str; 6] =
    ["CARGO_PKG_", "CARGO_MANIFEST_", "CARGO_BIN_", "CARGO_CRATE_", "CARGO_PRIMARY_", "OUT_DIR"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Profile {
    Debug,
    Release,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Binaries {
    pub operator: PathBuf,
    pub plugin: PathBuf,
    pub sandbox: PathBuf,
}

#[derive(Deserialize)]
struct Artifact {
    executable: PathBuf,
}

pub fn cargo(folder: &Path) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    for (name, _) in env::vars_os() {
        if RUN_TIME_VARIABLES.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(folder);
    cargo
}

pub fn build(repository: &Path, profile: Profile) -> Result<Binaries> {
    let mut cargo = cargo(repository);
    cargo.args(["build", "--bins", "--example", "sandbox", "--message-format=json-render-diagnostics"]);
    cargo.args((profile == Profile::Release).then_some("--release"));
    let output = cargo.stderr(Stdio::inherit()).output().context("cannot run cargo")?;
    ensure!(output.status.success(), "cargo could not build the operator");

    let messages = String::from_utf8_lossy(&output.stdout);
    let find = |name: &str| {
        let artifacts = messages.lines().filter_map(|line| serde_json::from_str::<Artifact>(line).ok());
        let found = artifacts.map(|artifact| artifact.executable).find(|path| path.ends_with(name));
        found.with_context(|| format!("cargo did not build {name}"))
    };
    Ok(Binaries { operator: find("tunnel-operator")?, plugin: find("kubectl-tunnel")?, sandbox: find("sandbox")? })
}
