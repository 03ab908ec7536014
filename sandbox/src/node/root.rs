//! What a pod sees as its file system.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::host;

/// A root folder in the making. Its mounts are a script, for the pod's own mount namespace.
pub struct Root {
    path: PathBuf,
    script: String,
}

impl Root {
    pub fn create(path: PathBuf) -> Result<Self> {
        if path.exists() {
            fs::remove_dir_all(&path)?;
        }
        fs::create_dir_all(path.join("tmp"))?;
        Ok(Self { path, script: String::new() })
    }

    pub fn make_read_only(&mut self) -> Result<()> {
        self.bind(&self.path.clone(), "/", true)
    }

    /// Makes the mounts, enters the folder, and runs its arguments there.
    pub fn into_script(self) -> String {
        format!("{}exec chroot {} \"$@\"", self.script, quote(&self.path))
    }

    /// The place of a path of the pod's, with the folders above it made.
    fn place(&self, path: &str) -> Result<PathBuf> {
        ensure!(!path.split('/').any(|part| part == ".."), "{path} leads out of the pod");
        let place = self.path.join(path.trim_start_matches('/'));
        fs::create_dir_all(place.parent().context("a root has a parent")?)?;
        Ok(place)
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(self.place(path)?, content)?)
    }

    pub fn copy_from(&self, folder: &Path) -> Result<()> {
        host::run(Command::new("cp").args(["--archive", "--no-target-directory"]).arg(folder).arg(&self.path))
    }

    pub fn share(&mut self, folder: &str) -> Result<()> {
        match fs::read_link(folder) {
            Ok(target) => Ok(symlink(target, self.place(folder)?)?),
            Err(_) if Path::new(folder).exists() => self.bind(folder.as_ref(), folder, false),
            Err(_) => Ok(()),
        }
    }

    pub fn bind(&mut self, source: &Path, path: &str, read_only: bool) -> Result<()> {
        let place = self.place(path)?;
        match source.is_dir() {
            true => fs::create_dir_all(&place)?,
            false => fs::write(&place, "")?,
        }
        let options = if read_only { "bind,ro" } else { "rbind" };
        self.script += &format!("mount --no-mtab -o {options} {} {}\n", quote(source), quote(&place));
        Ok(())
    }
}

fn quote(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', r"'\''"))
}
