//! The steps by which the product reaches its users. Those that compile it again take minutes, so
//! their tests are ignored unless asked for.

mod cargo;
mod image;
mod release;

use std::{path::Path, process::Command};

use tempfile::TempDir;

use crate::support::chart::output_of;

const TARGET_FOLDER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/packaging");

/// A copy of the files that git has, or would add.
fn checkout() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let copy = r#"git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$0""#;
    output_of(Command::new("sh").args(["-ec", copy]).arg(folder.path())).ok().unwrap();
    folder
}

/// Runs a script in a checkout. Its Cargo keeps to the registry's cache, and does not optimise a release.
fn shell(checkout: &Path, script: &str) -> Command {
    let mut bash = Command::new("bash");
    bash.args(["-eo", "pipefail", "-c", script]).current_dir(checkout).envs([
        ("CARGO_NET_OFFLINE", "true"),
        ("CARGO_TARGET_DIR", TARGET_FOLDER),
        ("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"),
        ("CARGO_PROFILE_RELEASE_LTO", "off"),
        ("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "16"),
    ]);
    bash
}

/// This machine's target, as Rust names it.
fn host_target() -> String {
    output_of(Command::new("rustc").arg("--print=host-tuple")).ok().unwrap().trim().into()
}
