//! Builds the Dockerfile's image from the working tree.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};

use super::require;

/// Returns a folder with the image's `rootfs` and `config.json`. `work` keeps the compiler's cache.
pub fn build(repository: &Path, work: &Path) -> Result<PathBuf> {
    require("buildah", "install buildah")?;
    eprintln!("Building the image (about 3 minutes on 2 cores the first time)");
    let output = work.join("unpacked");
    let mut script = Command::new(repository.join("sandbox/tools/build-image"));
    ensure!(script.current_dir(repository).arg(work).arg(&output).status()?.success(), "the image did not build");
    Ok(output)
}
