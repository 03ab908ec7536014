//! Reads a kubeconfig and the files that it names.

use std::{
    fs::File,
    io,
    path::{Component, Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};

use crate::cli::document;

const MAX_BYTES: u64 = 64 << 20;

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    document::read_within(MAX_BYTES, File::open(path)?)
}

/// A path as written in `kubeconfig`, whose folder it is relative to. Like kubectl, this takes
/// `..` to undo the name before it, even if that is a link.
pub fn resolve(kubeconfig: &Path, written: &str) -> PathBuf {
    if Path::new(written).is_absolute() {
        return written.into();
    }
    let mut resolved = PathBuf::new();
    for part in kubeconfig.parent().unwrap_or(kubeconfig).join(written).components() {
        match part {
            Component::ParentDir => _ = resolved.pop(),
            part => resolved.push(part),
        }
    }
    resolved
}

/// Bytes that a kubeconfig holds, or has in a file that may be replaced while a command runs.
pub struct Source {
    path: Option<PathBuf>,
    first: Vec<u8>,
}

impl Source {
    /// From the fields `NAME` and `NAME-data`. None if neither is set.
    pub fn either(name: &str, kubeconfig: &Path, path: Option<&str>, data: Option<&str>) -> Result<Option<Self>> {
        match (path, data) {
            (None, None) => Ok(None),
            (None, Some(data)) => {
                let first = decode(data).with_context(|| format!("{name}-data is not base64"))?;
                Ok(Some(Self { path: None, first }))
            }
            (Some(path), None) => Self::file(name, resolve(kubeconfig, path)).map(Some),
            (Some(_), Some(_)) => bail!("{name} and {name}-data are both set: remove one"),
        }
    }

    pub fn file(name: &str, path: PathBuf) -> Result<Self> {
        // A key pasted in place of its file's name must not be repeated.
        let is_pasted = path.as_os_str().len() > 200 || path.to_string_lossy().contains("-----BEGIN");
        let shown = if is_pasted { "(not the name of a file)".into() } else { path.display().to_string() };
        let first = read(&path).with_context(|| format!("cannot read {name} {shown}"))?;
        Ok(Self { path: Some(path), first })
    }

    /// The current bytes, or else the first ones. A pipe can be read only once, and a file is missing for a moment when
    /// replaced.
    pub fn bytes(&self) -> Vec<u8> {
        let now = self.path.as_ref().filter(|path| path.is_file()).and_then(|path| read(path).ok());
        now.unwrap_or_else(|| self.first.clone())
    }
}

/// Base64 that may be wrapped over several lines.
fn decode(text: &str) -> Option<Vec<u8>> {
    let lenient = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    GeneralPurpose::new(&alphabet::STANDARD, lenient).decode(text.split_whitespace().collect::<String>()).ok()
}
